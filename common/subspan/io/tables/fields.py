"""The fields of a table: their names, their cells, and what the user and the study have said about each."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subspan.arrays import Integers
from subspan.errors import InputError
from subspan.io.options import ReadOptions
from subspan.io.tables.extent import Extent
from subspan.io.tables.guessing import Excerpt
from subspan.io.tables.names import declarations, find_fields, spell_field
from subspan.settings import Settings
from subspan.wording import option


class Distinct(NamedTuple):
    """A field's distinct values. Line k holds value `codes[k]`, first seen on line `firsts[codes[k]]`."""

    codes: Integers
    firsts: Integers

    @classmethod
    def of(cls, numbers: Integers) -> "Distinct":
        _, firsts, codes = np.unique(numbers, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return cls(np.argsort(order)[codes], firsts[order])

    @property
    def repeats(self) -> int:
        return len(self.codes) - len(self.firsts)


class Fields:
    """A table's fields. Lines are counted from the table's first row, and blank lines are skipped.

    Attributes:
        names: The header's texts, by field.
        declared: The dictionary's entry for each field that has one.
        ignored: The fields that the user set aside, and `used` those that the user chose, if any.
    """

    def __init__(self, extent: Extent, options: ReadOptions, settings: Settings | None) -> None:
        self.extent, self.table, self.options, self.settings = extent, extent.table, options, settings
        self.all: list[int] = extent.fields.tolist()
        self.names = {} if extent.header is None else extent.table.line(extent.header)
        self.declared = declarations(self.names, settings)
        self.ignored, self.used = set(self.find(options.ignore)), set(self.find(options.use))
        if self.ignored & self.used:
            raise InputError(f"Give no field to both {option('use')} and {option('ignore')}.")
        self._cells: dict[int, Integers] = {}
        self._distinct: dict[int, Distinct] = {}

    def without_last_line(self) -> "Fields":
        lines = self.extent.lines
        extent = replace(
            self.extent, stop=int(lines[-1]), lines=lines[:-1], body=self.extent.body[: len(lines) - 1]
        )
        return Fields(extent, self.options, self.settings)

    def ignoring(self, fields: Iterable[int]) -> str:
        """Spell the option that would ignore these fields, as well as those that are already ignored."""
        return option("ignore", [*self.options.ignore, *self.spell(fields)])

    def name(self, field: int) -> str:
        return self.names.get(field, "")

    def title(self, field: int) -> str:
        """Return the field's name, or its number if it has none."""
        return self.names.get(field) or f"column {field + 1}"

    def find(self, wanted: Iterable[str | None]) -> list[int]:
        return find_fields(wanted, self.names, self.all)

    def spell(self, fields: Iterable[int]) -> list[str]:
        return [spell_field(field, self.names) for field in fields]

    def is_measured(self, field: int) -> bool:
        """Tell whether the user or the study says that the field is a column of the matrix."""
        return field in self.used or (field in self.declared and self.declared[field].kind != "carried")

    @cached_property
    def sampled(self) -> dict[int, Excerpt]:
        """The first cells of each of the first fields."""
        body = self.extent.body
        return {field: body[:, at] for at, field in enumerate(self.all[: body.texts.shape[1]])}

    def cells(self, field: int) -> Integers:
        """Return the index of the field's cell on each line of the table, or -1 where it is blank."""
        if field not in self._cells:
            self._cells[field] = self.table.column(field, self.extent.lines)
        return self._cells[field]

    def values(self, field: int, lines: Any) -> list[Any]:
        """Return the field's cells on some lines, in the file's own types, with None for a blank."""
        cells = self.cells(field)[lines]
        values = self.table.values(np.maximum(cells, 0))
        for at in np.flatnonzero(cells < 0).tolist():
            values[at] = None
        return values

    def spellings(self, field: int) -> list[str]:
        """Return the distinct texts of a field that has no blank."""
        return list(self.table.texts.take(self.cells(field)[self.distinct(field).firsts]).to_pylist())

    def is_full(self, field: int) -> bool:
        return bool((self.cells(field) >= 0).all())

    def distinct(self, *fields: int) -> Distinct:
        """Number the distinct combinations of some fields' texts. A blank counts as a text."""
        if len(fields) > 1:
            last = self.distinct(fields[-1])
            return Distinct.of(self.distinct(*fields[:-1]).codes * len(last.firsts) + last.codes)
        if (field := fields[0]) not in self._distinct:
            cells = self.cells(field)
            codes = self.table.texts.take(np.maximum(cells, 0)).dictionary_encode().indices.to_numpy()
            if (cells < 0).any():
                self._distinct[field] = Distinct.of(np.where(cells < 0, -1, codes))
            else:
                # Arrow numbers the texts in order of appearance.
                firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
                self._distinct[field] = Distinct(codes.astype(np.int64), firsts)
        return self._distinct[field]
