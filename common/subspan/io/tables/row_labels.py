"""The labels of a wide table's rows: times on their grid, an hour that comes twice, and absent rows."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from subspan.arrays import Integers
from subspan.data.labels import first_repeat, label_text, label_texts, quoted
from subspan.data.times.dates import AGAIN, Timestamps
from subspan.data.times.timeline import goes_back
from subspan.errors import InputError
from subspan.io.limits import Limits
from subspan.io.tables.absent_rows import Absent, Series, absent_rows
from subspan.io.tables.axes import read_labels
from subspan.io.tables.fields import Distinct, Fields
from subspan.io.tables.grid import on_grid
from subspan.io.tables.names import is_occasion_name
from subspan.io.tables.stamps import Stamp, read_key
from subspan.io.tables.times import as_moment, read_times, ticks
from subspan.wording import option


class RowLabels(NamedTuple):
    """The label of each line, the name of each part of a label, and the rows to add."""

    labels: list[Hashable]
    names: tuple[str, ...]
    absent: list[Absent]
    notes: list[str]


def read_row_labels(fields: Fields, key: list[int], limits: Limits) -> RowLabels:
    if not fields.options.guess and len(key) == 1 and not fields.is_full(key[0]):
        return _with_stand_ins(fields, key[0])
    _check_full(fields, key)
    parts, stamp = read_key(fields, key)
    owners = [field for field in key if field not in stamp.values() or field == _first(key, stamp)]
    names = tuple("time" if len(stamp) > 1 and at in stamp.values() else fields.name(at) for at in owners)
    notes: list[str] = []
    absent: list[Absent] = []
    if (series := _series(fields, owners, parts, stamp, notes)) is not None:
        absent = absent_rows(fields, series, parts, limits, notes)
    labels: list[Hashable] = list(parts[0] if len(parts) == 1 else zip(*parts, strict=True))
    _check_distinct(fields, key, label_texts(labels))
    return RowLabels(labels, names, absent, notes)


def _with_stand_ins(fields: Fields, field: int) -> RowLabels:
    """Under privacy, one row that lacks its label must not decide whether the others are read."""
    cells, lines = fields.cells(field), fields.extent.lines
    own = iter(read_labels(fields.table, cells[cells >= 0], fields.name(field), fields.options))
    labels: list[Hashable] = [
        next(own) if cell >= 0 else f"({fields.table.place(line)})"
        for cell, line in zip(cells.tolist(), lines.tolist(), strict=True)
    ]
    _check_distinct(fields, [field], label_texts(labels))
    return RowLabels(labels, (fields.name(field),), [], [])


def _first(key: list[int], stamp: Stamp) -> int | None:
    return next((field for field in key if field in stamp.values()), None)


def _series(
    fields: Fields, owners: list[int], parts: list[list[str]], stamp: Stamp, notes: list[str]
) -> Series | None:
    """The lines' times and units, if one part of their labels is a time. That part's labels are mended."""
    timed = [at for at, field in enumerate(owners) if field in stamp.values()]
    timed = timed or [at for at, field in enumerate(owners) if is_occasion_name(fields.name(field))]
    if len(timed) != 1 or not fields.options.guess:
        return None
    place, texts = timed[0], parts[timed[0]]
    others = [field for field in owners if field != owners[place]]
    units = fields.distinct(*others).codes if others else np.zeros(len(texts), np.int64)
    if (found := read_times(texts)) is None:
        if not all(text.isascii() and text.isdecimal() and len(text) < 16 for text in texts):
            return None
        return Series(np.array(texts, np.int64), None, units, place, {"count": owners[place]}, others, None)
    moments, order = found
    exact = ticks(moments.clock)
    clock, offsets = on_grid(exact), None if moments.offsets is None else ticks(moments.offsets)
    # A stamp stays where it is if another has its slot, and all do if day and month could be swapped.
    slots = Distinct.of(Distinct.of(clock - (0 if offsets is None else offsets)).codes * len(units) + units)
    is_shared = np.bincount(slots.codes)[slots.codes] > 1
    clock = np.where(is_shared & ~goes_back(clock.astype("datetime64[us]")), exact, clock)
    if order is None and (moved := np.flatnonzero(clock != exact)).size:
        example = texts[moved[0]]
        for at in moved.tolist():
            texts[at] = label_text(as_moment(int(clock[at]), None if offsets is None else int(offsets[at])))
        notes.append(late_note(len(moved), example, texts[moved[0]]))
    if offsets is None and is_shared.any():
        _mark_second_hour(texts, Timestamps(clock.astype("datetime64[us]"), None), units)
    return Series(clock, offsets, units, place, stamp or {"date": owners[place]}, others, order)


def late_note(count: int, example: str, slot: str) -> str:
    return (
        f"Timestamps that are slightly off their regular steps were put on them ({count:,} in all): "
        f"{quoted(example)} counts as {quoted(slot)}. The result keeps them as they were."
    )


def _mark_second_hour(texts: list[str], moments: Timestamps, units: Integers) -> None:
    seen: set[tuple[int, Any]] = set()
    for at in np.flatnonzero(goes_back(moments.clock)).tolist():
        if (slot := (int(units[at]), moments.clock[at])) in seen:
            texts[at] += AGAIN
        seen.add(slot)


def _no_labels(fields: Fields) -> str:
    if fields.options.rows:
        return f"name other fields with {option('rows')}"
    return f"give {option('label_column', False)} to read the rows without labels"


def _check_full(fields: Fields, key: list[int]) -> None:
    for field in key:
        if not fields.is_full(field):
            place = fields.table.place(int(fields.extent.lines[np.argmin(fields.cells(field))]))
            raise InputError(f"The row on {place} has no label. Give it one, or {_no_labels(fields)}.")


def _check_distinct(fields: Fields, key: list[int], texts: tuple[str, ...]) -> None:
    if repeat := first_repeat(texts):
        first, second = (fields.table.place(int(fields.extent.lines[at])) for at in repeat)
        raise InputError(
            f"The row label {quoted(texts[repeat[1]])} is repeated, in column {key[0] + 1} of {first} and "
            f"{second}. Give each row its own label, or {_no_labels(fields)}."
        )
