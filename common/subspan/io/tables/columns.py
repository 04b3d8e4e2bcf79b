"""The columns of a wide table: which fields are numbers, which are levels, and which are only carried."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.annotations import Annotations, Carried, CarryReason, Censored
from subspan.data.labels import quoted
from subspan.data.text_columns import Coded, names_an_identifier
from subspan.errors import InputError
from subspan.io.tables.fields import Fields
from subspan.io.tables.names import is_label_name, is_remark
from subspan.io.tables.numbers import NotNumericError, Scan, read_numbers, scan
from subspan.io.tables.row_keys import fields_before_times, is_counter
from subspan.io.tables.sentinels import find_sentinels
from subspan.io.tables.stamps import holds_dates
from subspan.io.tables.table import Kind
from subspan.io.tables.text_fields import cure_for_text, read_text, stated_levels

_FEWEST_IN_A_RUN = 3  # "phone 1" and "phone 2" are still identifiers
_PADDED_CODE = re.compile(r"0\d{4,}")  # such as a postcode or a station's number


class Columns(NamedTuple):
    """Column j of the matrix is in `fields[j]`. The measurements are in reading order."""

    fields: Integers
    rows: Integers
    columns: Integers
    values: Floats
    annotations: Annotations
    decimal: str | None


def read_columns(
    fields: Fields,
    key: list[int],
    candidates: list[int],
    row_of: Integers,
    height: int,
    name_row: Callable[[int], str],
) -> Columns:
    """Read the fields `candidates`. `row_of` gives the row of each line of the table, or -1."""
    table, options = fields.table, fields.options
    span = table.span(fields.extent.start, fields.extent.stop)
    lines, homes, texts = table.lines[span], table.fields[span], table.texts[span]
    carried = _set_aside(fields, key, candidates, row_of, height)
    is_read = np.zeros(max(fields.all[-1], *candidates, 0) + 1, bool)
    is_read[[field for field in candidates if field not in carried]] = True
    found = scan(texts, options, is_read[homes] & (row_of >= 0)[lines])

    coded: dict[int, tuple[Integers, Coded]] = {}
    for field, cells in _wordy_fields(fields, found, homes, is_read).items():
        cells = cells[row_of[lines[cells]] >= 0]
        read = read_text(fields, field, span.start + cells, row_of[lines[cells]], found.take(cells), height)
        if isinstance(read, Carried):
            carried[field], is_read[field] = read, False
        elif read is not None:
            coded[field] = cells, read
    kept, column_of = np.flatnonzero(is_read), np.cumsum(is_read, dtype=np.int32) - 1
    is_read[list(coded)] = False

    def name(at: int) -> str:
        field, line = int(homes[at]), int(lines[at])
        column = quoted(fields.name(field)) if fields.names else column_of[field] + 1
        where = f"row {name_row(row_of[line])}, column {column} ({table.place(line)})"
        return f"{quoted(texts[at].as_py())} in {where}"

    try:
        numbers = read_numbers(found, is_read[homes], table.kinds[span] == Kind.NUMBER, table, options, name)
    except NotNumericError as error:
        own = homes == homes[error.at]
        cure = cure_for_text(fields, int(homes[error.at]), texts[error.at].as_py(), found.words[own])
        raise InputError(f"{error} {cure}") from None
    del found
    # Arrow keeps what it has freed, which for a large table is hundreds of megabytes.
    pa.default_memory_pool().release_unused()
    values, limited = numbers.values, np.flatnonzero(numbers.side)
    censored = Censored(
        row_of[lines[limited]],
        column_of[homes[limited]].astype(np.int64),
        values[limited],
        numbers.side[limited] < 0,
    )
    values[limited] = np.nan
    is_code, notes = find_sentinels(homes, values, options)
    values[is_code] = np.nan
    for cells, read in coded.values():
        values[cells] = read.values[row_of[lines[cells]]]
    annotations = Annotations(
        {int(column_of[field]): read.levels for field, (_, read) in coded.items()},
        tuple(carried[field] for field in sorted(carried)),
        censored,
        (*numbers.notes, *notes),
    )
    seen, decimal = ~np.isnan(values), numbers.decimal
    values = values[seen]
    del numbers
    return Columns(
        kept, row_of[lines[seen]], column_of.astype(np.int64)[homes[seen]], values, annotations, decimal
    )


def _set_aside(
    fields: Fields, key: list[int], candidates: list[int], row_of: Integers, height: int
) -> dict[int, Carried]:
    """The fields that are carried whatever their cells hold."""
    described, carried = set(fields_before_times(fields)), {}
    named = {field for field in candidates if fields.name(field) and names_an_identifier(fields.name(field))}
    # Columns "ID_1", "ID_2" and so on each hold somebody's measurements.
    stems = Counter(re.sub(r"\d+", "", fields.name(field)) for field in named)
    named = {field for field in named if stems[re.sub(r"\d+", "", fields.name(field))] < _FEWEST_IN_A_RUN}
    for field in candidates:
        title, cells = fields.title(field), None
        if field in fields.ignored or (fields.used and field not in fields.used):
            carried[field] = Carried(title, CarryReason.IGNORED)
        elif not fields.is_measured(field) and (reason := _reason(fields, field, key, described, named)):
            if reason is not CarryReason.FREE_TEXT:
                # A row's time or unit may be among these.
                rows, cells = row_of[fields.extent.lines], np.full(height, None)
                cells[rows[rows >= 0]] = np.fromiter(fields.values(field, rows >= 0), object)
            carried[field] = Carried(title, reason, cells)
    return carried


def _reason(
    fields: Fields, field: int, key: list[int], described: set[int], named: set[int]
) -> CarryReason | None:
    name = fields.name(field)
    if field in fields.declared:
        return CarryReason.DECLARED
    sample = fields.sampled.get(field) if fields.options.guess else None
    # In French a "note" is a mark.
    if name and is_remark(name) and (sample is None or sample.words.any() or not sample.numeric.any()):
        return CarryReason.FREE_TEXT
    if field in named and not is_counter(fields, field):
        return CarryReason.IDENTIFIERS
    if sample is None:
        return None
    if is_counter(fields, field):
        return CarryReason.ROW_COUNTER
    if name and is_label_name(name.removesuffix("_no")) and any(map(_PADDED_CODE.fullmatch, sample.texts)):
        return CarryReason.CODES
    if field in described and (sample.is_text or fields.extent.described):
        return CarryReason.ROW_DESCRIPTION
    for unit in key if len(key) > 1 and sample.is_text and fields.is_full(field) else ():
        codes, firsts = fields.distinct(field)
        # Two patients may well differ in sex.
        if np.array_equal(codes, fields.distinct(unit).codes) and (len(firsts) > 2 or is_label_name(name)):
            return CarryReason.ROW_SYNONYM
    return CarryReason.DATES if name and holds_dates(fields, field) else None


def _wordy_fields(fields: Fields, found: Scan, homes: Integers, is_read: Booleans) -> dict[int, Integers]:
    """The cells of each field that holds words or limits, or has declared levels."""
    is_wordy = np.zeros(len(is_read), bool)
    is_wordy[homes[found.words | (found.side != 0)]] = True
    for field in {*fields.declared, *fields.table.levels}:
        if field < len(is_read) and stated_levels(fields, field) is not None:
            is_wordy[field] = True
    is_wordy &= is_read
    cells = np.flatnonzero(is_wordy[homes])
    cells = cells[np.argsort(homes[cells], kind="stable")]
    wordy = np.flatnonzero(is_wordy)
    return dict(zip(wordy.tolist(), np.split(cells, np.searchsorted(homes[cells], wordy[1:])), strict=False))
