"""Write labels as text, and decide when two differently spelled labels name the same row or column."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from functools import lru_cache
from itertools import chain
from typing import NamedTuple, get_args

import numpy as np

from subspan.arrays import Integers
from subspan.data.times.dates import (
    AGAIN,
    MONTHS,
    DateOrder,
    Timestamps,
    date_order,
    parse_moment,
    parse_time,
    read_moments,
)
from subspan.errors import InputError
from subspan.wording import option

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad"))
_PUNCTUATION = str.maketrans("‘’“”–—−‐", "''\"\"----")
_SHORT_AXIS = 1000  # Many axes of up to this many labels can be cached, but only a few longer ones.
_DOTTED_TIME = re.compile(r"\d\d?\.\d\d\.\d\d")
# This matches every date, time and decimal fraction, and few other labels. Only these need to be parsed.
_MAY_BE_SPECIAL = re.compile(
    r"(?!(?:[0-9]|[1-9][0-9]{1,6}|(?!19|20)[0-9]{8,})$)"
    r"(?:[^a-z]++|(?:(?<=[\d .])(?:st|nd|rd|th|utc|gmt|[ap]m?|[hmtz])"
    r"|(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun|again)[a-z]*+)(?![a-z]))++"
)
_DECIMAL = re.compile(r"-?[0-9]{1,18}[.,][0-9]{1,18}")


class _AxisKeys(NamedTuple):
    """Each label's key, whether it is a date, and one date whose day and month cannot be told apart."""

    keys: tuple[str, ...]
    dated: tuple[bool, ...]
    ambiguous: str | None


def label_text(label: object) -> str:
    """Write a label as a file would: 1.0 is "1", a date is in ISO form, and (2013, 3) is "2013/3"."""
    if isinstance(label, str):
        return str(label)
    if type(label) is int:
        return str(label)
    if isinstance(label, tuple):
        return "/".join(map(label_text, label))
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, timedelta) and timedelta() <= label < timedelta(days=1):
        label = (datetime.min + timedelta(seconds=label.total_seconds())).time()
    if isinstance(label, time):
        return label.isoformat("auto" if label.second or label.microsecond else "minutes")
    if isinstance(label, datetime):
        return _datetime_text(label)
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _datetime_text(label: datetime) -> str:
    # `isoformat` is ten times as fast as pandas' own `str`, but drops nanoseconds.
    text = str(label) if getattr(label, "nanosecond", 0) else datetime.isoformat(label, " ")
    return text.removesuffix(" 00:00:00")


def label_texts(labels: Sequence[object]) -> tuple[str, ...]:
    """Apply `label_text` to a whole axis, with a fast path for text, integers, dates and tuples of text."""
    types = set(map(type, labels))
    if types <= {str, int}:
        return tuple(map(str, labels))
    if all(issubclass(kind, datetime) for kind in types):
        return tuple(map(_datetime_text, labels))  # type: ignore[arg-type]
    if types == {tuple} and set(map(type, chain.from_iterable(labels))) == {str}:  # type: ignore[arg-type]
        return tuple(map("/".join, labels))  # type: ignore[arg-type]
    return tuple(map(label_text, labels))


def quoted(text: str) -> str:
    """Quote a user's text for a message, shortened and with its control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def tidy(text: str) -> str:
    """Remove the differences that nobody sees: spacing, Unicode forms and invisible marks."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE).translate(_PUNCTUATION)
    return " ".join(text.replace("\0", "").split())


def label_keys(labels: Sequence[str]) -> list[str]:
    """Return one key for each label of an axis. Labels with the same key are the same label.

    Use `match_labels` to compare two axes: it also refuses dates that could be read in two ways.

    >>> label_keys(["New  York", "1 March 2016", "9:00 AM", "2.0", "007"])
    ['newyork', '20160301', '9', '2', '007']
    """
    return list(_axis(tuple(labels)).keys)


def match_labels(own: Sequence[str], other: Sequence[str]) -> Integers:
    """Find the position in `other` of each of `own`, or -1."""
    mine, theirs = _axis(tuple(own)), _axis(tuple(other))
    if mine is theirs and len(set(mine.keys)) == len(own):
        return np.arange(len(own))
    for one, another in ((mine, theirs), (theirs, mine)):
        if one.ambiguous and (_are_swapped(own, other) if another.ambiguous else any(another.dated)):
            raise InputError(
                f"The date {quoted(one.ambiguous)} is ambiguous: the day or the month could come first. "
                f"Write dates as year-month-day, or read the file with {option('dates', 'day-first')} or "
                f"{option('dates', 'month-first')}."
            )
    by_key = {key: position for position, key in enumerate(theirs.keys)}
    by_text = {text: position for position, text in enumerate(other) if not theirs.dated[position]}
    # The same spelling comes first, as an axis may have both "1.1" and "1.10". Dates match only by meaning.
    exact = [by_text.get(text, -1) for text in own]
    by_key = {key: by_key[key] for key in by_key.keys() - {theirs.keys[at] for at in exact if at >= 0}}
    found = [at if at >= 0 else by_key.get(key, -1) for at, key in zip(exact, mine.keys, strict=True)]
    return np.array(found, dtype=np.int64)


def first_repeat(labels: Sequence[str]) -> tuple[int, int] | None:
    """Find the positions of the first two labels that are the same label."""
    keys = _axis(tuple(labels)).keys
    if len(set(keys)) == len(keys):
        return None
    seen: dict[str, int] = {}
    for position, key in enumerate(keys):
        if seen.setdefault(key, position) != position:
            return seen[key], position
    return None


def _are_swapped(own: Sequence[str], other: Sequence[str]) -> bool:
    """Tell whether two axes of ambiguous dates would overlap more if one had its day and month swapped."""
    dates = {parse_moment(tidy(text), "day-first") for text in own} - {None}
    alike, swapped = (
        len(dates & {parse_moment(tidy(text), order) for text in other}) for order in get_args(DateOrder)
    )
    return swapped > alike


def find_label(text: str, labels: tuple[str, ...], side: str) -> int:
    """Find the position of one label, however it is spelled."""
    axis, wanted = _axis(labels), _read_axis((text,))
    if not wanted.ambiguous and wanted.keys[0] in axis.keys:
        return axis.keys.index(wanted.keys[0])
    if (position := int(match_labels([text], labels)[0])) < 0:
        examples = ", ".join(map(quoted, labels[:3]))
        raise InputError(f"There is no {side[:-1]} {quoted(text)}. Give labels such as {examples}.")
    return position


def _read_axis(labels: tuple[str, ...]) -> _AxisKeys:
    whole = "|".join(labels)
    is_tidy = (
        whole.isascii() and whole.isprintable() and not any(gap in f"|{whole}|" for gap in ("  ", " |", "| "))
    )
    texts = labels if is_tidy else tuple(map(tidy, labels))
    if AGAIN not in whole and (timestamps := read_moments(texts)) is not None:
        return _AxisKeys(_moment_keys(timestamps), (True,) * len(texts), None)
    strict, dated = [text.casefold() for text in texts], [False] * len(texts)
    special = [at for at, match in enumerate(map(_MAY_BE_SPECIAL.fullmatch, strict)) if match]
    order, ambiguous = date_order(texts[at] for at in special)
    found = {at: parse_moment(texts[at], order) for at in special}
    # 18.10.00 is a date, unless it stands among times such as 18.00.00.
    dotted = [at for at in special if _DOTTED_TIME.fullmatch(texts[at])]
    if all(parse_time(texts[at]) is not None for at in dotted) and not all(found[at] for at in dotted):
        found |= dict.fromkeys(dotted)
    days_only = all(moment.time() == time() for moment in found.values() if moment)
    for at, moment in found.items():
        strict[at], dated[at] = (
            _moment_key(moment, days_only) if moment else _text_key(texts[at]),
            bool(moment),
        )
    # Looser spellings count as well, unless they would merge two labels of this axis.
    loose = [key.replace(" ", "") for key in strict] if " " in whole or not is_tidy else strict.copy()
    for at in special:
        loose[at] = _loose_key(strict[at])
    if loose != strict:
        uses = Counter(dict(zip(strict, loose, strict=True)).values())
        strict = [wide if uses[wide] == 1 else key for key, wide in zip(strict, loose, strict=True)]
    return _AxisKeys(tuple(strict), tuple(dated), ambiguous)


_few, _many = (lru_cache(maxsize=size)(_read_axis) for size in (8, 512))


def _axis(labels: tuple[str, ...]) -> _AxisKeys:
    """Read an axis through a cache, because a coordinator matches hundreds of sites' axes repeatedly."""
    return (_many if len(labels) <= _SHORT_AXIS else _few)(labels)


def _moment_keys(timestamps: Timestamps) -> tuple[str, ...]:
    """Apply `_moment_key` to a whole axis, formatting each day and each time of day only once."""
    in_utc = (
        timestamps.offsets is not None
        and (timestamps.clock != timestamps.clock.astype("datetime64[D]")).any()
    )
    instants = timestamps.instants if in_utc else timestamps.clock
    days = instants.astype("datetime64[D]")
    (dates, day_of), (times, time_of) = (
        np.unique(part, return_inverse=True) for part in (days, instants - days)
    )
    heads = [text.replace("-", "") for text in np.datetime_as_string(dates).tolist()]
    tails = [
        (datetime.min + since).strftime("t%H%M%S.%f") + "z" * bool(in_utc) if since or in_utc else ""
        for since in times.tolist()
    ]
    return tuple(np.array(heads, object)[day_of] + np.array(tails, object)[time_of])


def _moment_key(moment: datetime, days_only: bool) -> str:
    offset = moment.utcoffset()
    in_utc = offset is not None and not days_only and 1 < moment.year < 9999
    shown = moment - offset if offset and in_utc else moment
    tail = shown.strftime("t%H%M%S.%f") + "z" * in_utc if in_utc or shown.time() != time() else ""
    return f"{shown.year:04}{shown:%m%d}{tail}" + "again" * moment.fold


def _text_key(text: str) -> str:
    if (clock := parse_time(text)) is not None:
        hours, seconds = divmod(clock.total_seconds(), 3600)
        return f"{hours:02.0f}:{seconds // 60:02.0f}:{seconds % 60:09.6f}"
    return re.sub(r"^(-?[0-9]+)\.0$", r"\1", text.casefold())


def _loose_key(key: str) -> str:
    if _DECIMAL.fullmatch(key):
        return key.replace(",", ".").rstrip("0").rstrip(".")
    if key in MONTHS:
        return key[:3]
    # A whole hour is its number, so that hours 0 to 23 match a header of 00:00 to 23:00.
    if match := re.fullmatch(r"([0-9]{2})(?::00:00\.0+)?", key):
        return str(int(match[1]))
    return key.replace(" ", "")
