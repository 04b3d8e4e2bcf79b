"""The labels of an axis, from the cells that spell them."""

import re
from collections.abc import Hashable, Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from subspan.arrays import Integers
from subspan.data.labels import label_text, tidy
from subspan.data.times.dates import parse_moment, parse_time, read_moments
from subspan.io.options import ReadOptions
from subspan.io.tables.table import Kind, Table

SERIAL_EPOCH = datetime(1899, 12, 30)
"""The date from which a spreadsheet counts days."""


def are_serial_dates(name: str, texts: Iterable[str]) -> bool:
    """Return whether a field holds a spreadsheet's serial numbers for dates from 1954 to 2091."""
    return name.lower() in ("date", "day", "datum") and all(
        re.fullmatch(r"[2-6][0-9]{4}", text) for text in texts
    )


def read_labels(table: Table, cells: Integers, name: str, options: ReadOptions) -> list[str]:
    """Return cells as labels. Dates that depend on the format or an option are put in ISO form."""
    texts: list[str] = table.texts.take(cells).to_pylist()
    if (table.kinds[cells] == Kind.NUMBER).any():
        texts = [text[:-2] if text.endswith(".0") else text for text in texts]
    if options.dates:
        return [_as_iso_date(text, options) for text in texts]
    if are_serial_dates(name, texts):
        return [label_text(SERIAL_EPOCH + timedelta(days=int(text))) for text in texts]
    # pandas writes dates to JSON as milliseconds from 1970.
    if table.source == "records" and all(re.fullmatch(r"[0-9]{8,9}0000", text) for text in texts):
        return [label_text(datetime(1970, 1, 1) + timedelta(milliseconds=int(text))) for text in texts]
    return texts


def natural_order(labels: Sequence[Hashable]) -> Integers:
    """Return the order that sorts numbers, dates or times. Other labels keep their order in the file."""
    texts = [tidy(label_text(label)) for label in labels]
    keys: Any
    try:
        keys = [float(text) for text in texts]
    except ValueError:
        moments = read_moments(texts)
        keys = [parse_time(text) for text in texts] if moments is None else moments.instants
    if isinstance(keys, list) and None in keys:
        return np.arange(len(labels))
    return np.argsort(keys, kind="stable")


def _as_iso_date(text: str, options: ReadOptions) -> str:
    moment = None if text.isdecimal() else parse_moment(tidy(text), options.dates)
    return text if moment is None else label_text(moment)
