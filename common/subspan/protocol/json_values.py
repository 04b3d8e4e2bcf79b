"""A table's cells as JSON has them (levels, booleans and "<0.5"), to numbers and back."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.annotations import Annotations, Carried, Censored, Levels
from subspan.data.labels import label_text, quoted
from subspan.data.observations import Observations
from subspan.data.text_columns import code_text, level_key, split_limit
from subspan.errors import InputError
from subspan.protocol.completion_schemas import ColumnLevels, Rows, Value

_LARGEST = np.finfo(np.float64).max


@dataclass(frozen=True, eq=False)
class JsonOrigin:
    """How a table in JSON differs from its matrix.

    Attributes:
        frame: The axes as they were sent, with the columns that are carried.
        kept: The place among those of each of the matrix's columns.
        typed: The cells that go back as they were sent, by row and by column of `frame`.
    """

    frame: Observations
    kept: Integers
    typed: Mapping[tuple[int, int], Value]

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.frame.labels("columns")


@dataclass
class _Coding:
    """A table part of the way from JSON's values to numbers."""

    frame: Observations
    rows: Integers
    values: Sequence[Value]
    numbers: Floats
    levels: dict[int, Levels] = field(default_factory=dict)
    carried: dict[int, Carried] = field(default_factory=dict)
    limits: list[tuple[int, int, float, bool]] = field(default_factory=list)
    typed: dict[tuple[int, int], Value] = field(default_factory=dict)

    def code_as_declared(self, column: int, entries: list[int], levels: Levels) -> None:
        codes = {level_key(name): code for code, name in enumerate(levels.names)}
        if len(codes) < len(levels.names):
            raise InputError(f'The "levels" of {self._name(column)} name one twice. Give each once.')
        for entry in entries:
            if (key := level_key(self.values[entry])) not in codes:
                raise self._fault(entry, column, 'is not among its column\'s "levels". Correct it, or them.')
            self.numbers[entry] = codes[key]
        self.levels[column] = levels

    def code_as_found(self, column: int, entries: list[int], *, force: bool) -> None:
        limits = {entry: limit for entry in entries if (limit := _limit(self.values[entry]))}
        words = [entry for entry in entries if is_text(self.values[entry]) and entry not in limits]
        # With no number beside them, "<40" and ">=40" are a column's two levels.
        bands = len(limits) == len(entries) and len({below for _, below in limits.values()}) == 2
        if not (force or words or bands):
            for entry, limit in limits.items():
                self.limits.append((int(self.rows[entry]), column, *limit))
                self.typed[int(self.rows[entry]), column] = self.values[entry]
            return
        if not force and len(words) + len(limits) < len(entries):
            raise self._fault(
                words[0], column, "is text in a column of numbers. Correct it, or make it a gap."
            )
        cells = [self.values[entry] for entry in entries]
        coded = code_text(self._label(column), cells, force=force)
        if not force and not (isinstance(coded, Carried) and coded.reason in ("identifiers", "dates")):
            in_quotes = [entry for entry in words if _number(self.values[entry]) is not None]
            if 2 * len(in_quotes) > len(entries):
                cure = 'Send numbers without them, or give the column\'s "levels".'
                raise self._fault(in_quotes[0], column, f"is a number in quotes. {cure}")
        if isinstance(coded, Carried):
            self._carry(column, entries, coded)
        else:
            self.numbers[entries], self.levels[column] = coded

    def _carry(self, column: int, entries: list[int], carried: Carried) -> None:
        cells = np.full(self.frame.shape[0], None)
        for entry in entries:
            cells[self.rows[entry]] = self.typed[int(self.rows[entry]), column] = self.values[entry]
        self.carried[column] = carried._replace(cells=cells)

    def _label(self, column: int) -> str:
        labels = self.frame.labels("columns")
        return labels[column] if labels else str(column)

    def _name(self, column: int) -> str:
        return f"column {quoted(self._label(column))}"

    def _fault(self, entry: int, column: int, fault: str) -> InputError:
        cell = self.frame.name_cell(int(self.rows[entry]), column)
        return InputError(f"The value {quoted(label_text(self.values[entry]))} in {cell} {fault}")


def is_text(value: Value) -> bool:
    """Whether a value is a string or a boolean, which only a table holds."""
    return isinstance(value, str | bool)


def coded_target(
    frame: Observations,
    cells: tuple[Integers, Integers],
    values: Sequence[Value],
    declared: Mapping[int, Levels],
    is_category: Callable[[str], bool] = lambda _: False,
) -> Observations:
    """The target that has these values in these cells of `frame`.

    Args:
        frame: The axes, with no observation.
        cells: The row and the column of each value.
        values: Numbers, gaps, levels and limits.
        declared: The levels that the sender gave, by column.
        is_category: Whether the column of this name is known to hold levels, however few rows show it.
    """
    rows, columns = cells
    if not declared and not {str, bool} & set(map(type, values)):
        return replace(frame, rows=rows, columns=columns, values=np.array(values, dtype=np.float64))
    values = [None if isinstance(value, str) and not value.strip() else value for value in values]
    texts = np.fromiter(map(is_text, values), bool, len(values))
    given = np.array([value is not None for value in values], dtype=bool)
    numbers = np.array([None if is_text(value) else value for value in values], dtype=np.float64)
    coding, labels = _Coding(frame, rows, values, numbers), frame.labels("columns")
    for column in sorted({*columns[texts].tolist(), *declared}):
        entries = np.flatnonzero(given & (columns == column)).tolist()
        if column in declared:
            coding.code_as_declared(column, entries, declared[column])
        else:
            coding.code_as_found(column, entries, force=labels is not None and is_category(labels[column]))
    return _without_carried(coding, columns)


def _without_carried(coding: _Coding, columns: Integers) -> Observations:
    frame, labels = coding.frame, coding.frame.labels("columns")
    kept = np.setdiff1d(np.arange(frame.shape[1]), list(coding.carried))
    if not kept.size:
        raise InputError("The target has no column of numbers or levels. Send one that can be filled.")
    inside, place = np.isin(columns, kept), kept.searchsorted
    limits = np.array(coding.limits, dtype=np.float64).reshape(-1, 4).T
    annotations = Annotations(
        levels={int(place(column)): levels for column, levels in coding.levels.items()},
        carried=tuple(coding.carried.values()),
        censored=Censored(limits[0].astype(np.int64), place(limits[1]), limits[2], limits[3].astype(bool)),
    )
    return Observations(
        coding.rows[inside],
        place(columns[inside]),
        coding.numbers[inside],
        shape=(frame.shape[0], len(kept)),
        row_labels=frame.row_labels,
        column_labels=labels and [labels[column] for column in kept],
        grid=frame.grid,
        origin=JsonOrigin(frame, kept, coding.typed),
        annotations=annotations,
    )


def _number(value: Value) -> float | None:
    try:
        number = float(value) if isinstance(value, str) else np.nan
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def _limit(value: Value) -> tuple[float, bool] | None:
    parts = split_limit(value) if isinstance(value, str) else None
    number = _number(parts[0]) if parts else None
    return None if parts is None or number is None else (number, parts[1])


def level_name(level: Hashable) -> bool | str:
    return bool(level) if isinstance(level, bool | np.bool_) else label_text(level)


def listed_levels(levels: Levels, column: int | str) -> ColumnLevels:
    return ColumnLevels(column=column, names=list(map(level_name, levels.names)), ordered=levels.ordered)


def limit_texts(censored: Censored) -> list[str]:
    signs = np.where(censored.below, "<", ">")
    return [f"{sign}{label_text(limit)}" for sign, limit in zip(signs, censored.limits.tolist(), strict=True)]


def json_numbers(numbers: Any) -> Any:
    """An array of objects with None for NaN. JSON has no infinity, so it has the largest number instead."""
    bounded = np.clip(np.asarray(numbers, dtype=np.float64), -_LARGEST, _LARGEST)
    cells = bounded.astype(object)
    cells[np.isnan(bounded)] = None
    return cells


class Speller:
    """Writes the rows of a result as JSON has them, with the columns that the target was sent with."""

    def __init__(self, target: Observations) -> None:
        origin, censored = target.origin, target.annotations.censored
        if not isinstance(origin, JsonOrigin):
            cells = zip(censored.rows.tolist(), censored.columns.tolist(), strict=True)
            typed = dict(zip(cells, limit_texts(censored), strict=True))
            origin = JsonOrigin(target, np.arange(target.shape[1]), typed)
        self.frame, self.kept, self.levels = origin.frame, origin.kept, target.annotations.levels
        self._target = target
        self._typed_cells = np.array(list(origin.typed), dtype=np.int64).reshape(-1, 2).T
        self._typed = np.array(list(origin.typed.values()), dtype=object)

    def rows(self, numbers: Floats, start: int = 0, *, typed: bool = True, chances: bool = False) -> Rows:
        """Rows from `start` on. With `chances`, a column of two levels holds probabilities, and stays so."""
        cells = np.full((len(numbers), self.frame.shape[1]), None)
        cells[:, self.kept] = json_numbers(numbers)
        for column in self.levels:
            cells[:, self.kept[column]] = self.column(column, numbers[:, column], chances=chances)
        if typed:
            rows, columns = self._typed_cells
            inside = (start <= rows) & (rows < start + len(cells))
            cells[rows[inside] - start, columns[inside]] = self._typed[inside]
        rows_of_cells: Rows = cells.tolist()
        return rows_of_cells

    def column(self, column: int, numbers: Floats, *, chances: bool = False) -> Any:
        """Values of one of the matrix's columns, as an array of objects."""
        levels = self.levels.get(column)
        if levels is None or (chances and len(levels.names) == 2):
            return json_numbers(numbers)
        names = np.array([*map(level_name, levels.names), None], dtype=object)
        codes = np.clip(np.rint(numbers), 0, len(levels.names) - 1)
        return names[np.where(np.isnan(numbers), -1, codes).astype(np.int64)]

    def observed_cells(self) -> list[list[int]]:
        """The [row, column] positions that hold a value, among the columns as they were sent."""
        cells = np.c_[np.stack([self._target.rows, self.kept[self._target.columns]]), self._typed_cells]
        observed: list[list[int]] = np.unique(cells.T, axis=0).tolist()
        return observed

    def listed_levels(self) -> list[ColumnLevels]:
        return [listed_levels(levels, int(self.kept[column])) for column, levels in self.levels.items()]


def unspelled(rows: Any, levels: Mapping[int, Levels]) -> Floats:
    """The numbers behind spelled rows. Text that is no level, such as "<0.5", becomes NaN."""
    if not levels:
        with suppress(ValueError):
            return np.array(rows, dtype=np.float64)
    cells = np.array(rows, dtype=object)
    for column, known in levels.items():
        codes = {level_name(name): code for code, name in enumerate(known.names)}
        cells[:, column] = [codes.get(cell) if is_text(cell) else cell for cell in cells[:, column]]
    cells[np.frompyfunc(is_text, 1, 1)(cells).astype(bool)] = None
    return cells.astype(np.float64)
