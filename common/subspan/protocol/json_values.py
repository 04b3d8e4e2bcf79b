"""Convert a table's cells between JSON values (numbers, levels, booleans and "<0.5") and `Observations`."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.annotations import Annotations, Carried, CarryReason, Censored, Levels
from subspan.data.column_types import (
    CellForm,
    Coded,
    ColumnCells,
    code_levels,
    level_key,
    type_column,
    type_text,
)
from subspan.data.declared import entries_for
from subspan.data.flags import Flag, FlagCodes, flag_words
from subspan.data.labels import label_text, quoted
from subspan.data.missing_codes import CodeAdvice, without_missing_codes
from subspan.data.observations import Observations
from subspan.data.times.future import FutureRows
from subspan.errors import InputError
from subspan.protocol.completion_schemas import ColumnLevels, Rows, Value
from subspan.settings import Column

# The sender may already have decided that a customary code is a measurement, so it only gets a warning.
_CODE_ADVICE = CodeAdvice(to_keep=None, to_drop=lambda code: "send null in its place")
_LARGEST = np.finfo(np.float64).max


@dataclass(frozen=True, eq=False)
class JsonOrigin:
    """What is needed to return a result with the columns that the JSON target was sent with.

    Attributes:
        frame: The axes as they were sent, including the columns that are carried.
        kept: The position in `frame` of each column of the matrix.
        verbatim: The cells that are returned exactly as they were sent, by row and by column of `frame`.
    """

    frame: Observations
    kept: Integers
    verbatim: Mapping[tuple[int, int], Value]

    def with_rows(self, future: FutureRows, extended: Observations) -> "JsonOrigin":
        height, width = self.frame.shape
        verbatim = dict(self.verbatim)
        for column in np.setdiff1d(np.arange(width), self.kept).tolist():
            cells = future.continued([self.verbatim.get((row, column)) for row in range(height)])
            verbatim |= {(row, column): cell for row, cell in enumerate(cells, height) if cell is not None}
        frame = replace(self.frame, shape=(extended.shape[0], width), row_labels=extended.row_labels)
        return JsonOrigin(frame, self.kept, verbatim)


def is_text(value: object) -> bool:
    """Tell whether a value is a string or a boolean, which only a table holds."""
    return isinstance(value, str | bool)


def coded_target(
    frame: Observations,
    cells: tuple[Integers, Integers],
    values: Sequence[Value],
    stated: Mapping[int, Levels],
    dictionary: Mapping[str, Column] | None = None,
) -> Observations:
    """Build the target that has these values in these cells of `frame`.

    Args:
        frame: The axes, with no observation.
        cells: The row and the column of each value.
        values: Numbers, gaps, levels and limits.
        stated: The levels that the sender gave, by column.
        dictionary: The study's dictionary.
    """
    if stated or {str, bool} & set(map(type, values)):
        target = _with_text(frame, *cells, values, stated, dictionary)
    else:
        target = replace(frame, rows=cells[0], columns=cells[1], values=np.array(values, dtype=np.float64))
    if (labels := target.labels("columns")) is None:
        return target
    declared = {column: entry for column, (_, entry) in entries_for(labels, dictionary).items()}
    return without_missing_codes(target, declared, _CODE_ADVICE)


def _with_text(
    frame: Observations,
    rows: Integers,
    columns: Integers,
    values: Sequence[Value],
    stated: Mapping[int, Levels],
    dictionary: Mapping[str, Column] | None,
) -> Observations:
    """Build a target in which some columns hold text or have stated levels."""
    labels, sent = frame.labels("columns"), np.fromiter(values, object, len(values))
    declared = {column: entry for column, (_, entry) in entries_for(labels or (), dictionary).items()}
    has_text = np.fromiter(map(is_text, values), bool, len(values))
    numbers = np.where(has_text, np.array(None), sent).astype(np.float64)
    is_verbatim, forms = np.zeros(len(values), bool), np.full(len(values), CellForm.NUMBER)
    levels: dict[int, Levels] = {}
    carried: dict[int, Carried] = {}
    for column in sorted({*columns[has_text].tolist(), *stated}):
        entries = np.flatnonzero(columns == column)
        cells = ColumnCells.of(sent[entries].tolist())
        read = _read_column(frame, rows[entries], column, cells, stated.get(column), declared.get(column))
        if isinstance(read, Coded):
            numbers[entries], levels[column] = read
        elif isinstance(read, Carried):
            held, by_row = entries[cells.codes >= 0], np.full(frame.shape[0], None)
            by_row[rows[held]], is_verbatim[held] = sent[held], True
            carried[column] = read._replace(cells=by_row)
        else:
            numbers[entries], forms[entries] = cells.numbers()
    kept = np.setdiff1d(np.arange(frame.shape[1]), list(carried))
    if not kept.size:
        raise InputError("The target has no column of numbers or levels. Send one that can be filled.")
    is_limit, place = forms != CellForm.NUMBER, kept.searchsorted
    is_verbatim |= is_limit
    verbatim_cells = zip(rows[is_verbatim].tolist(), columns[is_verbatim].tolist(), strict=True)
    inside = np.isin(columns, kept) & ~is_limit
    return Observations(
        rows[inside],
        place(columns[inside]),
        numbers[inside],
        shape=(frame.shape[0], len(kept)),
        row_labels=frame.row_labels,
        column_labels=labels and [labels[column] for column in kept],
        grid=frame.grid,
        origin=JsonOrigin(frame, kept, dict(zip(verbatim_cells, sent[is_verbatim], strict=True))),
        annotations=Annotations(
            levels={int(place(column)): own for column, own in levels.items()},
            carried=tuple(carried.values()),
            censored=Censored(rows, place(columns), numbers, forms == CellForm.BELOW).where(is_limit),
            field_names=labels or (),
        ),
    )


def _read_column(
    frame: Observations,
    rows: Integers,
    column: int,
    cells: ColumnCells,
    stated: Levels | None,
    declared: Column | None,
) -> Coded | Carried | None:
    """Type one column, whose `cells` are in these `rows`. It returns None for numbers and limits."""
    labels = frame.labels("columns")
    name = labels[column] if labels else str(column)

    def refuse_first(is_wrong: Booleans, problem: str) -> None:
        for at in np.flatnonzero(is_wrong)[:1].tolist():
            value = quoted(label_text(cells.spellings[cells.codes[at]]))
            raise InputError(f"The value {value} in {frame.name_cell(int(rows[at]), column)} {problem}")

    if stated is not None:
        if len(set(map(level_key, stated.names))) < len(stated.names):
            raise InputError(f'The "levels" of column {quoted(name)} name one twice. Give each once.')
        coded = code_levels(cells, stated)
        fix = 'Fix the value, or add it to the "levels".'
        refuse_first(coded.values >= len(stated.names), f'is not among its column\'s "levels". {fix}')
        return coded
    if declared is not None and declared.kind == "carried":
        return Carried(name, CarryReason.DECLARED)
    if (typed := type_column(name, cells, declared)) is not None:
        return typed
    forms = np.append(cells.forms, CellForm.NUMBER)[cells.codes]
    is_string = [isinstance(spelling, str) for spelling in cells.spellings]
    is_quoted = np.array([*is_string, False])[cells.codes] & (forms == CellForm.NUMBER)
    is_word = np.isin(forms, (CellForm.WORD, CellForm.GAP_OR_WORD))
    # JSON has a type for numbers, so digits in quotes are identifiers, dates, levels or a mistake.
    if all(is_string) and (is_quoted | is_word).any():
        text = type_text(name, cells)
        is_key = isinstance(text, Carried) and text.reason in (CarryReason.IDENTIFIERS, CarryReason.DATES)
        if is_key or (is_word.any() and 2 * is_quoted.sum() <= cells.counts.sum()):
            return text
    refuse_first(is_word, "is text in a column of numbers. Fix the value, or send null for a gap.")
    refuse_first(
        is_quoted, 'is a number in quotes. Send numbers without them, or give the column\'s "levels".'
    )
    return None


def level_name(level: Hashable) -> bool | str:
    return bool(level) if isinstance(level, bool | np.bool_) else label_text(level)


def listed_levels(levels: Levels, column: int | str) -> ColumnLevels:
    return ColumnLevels(column=column, names=list(map(level_name, levels.names)), ordered=levels.ordered)


def limit_texts(censored: Censored) -> list[str]:
    signs = np.where(censored.below, "<", ">")
    return [f"{sign}{label_text(limit)}" for sign, limit in zip(signs, censored.limits.tolist(), strict=True)]


def json_numbers(numbers: Any) -> Any:
    """Convert numbers to objects, with None for NaN, and the largest finite number for infinity."""
    bounded = np.clip(np.asarray(numbers, dtype=np.float64), -_LARGEST, _LARGEST)
    cells = bounded.astype(object)
    cells[np.isnan(bounded)] = None
    return cells


class JsonCellWriter:
    """Writes the rows of a result as JSON values, with the columns that the target was sent with."""

    def __init__(self, target: Observations) -> None:
        origin, censored = target.origin, target.annotations.censored
        if not isinstance(origin, JsonOrigin):
            cells = zip(censored.rows.tolist(), censored.columns.tolist(), strict=True)
            verbatim = dict(zip(cells, limit_texts(censored), strict=True))
            origin = JsonOrigin(target, np.arange(target.shape[1]), verbatim)
        self.frame, self.kept, self.levels = origin.frame, origin.kept, target.annotations.levels
        self._target = target
        self._verbatim_cells = np.array(list(origin.verbatim), dtype=np.int64).reshape(-1, 2).T
        self._verbatim = np.array(list(origin.verbatim.values()), dtype=object)

    def rows(
        self, numbers: Floats, start: int = 0, *, verbatim: bool = True, probabilities: bool = False
    ) -> Rows:
        """Write the rows from `start` on. With `probabilities`, a binary column stays a probability."""
        cells = np.full((len(numbers), self.frame.shape[1]), None)
        cells[:, self.kept] = json_numbers(numbers)
        for column in self.levels:
            cells[:, self.kept[column]] = self.column(column, numbers[:, column], probabilities=probabilities)
        if verbatim:
            rows, columns = self._verbatim_cells
            inside = (start <= rows) & (rows < start + len(cells))
            # In an imputation, a censored cell already has a number.
            inside[inside] = [cell is None for cell in cells[rows[inside] - start, columns[inside]]]
            cells[rows[inside] - start, columns[inside]] = self._verbatim[inside]
        rows_of_cells: Rows = cells.tolist()
        return rows_of_cells

    def flag_rows(self, codes: FlagCodes) -> Rows:
        """Write the flags of the matrix's cells. A carried column's cells are observed or missing."""
        whole = np.full((len(codes), self.frame.shape[1]), Flag.MISSING, np.uint8)
        whole[*self._verbatim_cells] = Flag.OBSERVED
        whole[:, self.kept] = codes
        rows_of_words: Rows = flag_words(whole).tolist()
        return rows_of_words

    def column(self, column: int, numbers: Floats, *, probabilities: bool = False) -> Any:
        """Write values of one of the matrix's columns, as an array of objects."""
        levels = self.levels.get(column)
        if levels is None or (probabilities and len(levels.names) == 2):
            return json_numbers(numbers)
        names = np.array([*map(level_name, levels.names), None], dtype=object)
        codes = np.clip(np.rint(numbers), 0, len(levels.names) - 1)
        return names[np.where(np.isnan(numbers), -1, codes).astype(np.int64)]

    def observed_cells(self) -> list[list[int]]:
        """List the [row, column] positions that hold a value, among the columns as they were sent."""
        cells = np.c_[np.stack([self._target.rows, self.kept[self._target.columns]]), self._verbatim_cells]
        observed: list[list[int]] = np.unique(cells.T, axis=0).tolist()
        return observed

    def listed_levels(self) -> list[ColumnLevels]:
        return [listed_levels(levels, int(self.kept[column])) for column, levels in self.levels.items()]


def numbers_from_json(rows: Any, levels: Mapping[int, Levels]) -> Floats:
    """Convert rows of JSON values back to numbers. Text that is not a level, such as "<0.5", becomes NaN."""
    if not levels:
        with suppress(ValueError):
            return np.array(rows, dtype=np.float64)
    cells = np.array(rows, dtype=object)
    for column, known in levels.items():
        codes = {level_name(name): code for code, name in enumerate(known.names)}
        cells[:, column] = [codes.get(cell) if is_text(cell) else cell for cell in cells[:, column]]
    cells[np.frompyfunc(is_text, 1, 1)(cells).astype(bool)] = None
    return cells.astype(np.float64)
