"""Convert between the labels or positions that a caller gives and the rows or columns of a matrix."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from subspan.arrays import Integers
from subspan.data.labels import find_label, label_text
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.settings import SideName

_WHOLE = re.compile(r"-?(?:0|[1-9][0-9]{0,17})")


def label_or_position(observations: Observations, side: SideName, position: int) -> int | str:
    """Name a row or column by its label, or by its position if it has none."""
    labels = observations.labels(side)
    return int(position) if labels is None else labels[position]


def locate(observations: Observations, side: SideName, wanted: Any) -> Integers:
    """Find the positions of labels or positions. Integers are positions, unless the labels are integers."""
    labels, size = observations.labels(side), observations.shape[side == "columns"]
    if labels is None or not all(map(_WHOLE.fullmatch, labels)):
        positions = _positions(wanted)
        if positions is not None:
            outside = positions[(positions < 0) | (positions >= size)]
            if outside.size:
                raise InputError(f"There is no {side[:-1]} {outside[0]}. Give one from 0 to {size - 1}.")
            return positions.astype(np.int64)
    if labels is None:
        raise InputError(f"The {side} have no labels. Give whole-number positions from 0 to {size - 1}.")
    texts = [label_text(label) for label in _listed(wanted, observations.axis(side))]
    known = {label: position for position, label in enumerate(labels)}
    for text in dict.fromkeys(texts):
        if text not in known:
            known[text] = find_label(text, labels, side)
    return np.array([known[text] for text in texts], dtype=np.int64)


def _positions(wanted: Any) -> Integers | None:
    try:
        array = np.atleast_1d(wanted)
    except ValueError:
        return None
    if array.size == 0:
        return np.empty(0, dtype=np.int64)
    if array.dtype == object and all(type(item) is int for item in array.flat):
        array = array.clip(-(2**62), 2**62).astype(np.int64)
    return array if array.ndim == 1 and array.dtype.kind in "iu" else None


def _listed(wanted: Any, axis: Sequence[Hashable] | None) -> list[Any]:
    is_compound = isinstance(wanted, tuple) and wanted in (axis or ())
    if is_compound or isinstance(wanted, str) or not np.iterable(wanted):
        return [wanted]
    return list(wanted)
