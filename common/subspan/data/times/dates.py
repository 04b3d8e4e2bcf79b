"""Parse dates and times of day in the forms that labels take, and write new ones in a file's own form."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta, timezone
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

DateOrder = Literal["day-first", "month-first"]

AGAIN = " (again)"
"""The suffix of a label whose time occurs for the second time, after the clocks have gone back."""

_MONTH_NAMES = "january february march april may june july august september october november december"
MONTH_NAMES = tuple(_MONTH_NAMES.split())
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS = {
    spelling: number
    for number, name in enumerate(MONTH_NAMES, start=1)
    for spelling in (name, name[:3], name[:4])
}
_WEEKDAY = r"(?:(?P<weekday>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*)\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NUMERIC = re.compile(rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR}")
_DEFINITE = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<year>\d{4})(?:[-/]|-?m(?=\d\d))(?P<month>\d\d?)",
        rf"{_WEEKDAY}{_DAY}[- /]?(?P<month>[a-z]+)\.?,?[- /]?{_YEAR}",
        rf"{_WEEKDAY}(?P<month>[a-z]+)\.?[- ]{_DAY},?[- ]{_YEAR}",
        r"(?P<month>[a-z]+)\.?[- ](?P<year>\d{4})",
    )
]
_TIME = re.compile(
    r"(?P<hour>\d\d?)(?:(?:[:h]|\.(?=\d\d(?:\.\d\d$| ?[ap])))(?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?)? ?(?P<half>h|[ap]\.?m\.?)?"
)
_COMPACT_TIME = re.compile(r"(?P<hour>\d\d)(?P<minute>\d\d)?(?P<second>\d\d)?(?P<fraction>)(?P<half>)")
_ZONE = r"(?P<zone> ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?"
_TIMESTAMP = re.compile(
    r"(?P<date>.{6,30}?)(?P<gap>T|,? +)"
    rf"(?P<time>\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\.\d\d\.\d\d)){_ZONE}",
    re.IGNORECASE,
)
_COMPACT = re.compile(rf"(?P<date>(?:19|20)\d{{6}})(?P<gap>[T_: -]?)(?P<time>(?:\d\d){{1,3}}){_ZONE}")
_NO_ZONE = np.iinfo(np.int64).min
_MICROSECOND = timedelta(microseconds=1)


class Timestamps(NamedTuple):
    """The times of an axis, as `datetime64[us]`.

    Attributes:
        clock: The times as the labels show them.
        offsets: How far each is ahead of UTC, if they all state a zone.
    """

    clock: Any
    offsets: Any | None

    @property
    def instants(self) -> Any:
        """The times in UTC if the zone is known, and otherwise as the labels show them."""
        return self.clock if self.offsets is None else self.clock - self.offsets


def parse_time(text: str) -> timedelta | None:
    """Parse "9:30", "09.30.00" or "9.30 am" as the time since midnight. A bare number is not a time."""
    match = _TIME.fullmatch(text.lower())
    return _since_midnight(match) if match and (match["minute"] or match["half"]) else None


def split_timestamp(text: str) -> tuple[str, str, str, str]:
    """Split text into its date, separator, time of day and zone. Text with no time is all date."""
    match = (_COMPACT.fullmatch(text) or _TIMESTAMP.fullmatch(text)) if len(text) > 9 else None
    return (match["date"], match["gap"], match["time"], match["zone"] or "") if match else (text, "", "", "")


def parse_moment(text: str, order: DateOrder | None) -> datetime | None:
    """Parse a date, with its time and zone if it has them. 01/02/2024 is read only if `order` is given.

    >>> str(parse_moment("202307010010", None)), str(parse_moment("21/05/2023 18.00.00", None))
    ('2023-07-01 00:10:00', '2023-05-21 18:00:00')
    """
    if not 6 <= len(text) <= 60:
        return None
    date, _, time, zone = split_timestamp(text.removesuffix(AGAIN))
    day, clock = _parse_day(date, order), _parse_clock(time)
    if day is None or clock is None:
        return None
    try:
        return (day + clock).replace(tzinfo=_zone(zone.strip()), fold=text.endswith(AGAIN))
    except (ValueError, OverflowError):
        return None


def read_moments(texts: Sequence[str], order: DateOrder | None = None) -> Timestamps | None:
    """Parse a whole axis quickly. Return None unless every label is a date that can be read in one way.

    >>> read_moments(["13/01/2024 06:00", "01/02/2024 18:30"]).clock[1].item().isoformat()
    '2024-02-01T18:30:00'
    """
    if not texts or not (parse_moment(texts[0], "day-first") or parse_moment(texts[0], "month-first")):
        return None
    # A long axis has few distinct days and times of day, and each is read once.
    for cut in (_cut_alike, _cut_each):
        if (pieces := cut(texts)) is None:
            continue
        dates, tails = (dict.fromkeys(piece) for piece in pieces)
        found = order or date_order(dates)[0]
        days = [_parse_day(date, found) for date in dates]
        clocks = [_parse_tail(tail) for tail in tails]
        if None not in days and None not in clocks:
            day_of, tail_of = (
                _places(piece, seen) for piece, seen in zip(pieces, (dates, tails), strict=True)
            )
            since, offsets = np.array(clocks, np.int64)[tail_of].T
            clock = np.array(days, "datetime64[us]")[day_of] + since.astype("timedelta64[us]")
            zoned = offsets != _NO_ZONE
            if zoned.any() != zoned.all():
                return None
            return Timestamps(clock, offsets.astype("timedelta64[us]") if zoned.all() else None)
    return None


def date_order(texts: Iterable[str]) -> tuple[DateOrder | None, str | None]:
    """Find whether an axis has the day or the month first. If that is unknown, return an ambiguous label."""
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


def match_date(date: str) -> re.Match[str] | None:
    """Locate a date's year, month and day. In 01/02/2024 the last two are named "first" and "second"."""
    return next(filter(None, (pattern.fullmatch(date.lower()) for pattern in (_NUMERIC, *_DEFINITE))), None)


def match_time(time: str) -> re.Match[str] | None:
    """Locate a time's hour, minute, second, fraction, and AM or PM."""
    return (_COMPACT_TIME if time.isdecimal() else _TIME).fullmatch(time.lower())


def _cut_alike(texts: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """Split the texts into dates and the rest, if the first and last dates have the same length."""
    # A series often starts at midnight, which may be written without a time.
    has_time = any(split_timestamp(text)[2] for text in texts[:2])
    length = len(split_timestamp(texts[0])[0])
    if not has_time or len(split_timestamp(texts[-1])[0]) != length:
        return None
    return [text[:length] for text in texts], [text[length:] for text in texts]


def _cut_each(texts: Sequence[str]) -> tuple[list[str], list[str]]:
    dates = [split_timestamp(text.removesuffix(AGAIN))[0] for text in texts]
    return dates, [text[len(date) :] for text, date in zip(texts, dates, strict=True)]


def _places(pieces: list[str], distinct: Iterable[str]) -> Any:
    place_of = {piece: place for place, piece in enumerate(distinct)}
    return np.fromiter(map(place_of.__getitem__, pieces), np.intp, len(pieces))


def _parse_tail(tail: str) -> tuple[int, int] | None:
    """Parse the text after a date into the microseconds since midnight, and the microseconds ahead of UTC."""
    moment = parse_moment("20000101" + tail, None)
    if moment is None:
        return None
    offset = moment.utcoffset()
    since = moment.replace(tzinfo=None) - datetime(2000, 1, 1)
    return since // _MICROSECOND, _NO_ZONE if offset is None else offset // _MICROSECOND


@lru_cache(maxsize=4096)
def _parse_clock(time: str) -> timedelta | None:
    if not time:
        return timedelta()
    return _since_midnight(match) if (match := match_time(time)) else None


def _since_midnight(match: re.Match[str]) -> timedelta | None:
    hours, minutes, seconds = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"] and match["half"] != "h":
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * match["half"].startswith("p")
    if hours > 24 or minutes > 59 or seconds > 59:
        return None
    return timedelta(hours=hours, minutes=minutes, seconds=seconds + float(f"0.{match['fraction'] or 0}"))


@lru_cache(maxsize=4096)
def _parse_day(date: str, order: DateOrder | None) -> datetime | None:
    if not (match := match_date(date)):
        return None
    parts = match.groupdict()
    if "first" in parts:
        first, second = parts["first"], parts["second"]
        if order is None and max(int(first), int(second)) <= 12:
            return None
        day_first = order == "day-first" if order else int(first) > 12
        parts["day"], parts["month"] = (first, second) if day_first else (second, first)
    year, month = parts["year"], parts["month"]
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    try:
        return datetime(
            int(year), int(month) if month.isdecimal() else MONTHS[month], int(parts.get("day", 1))
        )
    except (KeyError, ValueError):
        return None


def _zone(text: str) -> timezone | None:
    if not text:
        return None
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return timezone(-offset if text[0] == "-" else offset)


def respell(like: str, moment: datetime, order: DateOrder | None, *, padded: bool = True) -> str:
    """Write `moment` in the form and zone of the timestamp `like`. With `padded`, 5 is written as 05.

    >>> respell("12/31/23 11:00 PM", datetime(2024, 1, 5, 0, 30), "month-first", padded=False)
    '1/5/24 12:30 AM'
    """
    date, gap, time, zone = split_timestamp(like)
    if not time and moment.time() != datetime.min.time():
        gap, time = " ", "00:00:00"
    match = match_date(date)
    if match is None:
        return moment.isoformat(" ")
    day, month = ("second", "first") if order == "month-first" else ("first", "second")
    numbers = {"day": moment.day, day: moment.day, "month": moment.month, month: moment.month}
    parts = {"year": f"{moment.year:04}"[-len(match["year"]) :]}
    for part, spelled in match.groupdict().items():
        if spelled and part in numbers and spelled.isdecimal():
            parts[part] = str(numbers[part]).zfill(
                2 if padded or spelled[0] == "0" or date.isdecimal() else 1
            )
        elif spelled and part in ("month", "weekday"):
            name = MONTH_NAMES[moment.month - 1] if part == "month" else _WEEKDAYS[moment.weekday()]
            parts[part] = _named_like(date[slice(*match.span(part))], name)
    return _replaced(date, match, parts) + gap + (time and respell_time(time, moment)) + zone


def respell_time(like: str, moment: datetime) -> str:
    """Write the time of day of `moment` in the form of `like`."""
    match = match_time(like)
    if match is None or (moment.second and not match["second"]) or (moment.minute and not match["minute"]):
        return moment.time().isoformat()
    has_halves = match["half"] not in (None, "", "h")
    hour = (moment.hour - 1) % 12 + 1 if has_halves else moment.hour
    parts = {
        "hour": str(hour).zfill(1 if has_halves and match["hour"][0] != "0" else len(match["hour"])),
        "minute": f"{moment.minute:02}",
        "second": f"{moment.second:02}",
        "fraction": f"{moment.microsecond:06}000"[: len(match["fraction"] or "")],
    }
    if has_halves:
        half = like[slice(*match.span("half"))]
        parts["half"] = ("AP" if half[0].isupper() else "ap")[moment.hour >= 12] + half[1:]
    return _replaced(like, match, {part: text for part, text in parts.items() if match[part]})


def respell_month(like: str, month: int) -> str:
    return _named_like(like, MONTH_NAMES[month - 1])


def _named_like(like: str, name: str) -> str:
    name = name[:3] if len(like) == 3 else name
    return name.upper() if like.isupper() else name if like.islower() else name.capitalize()


def _replaced(text: str, match: re.Match[str], parts: dict[str, str]) -> str:
    for part in sorted(parts, key=match.start, reverse=True):
        text = text[: match.start(part)] + parts[part] + text[match.end(part) :]
    return text
