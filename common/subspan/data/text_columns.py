"""What a column of text holds: a few levels, or something to carry through. Files and frames ask here."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from subspan.arrays import Floats
from subspan.data.annotations import Carried, CarryReason, Levels
from subspan.data.labels import label_text, tidy
from subspan.data.times.dates import parse_moment, parse_time

MOST_LEVELS = 30
"""A column with more is carried: an indicator for each would outnumber the measurements of most tables."""

_LONGEST_LEVEL = 60  # characters; longer text is a remark
_MOST_NUMBERED_LEVELS = 8  # "stage 1" to "stage 4" are levels, but "P01" to "P20" are people
_FEWEST_IN_A_RUN = 3
_AFFIRMATIVE = {"yes", "y", "true", "t", "ja", "oui", "si", "sí", "positive", "pos", "present", "1"}
_IDENTIFIER = re.compile(
    r"(?:.*[ _.-])?(?:id|uuid|guid|mrn|ssn|seqn|identifier|name|surname|initials|email|phone|address)"
    r"|(?:patient|subject|participant|person|record|sample|case|row|pat|subj|u)[ _.-]?(?:id|no|nr|num|number)"
    r"|(?:id|uuid)[ _.-].*|patient|subject|participant|person|record|rownames|zip|postcode"
)
_REMARK = re.compile(r"(?:.*[ _.-])?(?:notes?|comments?|remarks?|description)")
_LIMIT = re.compile(r"(<=?|>=?|≤|≥) ?(.+)")


class Coded(NamedTuple):
    """Each cell's level, by number, with NaN for a gap."""

    values: Floats
    levels: Levels


def split_limit(text: str) -> tuple[str, bool] | None:
    """The number in "<0.5" or ">200", still as text, and whether the value lies below it."""
    match = _LIMIT.fullmatch(text.strip())
    return (match[2], match[1][0] in "<≤") if match else None


def names_an_identifier(name: str) -> bool:
    """Whether a column's name says that it tells people or records apart: "id", "PatientID", "mrn"."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(name))
    return _IDENTIFIER.fullmatch(words.casefold()) is not None


def identifier_positions(names: Sequence[str]) -> list[int]:
    """The columns whose names say so, but for a run such as "ID_1" to "ID_9": those are sensors or people."""
    stems = {k: re.sub(r"\d+", "", name) for k, name in enumerate(names) if names_an_identifier(name)}
    counts = Counter(stems.values())
    return [position for position, stem in stems.items() if counts[stem] < _FEWEST_IN_A_RUN]


def level_key(level: Hashable) -> str:
    """Levels with the same key are the same level: "Yes", "yes " and "YES", or 1 and "1"."""
    return tidy(label_text(level)).casefold()


def is_affirmative(level: Hashable) -> bool:
    return level_key(level) in _AFFIRMATIVE


def code_text(name: str, cells: Sequence[Any], *, force: bool = False) -> Coded | Carried:
    """Code a column's cells, None being a gap; or say why it is carried. With `force` it is always coded.

    Levels are sorted, with an affirmative one last, and each is spelled as the column most often spells it.

    >>> code_text("smoker", ["yes", "No", None, "yes ", "No"]).levels.names
    ('No', 'yes')
    >>> code_text("visit", ["2024-01-05", "2024-01-05", "2024-02-01", None]).reason.value
    'dates'
    """
    counts = Counter(cells)
    counts.pop(None, None)
    keys = {spelling: level_key(spelling) for spelling in counts}
    spellings: dict[str, Hashable] = {}
    for spelling, _ in counts.most_common():
        spellings.setdefault(keys[spelling], spelling)
    if not force and (reason := _why_carried(name, list(spellings), counts.total())):
        return Carried(name, reason, np.fromiter(cells, object, len(cells)))
    order = sorted(spellings, key=lambda key: (key in _AFFIRMATIVE, key))
    places = {key: float(place) for place, key in enumerate(order)}
    codes = {spelling: places[key] for spelling, key in keys.items()}
    values = np.fromiter((codes.get(cell, np.nan) for cell in cells), float, len(cells))
    return Coded(values, Levels(tuple(spellings[key] for key in order)))


def _why_carried(name: str, levels: list[str], count: int) -> CarryReason | None:
    some = levels[:MOST_LEVELS]
    if some and all(parse_moment(text, "day-first") or parse_moment(text, "month-first") for text in some):
        return CarryReason.DATES
    if some and all(parse_time(text) is not None for text in some):
        return CarryReason.TIMES
    if names_an_identifier(name):
        return CarryReason.IDENTIFIERS
    if len(levels) < 2:
        return CarryReason.CONSTANT
    if _REMARK.fullmatch(tidy(name).casefold()) or max(map(len, levels)) > _LONGEST_LEVEL:
        return CarryReason.FREE_TEXT
    if len(levels) > _MOST_NUMBERED_LEVELS and len({re.sub(r"\d+", "", text) for text in levels}) == 1:
        return CarryReason.IDENTIFIERS
    # Levels recur. Two that do not, in a tiny table, are still more likely levels than names.
    if len(levels) > max(2, count / 2):
        return CarryReason.UNIQUE_TEXT
    return CarryReason.MANY_LEVELS if len(levels) > MOST_LEVELS else None
