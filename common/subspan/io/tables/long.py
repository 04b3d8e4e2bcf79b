"""Read a table in the long layout, which has a line for each measurement."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from subspan.arrays import Integers
from subspan.data.annotations import Annotations, Censored
from subspan.data.labels import label_keys, quoted
from subspan.data.missing_codes import find_missing_codes
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.io.limits import Limits
from subspan.io.tables.axes import natural_order
from subspan.io.tables.companions import determined_by
from subspan.io.tables.fields import Fields
from subspan.io.tables.folding import fold
from subspan.io.tables.long_fields import Roles
from subspan.io.tables.long_layout import LongLayout
from subspan.io.tables.names import is_total
from subspan.io.tables.numbers import (
    CODE_ADVICE,
    NotNumericError,
    ParsedNumbers,
    read_numbers,
    scan,
    usual_mark,
)
from subspan.io.tables.stamps import read_key
from subspan.io.tables.table import Kind
from subspan.wording import option


class _LongAxis(NamedTuple):
    """The labels of the rows or the columns, and each line's position among them."""

    labels: list[str]
    positions: Integers


def read_long(fields: Fields, roles: Roles, limits: Limits) -> tuple[Observations, LongLayout]:
    last = fields.table.line(int(fields.extent.lines[-1]))
    is_unlabelled = bool({*roles.rows, *roles.columns} - set(last))
    if len(fields.extent.lines) > 1 and is_unlabelled and any(map(is_total, last.values())):
        fields = fields.without_last_line()
    table, lines = fields.table, fields.extent.lines
    for field in roles.rows + roles.columns:
        if not fields.is_full(field):
            place = table.place(int(lines[np.argmin(fields.cells(field))]))
            name = quoted(fields.name(field) or str(field + 1))
            raise InputError(f"The field {name} is blank on {place}. Fill it, or delete the line.")
    folded = fold(fields, roles.rows, limits) if roles.rows == roles.columns else None
    if folded is None:
        rows, columns = (_axis(fields, key, limits) for key in (roles.rows, roles.columns))
    else:
        rows, columns = _LongAxis(folded.days, folded.rows), _LongAxis(folded.times, folded.columns)
    limits.check_shape(len(rows.labels), len(columns.labels))

    numbers = _values(fields, roles.value, rows, columns)
    values, limited = numbers.values, numbers.side != 0
    censored = Censored(rows.positions, columns.positions, values, numbers.side < 0).where(limited)
    values[limited] = np.nan
    notes = (*(folded.notes if folded else ()), *numbers.notes)
    if fields.options.sentinels and fields.options.guess:
        # A folded series has one unit. In another long table, each column may have its own.
        is_code, warnings = find_missing_codes(columns.positions * (folded is None), values, {}, CODE_ADVICE)
        values[is_code], notes = np.nan, (*notes, *warnings)
    observations = Observations(
        rows.positions,
        columns.positions,
        values,
        row_labels=rows.labels,
        column_labels=columns.labels,
        annotations=Annotations(censored=censored, notes=notes, gathered=True),
    )
    taken = [*roles.rows, *roles.columns, roles.value]
    by_row = _known(fields, rows, [] if folded else roles.rows, taken)
    by_column = _known(fields, columns, [] if folded else roles.columns, [*taken, *by_row])
    layout = LongLayout(
        table,
        fields.extent.header,
        roles,
        lines,
        rows.positions * len(columns.labels) + columns.positions,
        values,
        limited,
        (by_row, by_column),
        numbers.decimal or usual_mark(table),
    )
    return observations, replace(layout, folded=folded)


def _axis(fields: Fields, key: list[int], limits: Limits) -> _LongAxis:
    """Give each distinct label one position, however it is spelled."""
    codes, examples = fields.distinct(*key)
    limits.check("axis_length", len(examples))
    spellings = list(map("/".join, zip(*read_key(fields, key, examples)[0], strict=True)))
    firsts: dict[str, int] = {}
    first_of = [firsts.setdefault(label, at) for at, label in enumerate(label_keys(spellings))]
    kept = np.array(list(firsts.values()))
    kept = kept[natural_order([spellings[at] for at in kept])]
    position_of = np.empty(len(first_of), dtype=np.int64)
    position_of[kept] = np.arange(len(kept))
    return _LongAxis([spellings[at] for at in kept], position_of[first_of][codes])


def _values(fields: Fields, field: int, rows: _LongAxis, columns: _LongAxis) -> ParsedNumbers:
    """Convert the field of values to numbers."""
    table, cells, options = fields.table, fields.cells(field), fields.options
    is_written, cells = cells >= 0, np.maximum(cells, 0)
    texts = table.texts.take(cells)

    def name(at: int) -> str:
        row, column = (quoted(axis.labels[axis.positions[at]]) for axis in (rows, columns))
        place = table.place(int(fields.extent.lines[at]))
        return f"{quoted(texts[at].as_py())} in row {row}, column {column} ({place})"

    found = scan(texts, options, is_written)
    try:
        return read_numbers(found, is_written, table.kinds[cells] == Kind.NUMBER, table, options, name)
    except NotNumericError as error:
        if found.words.sum() > found.point.sum():
            raise InputError(f"{error} Name a field of numbers with {option('values')}.") from None
        missing = option("missing", [*options.missing, texts[error.at].as_py()])
        raise InputError(f"{error} Correct it, or give {missing} if nothing was measured.") from None


def _known(fields: Fields, axis: _LongAxis, key: list[int], taken: list[int]) -> dict[int, list[Any]]:
    """Find the fields that a label determines, and return each one's cell for each label."""
    known = {field: [None] * len(axis.labels) for field in key + determined_by(fields, axis.positions, taken)}
    present, examples = np.unique(axis.positions, return_index=True)
    for field, cells in known.items():
        values = fields.values(field, examples)
        if len(fields.distinct(field).firsts) == 1:
            cells[:] = values[:1] * len(cells)
        for position, value in zip(present.tolist(), values, strict=True):
            cells[position] = value
    return known
