"""Headers of several lines, and headers that could be somebody's record."""

import re
from typing import NamedTuple

import numpy as np

from subspan.io.tables.guessing import Excerpt, are_labels_by_pattern, is_calendar
from subspan.io.tables.names import is_unit
from subspan.io.tables.table import Table

_MOST_LINES_BELOW = 3  # Such lines hold units, processing or a column's code.
_WIDTH_AND_TYPE = re.compile(r"\d+[sdn]")  # The second line of a US Geological Survey file looks like this.


class KnownHeader(NamedTuple):
    """The number of lines `above` and `below` the column names, and of fields that describe a row."""

    above: int
    below: int
    described: int = 0


def known_head(table: Table) -> KnownHeader | None:
    """Return the header structure of a Campbell logger or GCT file, which its first cell identifies."""
    first = table.line(0).get(0) if table.source != "records" else None
    if first in ("TOA5", "TOACI1"):
        return KnownHeader(1, 2 * (first == "TOA5"))
    sizes = list(table.line(1).values()) if first in ("#1.2", "#1.3") else []
    if len(sizes) not in (2, 4) or not all(size.isascii() and size.isdecimal() for size in sizes):
        return None
    return KnownHeader(2, 0, 1) if len(sizes) == 2 else KnownHeader(2, int(sizes[3][:9]), int(sizes[2][:9]))


def lines_below_names(sample: Excerpt, *, again: bool = False) -> int:
    """Count the lines below the column names that hold units or similar, rather than data."""
    if not again and _continues_names(sample):
        return 1 + lines_below_names(sample[np.r_[0, 2 : len(sample.texts)]], again=True)
    count = 0
    while count < min(_MOST_LINES_BELOW, len(sample.texts) - 2) and not sample.numeric[1 + count].any():
        count += 1
    return next((found for found in range(count, 0, -1) if _are_descriptions(sample, found)), 0)


def is_doubtful(names: Excerpt | None, body: Excerpt) -> bool:
    """Return whether the line that was taken for the header resembles the records below it."""
    if names is None:
        return False
    over_numbers = body.numeric.any(axis=0) & ~body.text_columns & names.filled
    if not over_numbers.any():
        return any(name in body.texts[:, field] for field, name in enumerate(names.texts) if name)
    if 2 * np.count_nonzero(names.words & over_numbers) > over_numbers.sum():
        return False
    numbered = names[over_numbers & names.numeric]
    return not (all(map(is_calendar, numbered.texts)) or are_labels_by_pattern(numbered.numbers))


def _continues_names(sample: Excerpt) -> bool:
    """Return whether the second line continues the header, by distinguishing names that repeat."""
    used = sample.filled[0] & (np.arange(sample.texts.shape[1]) > 0)
    if len(sample.texts) < 3 or not sample.filled[1, used].all():
        return False
    first, second = sample.texts[:2, used]
    is_no_row = sample.words[1, used].all() and sample.numeric[2:, used].any(axis=0).all()
    is_no_row |= not sample.filled[1, 0] and sample.filled[2:, 0].all()
    return bool(is_no_row and len(set(first)) < len(set(zip(first, second, strict=True))) == len(first))


def _are_descriptions(sample: Excerpt, count: int) -> bool:
    """Return whether the `count` lines below the header describe the columns."""
    body = sample[1 + count :]
    over_numbers = body.numeric.any(axis=0) & ~body.text_columns
    # Above a field of dates, a word that is not a date cannot be a row's label.
    dated = [is_calendar(text) for text in body.texts[0, ~over_numbers]]
    for line in range(1, 1 + count):
        others = sample.texts[line, ~over_numbers]
        # A dash may also be a gap, so it counts only if the line has no label.
        words = (
            sample.filled[line] if body.words[0, ~over_numbers].any() else sample.words[line]
        ) & over_numbers
        is_marked = all(
            is_unit(text) or _WIDTH_AND_TYPE.fullmatch(text) or (is_dated and not is_calendar(text))
            for text, is_dated in zip(others, dated, strict=True)
        )
        # pandas names its index on a line of its own, under a header of several lines.
        names_index = sample.words[line, 0] and sample.filled[line].sum() == 1 and any(dated) and is_marked
        if not (names_index or (is_marked and 2 * words.sum() >= max(over_numbers.sum(), 1))):
            return False
    return True
