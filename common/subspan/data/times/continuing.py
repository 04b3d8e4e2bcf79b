"""Continue the times of a series beyond its end, in the same type and spelling."""

import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from itertools import count, islice
from typing import Any, NamedTuple, get_args

import numpy as np

from subspan.data.labels import label_text, quoted, tidy
from subspan.data.times.dates import AGAIN, DateOrder, date_order, parse_moment, respell, split_timestamp
from subspan.data.times.timeline import Timeline
from subspan.errors import InputError
from subspan.wording import option

_DAY = 86400
_CYCLES_TO_JUDGE = 3  # An hour or a weekday is closed if this many days or weeks have no row in it.
_MOST_SKIPPED = 7 * 24  # A series that is open for one hour a week skips this many times for each step.
_PART_OF_YEAR = re.compile(r"([12][0-9]{3})([-/ _]?[qmQM]?)([0-9]{1,2})")
_NUMBERED = re.compile(r"([^0-9]*?)(-?[0-9]+(?:\.[0-9]+)?)([^0-9]*)")


class LaterTime(NamedTuple):
    """A time after the end: its `stamp`, which is like the input's, and its date if it has one."""

    stamp: Any
    moment: datetime | None = None


def later_times(
    stamps: Sequence[Any], timeline: Timeline, step: float, horizon: int
) -> Callable[[Any], list[LaterTime]]:
    """Return a function that lists the `horizon` times after a stamp. `step` is in the timeline's unit."""
    steps, first = range(1, horizon + 1), stamps[0]
    if type(first).__name__ == "Period":
        every = int(np.median(np.diff(np.unique([stamp.ordinal for stamp in stamps]))))
        return lambda last: [LaterTime(last + every * k) for k in steps]
    if isinstance(first, timedelta):
        return lambda last: [LaterTime(last + timedelta(seconds=step * k)) for k in steps]
    if not timeline.dated:
        return lambda last: [LaterTime(_added(last, step * k)) for k in steps]
    if timeline.periods in ((12.0,), (4.0,)) and _PART_OF_YEAR.fullmatch(label_text(first)):
        is_padded = all(label_text(stamp)[-2:].isdecimal() for stamp in stamps)
        parts = int(timeline.periods[0])
        return lambda last: [LaterTime(_later_part(last, round(step) * k, parts, is_padded)) for k in steps]
    return _Calendar(stamps, timeline, step, horizon).after


def _added(stamp: Any, amount: float) -> Any:
    """Add to a number, or to the number in a label such as "day 3"."""
    if not isinstance(stamp, str):
        return float(f"{stamp + amount:.12g}") if amount % 1 or stamp % 1 else stamp + int(amount)
    if (match := _NUMBERED.fullmatch(stamp)) is None:
        raise _cannot_continue(stamp)
    number = f"{float(match[2]) + amount:.15g}".zfill(len(match[2]) * match[2].startswith("0"))
    return match[1] + number + match[3]


def _later_part(stamp: Any, ahead: int, parts: int, is_padded: bool) -> Any:
    """Move a month or a quarter, such as "2024-03", "2024Q1" or (2024, 3), `ahead` by whole parts."""
    if (match := _PART_OF_YEAR.fullmatch(label_text(stamp))) is None:
        raise _cannot_continue(stamp)
    year, part = divmod(int(match[1]) * parts + int(match[3]) - 1 + ahead, parts)
    if isinstance(stamp, tuple):
        return type(stamp[0])(year), type(stamp[1])(part + 1)
    return type(stamp)(f"{year}{match[2]}{part + 1:0{1 + is_padded}}")


class _Calendar:
    """Continues dates. Hours and weekdays that never have a row, such as a market's weekends, are skipped."""

    def __init__(self, stamps: Sequence[Any], timeline: Timeline, step: float, horizon: int) -> None:
        self._step, self._horizon, self._is_monthly = step, horizon, timeline.periods == (12.0,)
        self._order = None if isinstance(stamps[0], date) else _order(stamps, timeline)
        start = self._moment(stamps[int(np.argmin(timeline.clock))])
        days, seconds = np.divmod(timeline.clock, _DAY)
        self._hours, self._weekdays = set(range(24)), set(range(7))
        if not self._is_monthly and step < _DAY and not _DAY % step and days.max() >= _CYCLES_TO_JUDGE:
            # Only hourly or finer steps keep their hours when the clocks change.
            self._hours = set((seconds // 3600).astype(int).tolist()) if step <= 3600 else self._hours
        if not self._is_monthly and step <= _DAY and days.max() >= 7 * _CYCLES_TO_JUDGE:
            self._weekdays = set(((days + start.weekday()) % 7).astype(int).tolist())

    def after(self, last: Any) -> list[LaterTime]:
        start = self._moment(last)
        tried = islice((self._moved(start, k) for k in count(1)), self._horizon * _MOST_SKIPPED)
        is_open = (m for m in tried if m.hour in self._hours and m.weekday() in self._weekdays)
        try:
            moments = list(islice(is_open, self._horizon))
        except (OverflowError, ValueError):
            raise InputError(
                f"That is too far ahead for a date. Give a smaller {option('horizon')}."
            ) from None
        if len(moments) < self._horizon:
            raise _cannot_continue(last)
        return [LaterTime(self._spelled(last, moment), moment) for moment in moments]

    def _moment(self, stamp: Any) -> Any:
        import pandas as pd

        moment = stamp if isinstance(stamp, date) else parse_moment(_text(stamp), self._order)
        if moment is None:
            raise _cannot_continue(stamp)
        return pd.Timestamp(moment)

    def _moved(self, start: Any, steps: int) -> Any:
        import pandas as pd

        if self._is_monthly:
            months = round(self._step) * steps
            return start + (
                pd.offsets.MonthEnd(months) if start.is_month_end else pd.DateOffset(months=months)
            )
        if self._step > _DAY - 3601:  # A day is an hour shorter when the clocks go forward.
            days = round(self._step / _DAY)
            if abs(self._step - days * _DAY) <= 3600:
                return start + pd.DateOffset(days=days * steps)
        return start + pd.Timedelta(microseconds=round(self._step * 1e6) * steps)

    def _spelled(self, like: Any, moment: Any) -> Any:
        if isinstance(like, date):
            return moment if isinstance(like, datetime) else moment.date()
        is_padded = not re.search(r"(?<!\d)\d(?!\d)", split_timestamp(_text(like))[0])
        return type(like)(respell(_text(like), moment.to_pydatetime(), self._order, padded=is_padded))


def _text(stamp: Any) -> str:
    return tidy(label_text(stamp)).removesuffix(AGAIN)


def _order(stamps: Sequence[Any], timeline: Timeline) -> DateOrder | None:
    """Find whether the day or the month is first. If no label shows it, agree with the timeline."""
    order, doubtful = date_order(dict.fromkeys(split_timestamp(_text(stamp))[0] for stamp in stamps))
    if doubtful is None or order is not None:
        return order
    ends = [_text(stamps[int(find(timeline.times))]) for find in (np.argmin, np.argmax)]
    span = float(np.ptp(timeline.times)) * (365.25 / 12 * _DAY if timeline.periods == (12.0,) else 1)

    def mismatch(attempt: DateOrder) -> float:
        first, last = (parse_moment(text, attempt) for text in ends)
        return abs((last - first).total_seconds() - span) if first and last else np.inf

    orders: tuple[DateOrder, ...] = get_args(DateOrder)
    return min(orders, key=mismatch)


def _cannot_continue(stamp: Any) -> InputError:
    return InputError(
        f"The times cannot be continued after {quoted(label_text(stamp))}. Label the rows with dates or with "
        f"numbers, or leave {option('horizon')} out."
    )
