"""The time of each line of a table, and the fields that a new line needs to show another time."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from typing import Any, get_args

import numpy as np

from subspan.arrays import Integers
from subspan.data.labels import label_text, tidy
from subspan.data.times.dates import DateOrder, Timestamps, date_order, read_moments, respell, split_timestamp
from subspan.io.tables.axes import SERIAL_EPOCH, are_serial_dates
from subspan.io.tables.fields import Fields
from subspan.io.tables.stamps import Stamp, spell_part


@dataclass(frozen=True)
class TimeFormatter:
    """Formats times in the style of the cells `examples`, one for each part of the `stamp`."""

    stamp: Stamp
    examples: dict[str, Any]
    order: DateOrder | None

    @classmethod
    def of(cls, fields: Fields, stamp: Stamp, order: DateOrder | None) -> "TimeFormatter":
        examples = {}
        for part, field in stamp.items():
            cells = fields.table.values(fields.cells(field)[fields.distinct(field).firsts[:2000]])
            # The shortest cell that has a time shows whether 5 is written as 05.
            examples[part] = min(cells, key=lambda cell: _brevity(label_text(cell)))
        if order is None and isinstance(examples.get("date"), str):
            order = date_order(split_timestamp(text)[0] for text in fields.spellings(stamp["date"]))[0]
        return cls(stamp, examples, fields.options.dates or order)

    def cells(self, clock: int, offset: int | None) -> dict[int, Any]:
        """Return the cells for a local time that is `offset` microseconds ahead of UTC, if that is known."""
        moment = as_moment(clock, offset)
        return {
            field: self._date(moment) if part == "date" else spell_part(part, moment, self.examples[part])
            for part, field in self.stamp.items()
        }

    def _date(self, moment: datetime) -> Any:
        like = self.examples["date"]
        if len(self.stamp) > 1:
            moment = datetime(moment.year, moment.month, moment.day)
        if isinstance(like, date):
            return moment if isinstance(like, datetime) or moment.hour or moment.minute else moment.date()
        if are_serial_dates("date", [label_text(like)]):
            text = str((moment - SERIAL_EPOCH).days)
        else:
            text = spell_like(label_text(like), moment, self.order)
        return text if isinstance(like, str) or not text.isdecimal() else int(text)


def spell_like(like: str, moment: datetime, order: DateOrder | None) -> str:
    day, _, _, zone = split_timestamp(like)
    text = respell(like, moment, order, padded=not re.search(r"(?<!\d)\d(?!\d)", day))
    if moment.tzinfo is None or not re.search(r"\d", zone):
        return text
    offset = moment.strftime("%z")
    if ":" in zone:
        offset = offset[:3] + ":" + offset[3:]
    elif len(zone.strip()) == 3 and offset[3:] == "00":
        offset = offset[:3]
    return text.removesuffix(zone.strip()) + offset


def as_moment(clock: int, offset: int | None) -> datetime:
    zone = None if offset is None else timezone(timedelta(microseconds=offset))
    return datetime(1970, 1, 1, tzinfo=zone) + timedelta(microseconds=clock)


def read_times(texts: list[str]) -> tuple[Timestamps, DateOrder | None] | None:
    """Parse labels as times. If day or month could come first, choose the order with the shorter span.

    That order is returned too. It is used only to find the series' steps, and the labels are not changed.
    """
    if (moments := read_moments(texts)) is not None:
        return moments, None
    if not texts or read_moments([tidy(texts[0])], "day-first") is read_moments(
        [tidy(texts[0])], "month-first"
    ):
        return None
    texts = list(map(tidy, texts))
    readings = [(found, order) for order in get_args(DateOrder) if (found := read_moments(texts, order))]
    return min(readings, key=lambda reading: np.ptp(reading[0].clock), default=None)


def ticks(times: Any) -> Integers:
    """Return times or offsets as whole microseconds."""
    return np.asarray(times.astype(np.int64))


def _brevity(text: str) -> tuple[bool, int]:
    return not split_timestamp(text)[2], len(text)
