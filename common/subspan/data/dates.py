"""Dates and times of day, in the spellings that labels have."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone
from typing import Literal

DateOrder = Literal["day-first", "month-first"]

_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NUMERIC = re.compile(rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR}")
_DEFINITE = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
        rf"{_WEEKDAY}{_DAY}[- /]?(?P<month>[a-z]+)\.?,?[- /]?{_YEAR}",
        rf"{_WEEKDAY}(?P<month>[a-z]+)\.?[- ]{_DAY},?[- ]{_YEAR}",
        r"(?P<month>[a-z]+)\.?[- ](?P<year>\d{4})",
    )
]
_TIME = re.compile(r"(\d\d?)(?:[:h](\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?)? ?(h|[ap]\.?m\.?)?")
_TIMESTAMP = re.compile(
    r"(?P<date>.{6,30}?)(?P<gap>T|,? +)(?P<time>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?)"
    r"(?P<zone> ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?",
    re.IGNORECASE,
)


def parse_time(text: str) -> timedelta | None:
    """The time since midnight that "9:30", "09:30:00" or "9.30 am" stands for. A bare number is no time."""
    match = _TIME.fullmatch(re.sub(r"^(\d\d?)\.(?=\d\d ?[ap])", r"\1:", text.lower()))
    if not match or not (match[2] or match[5]):
        return None
    hours, minutes, seconds = (int(part or 0) for part in match.groups()[:3])
    if match[5] and match[5] != "h":
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * match[5].startswith("p")
    if hours > 24 or minutes > 59 or seconds > 59:
        return None
    return timedelta(hours=hours, minutes=minutes, seconds=seconds + float(f"0.{match[4] or 0}"))


def split_timestamp(text: str) -> tuple[str, str, str, str]:
    """The date, the gap, the time of day and the zone, as spelled. Text with no time is all date."""
    match = _TIMESTAMP.fullmatch(text) if ":" in text else None
    return (match["date"], match["gap"], match["time"], match["zone"] or "") if match else (text, "", "", "")


def parse_moment(text: str, order: DateOrder | None) -> datetime | None:
    """The date, with its time and zone if it has them. 01/02/2024 is read only where `order` is given."""
    if not 6 <= len(text) <= 60:
        return None
    date, _, time, zone = split_timestamp(text)
    parts, clock = _date_parts(date.lower(), order), parse_time(time) if time else timedelta()
    if parts is None or clock is None:
        return None
    year, month, day = parts
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    try:
        number = int(month) if month.isdecimal() else MONTHS[month]
        return datetime(int(year), number, int(day), tzinfo=_zone(zone.strip())) + clock
    except (KeyError, ValueError, OverflowError):
        return None


def date_order(texts: Iterable[str]) -> tuple[DateOrder | None, str | None]:
    """The order of day and month that an axis shows; or None, and a label that could be read both ways."""
    orders: set[DateOrder] = set()
    doubtful, dotted = None, True
    for text in texts:
        match = _NUMERIC.fullmatch(split_timestamp(text)[0])
        if not match:
            continue
        first, second = int(match["first"]), int(match["second"])
        dotted &= match["mark"] == "."
        if first > 12 >= second:
            orders.add("day-first")
        elif second > 12 >= first:
            orders.add("month-first")
        elif first != second and 1 <= min(first, second) <= 12:
            doubtful = doubtful or text
    if len(orders) == 1:
        return orders.pop(), None
    # No country writes the month first with dots.
    if not orders and (dotted or doubtful is None):
        return "day-first", None
    return None, doubtful


def _date_parts(date: str, order: DateOrder | None) -> tuple[str, str, str] | None:
    if match := _NUMERIC.fullmatch(date):
        first, second = match["first"], match["second"]
        if order is None and max(int(first), int(second)) <= 12:
            return None
        day_first = order == "day-first" if order else int(first) > 12
        return (match["year"], second, first) if day_first else (match["year"], first, second)
    for pattern in _DEFINITE:
        if match := pattern.fullmatch(date):
            return match["year"], match["month"], match.groupdict().get("day", "1")
    return None


def _zone(text: str) -> timezone | None:
    if not text:
        return None
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return timezone(-offset if text[0] == "-" else offset)
