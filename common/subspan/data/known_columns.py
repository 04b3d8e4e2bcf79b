"""The columns that a model was fitted on, so that new rows are read as the training rows were.

Nothing is inferred from new rows. Each is therefore read in the same way alone as among a million others.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.annotations import Annotations, Carried, CarryReason, Levels, MissingCode
from subspan.data.axes import examples
from subspan.data.column_types import ColumnCells, code_levels, level_key
from subspan.data.declared import entries_for
from subspan.data.labels import label_text, match_labels, quoted
from subspan.data.missing_codes import without_known_codes
from subspan.data.observations import Observations, from_dense
from subspan.errors import InputError
from subspan.settings import Column


class ColumnMatch(NamedTuple):
    """Each known column's position in an input, or -1 if it is absent, and warnings about the differences."""

    places: Integers
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class KnownColumns:
    """The names, levels and missing-value codes of the training data's columns.

    Attributes:
        names: The names of the matrix's `width` columns. None if they are known only by position.
        field_names: The names of all the training data's columns, including labels and carried columns.
        row_names: The names of the columns that labelled the rows.
        aliases: The column that each other spelling in the dictionary stands for.
        missing_codes: The numbers that were found to mark a gap, each with its column.
        missing_texts: The further codes for a gap that the user gave when the training file was read.
        carried: The names of the columns outside the matrix that a declared rule reads.
    """

    width: int
    names: tuple[str, ...] | None
    field_names: tuple[str, ...]
    row_names: tuple[str, ...]
    aliases: dict[str, int]
    levels: dict[int, Levels]
    missing_codes: tuple[MissingCode, ...]
    missing_texts: tuple[str, ...] = ()
    carried: tuple[str, ...] = ()

    @classmethod
    def of(cls, observations: Observations, dictionary: Mapping[str, Column] | None) -> "KnownColumns":
        annotations, names = observations.annotations, observations.labels("columns")
        entries = entries_for(names, dictionary) if names else {}
        return cls(
            observations.shape[1],
            names,
            annotations.field_names,
            annotations.row_names,
            {alias: at for at, (name, entry) in entries.items() for alias in (name, *entry.aliases)},
            {
                at: own._replace(names=tuple(map(plain_level, own.names)))
                for at, own in annotations.levels.items()
            },
            tuple(code._replace(rows=np.empty(0, np.int64)) for code in annotations.missing_codes),
        )

    def match(self, names: Sequence[str] | None, width: int) -> ColumnMatch:
        """Find the known columns among an input's `width` columns: by name, or else by position.

        Raises:
            InputError: None of them is there, one is there twice, or positions cannot be matched.
        """
        if names is not None and tuple(names) == self.names and not self.carried:
            return ColumnMatch(np.arange(width))
        if names is None or self.names is None:
            return self._by_position(width)
        places = self._by_name(self.names, names)
        found, notes = places[places >= 0], []
        if absent := [name for name, place in zip(self.names, places, strict=True) if place < 0]:
            if not len(found):
                raise InputError(
                    f"The rows have none of the columns that the imputer was fitted on ({examples(absent)}). "
                    f"They have {examples(names)}. Give rows with the training data's column names."
                )
            notes.append(
                f"The rows lack columns that the imputer was fitted on ({examples(absent)}), so the other "
                "columns were filled without them. To have such a column filled, add it empty."
            )
        if unread := [name for name in self.carried if name not in names]:
            notes.append(f"The rows lack {examples(unread)}, so the declared rules on that were not applied.")
        if (np.diff(found) < 0).any():
            notes.append("The columns are in another order than in training, and were matched by name.")
        expected = {*self.field_names, *self.row_names, "", *(names[place] for place in found)}
        if strangers := [name for name in names if name not in expected]:
            notes.append(
                f"The imputer does not know {examples(strangers)}. Such columns are left as they are."
            )
        return ColumnMatch(places, tuple(notes))

    def _by_position(self, width: int) -> ColumnMatch:
        if width == self.width:
            return ColumnMatch(np.arange(width))
        if self.names is not None and width == len(self.field_names):
            return ColumnMatch(self._by_name(self.names, self.field_names))
        raise InputError(
            f"The rows have {width:,} columns, and the imputer was fitted on {self.width:,}. Columns without "
            "names are matched by position, so give all of them, in the same order."
        )

    def _by_name(self, own: Sequence[str], names: Sequence[str]) -> Integers:
        spellings = {**self.aliases, **{name: column for column, name in enumerate(own)}}
        columns, places = list(spellings.values()), np.full(self.width, -1)
        for place, (name, at) in enumerate(zip(names, match_labels(names, list(spellings)), strict=True)):
            if at < 0:
                continue
            if places[column := columns[at]] >= 0:
                raise InputError(
                    f"The columns {quoted(names[places[column]])} and {quoted(name)} both stand for "
                    f"{quoted(own[column])}. Keep one of them."
                )
            places[column] = place
        return places

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns' names, or else their positions as text."""
        return self.names or tuple(map(str, range(self.width)))

    def carried_cells(
        self, names: Sequence[str], cells_of: Callable[[int], Sequence[Any]]
    ) -> tuple[Carried, ...]:
        """Collect the columns that the rules read. `cells_of(k)` gives those of the input's column k."""
        return tuple(
            Carried(name, CarryReason.DECLARED, np.fromiter(cells_of(names.index(name)), object))
            for name in self.carried
            if name in names
        )

    def observations(
        self,
        values: Floats,
        annotations: Annotations,
        *,
        row_labels: Sequence[Hashable] | None = None,
        origin: object = None,
    ) -> Observations:
        """Make the observations of new rows from their `values`, which are in the known columns' order."""
        if len(annotations.levels) < len(self.levels):
            annotations = replace(annotations, levels={**self.levels, **annotations.levels})
        found = from_dense(
            values, row_labels=row_labels, column_labels=self.names, origin=origin, annotations=annotations
        )
        return without_known_codes(found, self.missing_codes) if self.missing_codes else found

    def aligned(self, observations: Observations) -> Observations:
        """Put observations that were read on their own into the known columns' order and coding."""
        match = self.match(observations.labels("columns"), observations.shape[1])
        column_of = np.full(observations.shape[1], -1)
        column_of[match.places[match.places >= 0]] = np.flatnonzero(match.places >= 0)
        annotations, levels = observations.annotations, dict(self.levels)
        columns, values = column_of[observations.columns], observations.values.copy()
        for column, place in enumerate(match.places.tolist()):
            own, known = annotations.levels.get(place), self.levels.get(column)
            if (own is None) != (known is None) and column in columns:
                raise InputError(
                    f"Column {quoted(self.labels[column])} holds {'numbers' if known else 'text'}, unlike "
                    "the training rows. Correct it."
                )
            if own and known:
                codes, levels[column] = code_levels(ColumnCells.of(own.names), known)
                values[columns == column] = codes[values[columns == column].astype(int)]
        censored = annotations.censored._replace(columns=column_of[annotations.censored.columns])
        annotations = replace(
            annotations,
            levels=levels,
            censored=censored.where(censored.columns >= 0),
            missing_codes=(),
            notes=(*annotations.notes, *match.notes),
        )
        aligned = Observations(
            observations.rows[columns >= 0],
            columns[columns >= 0],
            values[columns >= 0],
            shape=(observations.shape[0], self.width),
            row_labels=observations.row_labels,
            column_labels=self.names,
            origin=observations.origin if np.array_equal(column_of, np.arange(self.width)) else None,
            annotations=annotations,
        )
        return without_known_codes(aligned, self.missing_codes)


def spelled_as(levels: Levels, spellings: Sequence[Hashable]) -> Levels:
    """Replace each level by the one of `spellings` that means the same, if there is one."""
    by_key = {level_key(spelling): spelling for spelling in spellings}
    return levels._replace(names=tuple(by_key.get(level_key(name), name) for name in levels.names))


def plain_level(level: Hashable) -> Hashable:
    """Convert a level to a Python number or to text, which is what a file can store."""
    level = level.item() if isinstance(level, np.number | np.bool_) else level
    return level if type(level) in (bool, int, float) else label_text(level)
