"""Add the lines of a forecast to a wide table, with their times written as the file writes its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from subspan.data.labels import label_text, tidy
from subspan.data.observations import Observations
from subspan.data.times.dates import DateOrder, date_order, parse_moment, split_timestamp
from subspan.data.times.future import FutureRows
from subspan.io.tables.interpret import Layout
from subspan.io.tables.sheet import spelled
from subspan.io.tables.timestamps import TimeFormatter, ticks
from subspan.io.tables.wide import WideLayout


def with_future_lines(layout: Layout, future: FutureRows, extended: Observations) -> WideLayout | None:
    """Return the layout with a line for each future row, or None if the table is not wide."""
    if not isinstance(layout, WideLayout):
        return None
    height = len(layout.lines)
    is_held = np.ones(height, bool)
    is_held[list(layout.added)] = False
    cells = {field: _cells(layout, field) for field in (*layout.key, *layout.carried)}
    lines: list[dict[int, Any]] = [{} for _ in future.parents]
    stamps = list(map(label_text, future.timed.stamps))
    for field, own in cells.items():
        if [cell if cell is None else label_text(cell) for cell in own] == stamps:
            later = [_like(own[0], *time) for time in zip(future.stamps, future.moments, strict=True)]
        else:
            later = [own[parent] for parent in future.parents] if future.is_fixed(own) else []
        for line, cell in zip(lines, later, strict=False):
            line[field] = cell
    stamp = layout.stamp or {}
    order = _order(cells[stamp["date"]], future) if "date" in stamp else None
    examples = {part: min(set(cells[field]), key=_brevity) for part, field in stamp.items()}
    for line, moment in zip(lines, future.moments, strict=True):
        if moment is not None and (len(stamp) > 1 or set(stamp.values()) - line.keys()):
            clock = int(ticks(np.datetime64(moment.replace(tzinfo=None), "us")))
            offset = moment.utcoffset()
            line |= TimeFormatter(stamp, examples, order).cells(
                clock, None if offset is None else round(offset.total_seconds() * 1e6)
            )
    # The time or the unit may also be one of the matrix's own columns, whose cells count as observed.
    known = extended.rows >= height
    columns = extended.columns[known]
    values = spelled(extended, columns, extended.values[known])
    for row, field, value in zip(extended.rows[known], layout.fields[columns].tolist(), values, strict=True):
        lines[row - height][field] = int(value) if isinstance(value, float) and not value % 1 else value
    end = int(layout.lines[is_held].max()) + 1
    added = layout.added | dict(enumerate(lines, height))
    return replace(layout, lines=np.append(layout.lines, np.full(len(lines), end)), added=added)


def _cells(layout: WideLayout, field: int) -> list[Any]:
    """Return one field's cell in every row."""
    found = layout.table.column(field, np.minimum(layout.lines, len(layout.table.widths) - 1))
    cells = layout.table.values(np.maximum(found, 0))
    return [
        layout.added[row].get(field) if row in layout.added else cell if place >= 0 else None
        for row, (cell, place) in enumerate(zip(cells, found.tolist(), strict=True))
    ]


def _brevity(cell: Any) -> tuple[bool, int, str]:
    """Prefer the shortest and earliest cell that has a time, which shows whether 5 is written as 05."""
    text = label_text(cell)
    return not split_timestamp(text)[2], len(text), text


def _like(example: Any, stamp: Any, moment: Any) -> Any:
    """Give a new time the type of the file's own cells."""
    if isinstance(example, str):
        return label_text(stamp)
    if moment is None or isinstance(example, int | float):
        return type(example)(stamp)
    return (
        moment.to_pydatetime() if hasattr(example, "hour") or moment.hour or moment.minute else moment.date()
    )


def _order(dates: list[Any], future: FutureRows) -> DateOrder | None:
    """Find whether the dates have the day or the month first. If none shows it, the forecast follows them."""
    order, doubtful = date_order({split_timestamp(tidy(label_text(cell)))[0] for cell in dates})
    if order is not None or doubtful is None or (first := future.moments[0]) is None:
        return order
    last = parse_moment(tidy(label_text(dates[future.parents[0]])), "month-first")
    return "month-first" if last and 0 <= (first.date() - last.date()).days < 28 else "day-first"
