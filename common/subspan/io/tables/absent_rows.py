"""The rows that a regular series lacks."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from subspan.arrays import Integers
from subspan.data.labels import label_text, quoted
from subspan.data.times.dates import AGAIN, DateOrder, date_order, split_timestamp
from subspan.io.limits import Limits
from subspan.io.tables.companions import determined_by
from subspan.io.tables.fields import Fields
from subspan.io.tables.grid import DAY, HOUR, absent_slots, is_scheduled, is_skipped
from subspan.io.tables.stamps import Stamp
from subspan.io.tables.times import Speller, as_moment, spell_like, ticks
from subspan.wording import option


class Series(NamedTuple):
    """Each line's time by the `clock`, its offset from UTC and its unit.

    Attributes:
        place: Which part of a row's label is the time.
        stamp: The fields of the time. The part "count" is a plain number, such as a year or a visit.
        others: The fields that name the unit.
        order: How dates such as 01/02/2024 were read, where the file does not show it.
    """

    clock: Integers
    offsets: Integers | None
    units: Integers
    place: int
    stamp: Stamp
    others: list[int]
    order: DateOrder | None


class Absent(NamedTuple):
    """A row to add before row `before` of the file, with the cells that its time and unit determine."""

    before: int
    label: Hashable
    cells: dict[int, Any]


def absent_rows(
    fields: Fields, series: Series, parts: list[list[str]], limits: Limits, notes: list[str]
) -> list[Absent]:
    """The rows to add, in the file's order, if the user asked for them. If not, a note tells of them."""
    if fields.options.add_rows is False:
        return []
    clock, earlier = _absent_times(series, limits.axis_length)
    if not len(clock):
        return []
    offsets = [None] * len(clock) if series.offsets is None else series.offsets[earlier].tolist()
    label = _labeller(series, parts)
    if not fields.options.add_rows:
        first = label_text(label(int(clock[0]), offsets[0], int(earlier[0])))
        notes.append(
            f"The file has regular steps, but lacks {len(clock):,} of its rows, such as {quoted(first)}. "
            f"To add and fill them, give {option('add_rows', True)}."
        )
        return []
    spell = _speller(fields, series)
    copied = [*series.others, *determined_by(fields, series.units, [*series.stamp.values(), *series.others])]
    cells = {field: fields.values(field, earlier) for field in copied}
    before, order = _places(series, clock, earlier)
    return [
        Absent(
            int(before[k]),
            label(int(clock[k]), offsets[k], int(earlier[k])),
            {field: cells[field][k] for field in copied} | spell(int(clock[k]), offsets[k]),
        )
        for k in order.tolist()
    ]


def _absent_times(series: Series, most: int) -> tuple[Integers, Integers]:
    """Each absent time by the clock of the line before it, and that line."""
    clock, units = series.clock, series.units
    if "count" in series.stamp:
        return absent_slots(clock, units, most)
    moments = clock.astype("datetime64[us]")
    months = moments.astype("datetime64[M]")
    for shift in (0, 1):
        # Monthly data keep their distance from the start of their month, or from its end.
        distances = np.unique(ticks(moments - (months + np.timedelta64(shift, "M"))))
        if len(distances) == 1:
            absent, earlier = absent_slots(ticks(months), units, most)
            return ticks(
                (absent + shift).astype("datetime64[M]").astype("datetime64[us]")
            ) + distances, earlier
    is_fine = np.median(np.diff(np.unique(clock))) <= HOUR
    if series.offsets is not None and is_fine:
        absent, earlier = absent_slots(clock - series.offsets, units, most)
        absent = absent + series.offsets[earlier]
    else:
        absent, earlier = absent_slots(clock, units, most)
    if not len(absent):
        return absent, earlier
    keep = is_scheduled(absent, clock)
    if series.offsets is None and is_fine:
        keep &= ~is_skipped(absent, clock)
    return absent[keep], earlier[keep]


def _places(series: Series, clock: Integers, earlier: Integers) -> tuple[Integers, Integers]:
    """The line that each new row goes before, and the new rows' order. A file in order stays in order."""
    steps = np.diff(series.clock)
    sign = 1 if np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0) else -1
    before: Integers = earlier + (sign > 0)
    if series.others and (sign * steps >= 0).all():
        before = np.searchsorted(sign * series.clock, sign * clock, side="right")
    return before, np.lexsort((sign * clock, before))


def _labeller(series: Series, parts: list[list[str]]) -> Callable[[int, int | None, int], Hashable]:
    texts = parts[series.place]
    like = max(texts[:100], key=len).removesuffix(AGAIN)
    order = (
        series.order or date_order(split_timestamp(text)[0] for text in texts[:: 1 + len(texts) // 5000])[0]
    )
    is_daily = not (series.clock % DAY).any()

    def label(clock: int, offset: int | None, earlier: int) -> Hashable:
        if "count" in series.stamp:
            time = str(clock)
        elif is_daily or split_timestamp(like)[2]:
            time = spell_like(like, as_moment(clock, offset), order)
        else:
            time = label_text(as_moment(clock, offset))
        whole = [time if at == series.place else part[earlier] for at, part in enumerate(parts)]
        return whole[0] if len(whole) == 1 else tuple(whole)

    return label


def _speller(fields: Fields, series: Series) -> Callable[[int, int | None], dict[int, Any]]:
    if (field := series.stamp.get("count")) is None:
        return Speller.of(fields, series.stamp, series.order).cells
    kind = str if isinstance(fields.values(field, np.zeros(1, np.int64))[0], str) else int
    return lambda count, _: {field: kind(count)}
