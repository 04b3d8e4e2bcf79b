"""Find customary codes for a missing value, such as -9999, among the numbers of a file or a frame.

A customary number is taken for a code only if it stands far from the other values of its column, and a
warning always says so.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.annotations import MissingCode
from subspan.data.column_types import parse_cell
from subspan.data.labels import label_text
from subspan.data.observations import Observations, with_annotations
from subspan.settings import Column

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 9) for part in range(5)]
_CODES = np.array(
    [
        *(sign * code for sign in (-1, 1) for code in (*_NINES, 8888, 7777, 6999, 7999, 32767, 1e20, 1e30)),
        *(-0.99, -9, -9.9, -9.99, -9.999, -200, -777, -888, -32768, 65535, -2147483648, 9.96921e36),
    ]
)
_SORTED = np.unique([*_CODES, *_CODES.astype(np.float32)])
_FEWEST_OTHERS = 3  # A column needs this many other values for their range to mean anything.
_FEWEST_OTHERS_IF_POSITIVE = 10  # A long right tail is common, so it takes more values to rule one out.
_NEAR = 0.1  # A measurement has neighbours within this share of its size, and a code has none.


class CodeAdvice(NamedTuple):
    """What a warning tells the user to do, which depends on the reader. Each takes the code as text.

    Attributes:
        to_keep: How to keep a code as a measurement. None if this reader only warns, and removes no value.
        to_drop: How to mark it as missing.
    """

    to_keep: Callable[[str], str] | None
    to_drop: Callable[[str], str]


def without_missing_codes(
    observations: Observations, declared: Mapping[int, Column], advice: CodeAdvice
) -> Observations:
    """Remove the codes from a table's numeric columns, and record them and the warnings in its annotations.

    `declared` has the dictionary's entry for each column that has one.
    """
    columns, values, annotations = observations.columns, observations.values, observations.annotations
    # A code is the least or the greatest value of its column, so most tables need no closer look.
    least, greatest = np.zeros((2, observations.shape[1]))
    np.minimum.at(least, columns, values)
    np.maximum.at(greatest, columns, values)
    if not (_is_customary(least).any() or _is_customary(greatest).any()):
        return observations
    numbers = np.where(np.isin(columns, list(annotations.levels)), np.nan, values)
    is_code, notes = find_missing_codes(columns, numbers, declared, advice)
    noted = replace(annotations, notes=(*annotations.notes, *notes))
    return _without(with_annotations(observations, noted), is_code) if notes else observations


def without_known_codes(observations: Observations, known: Sequence[MissingCode]) -> Observations:
    """Remove the codes that earlier rows showed, so that no new row affects how another is read."""
    is_code = np.zeros(len(observations.values), bool)
    for code in known:
        is_code |= (observations.columns == code.column) & (observations.values == code.value)
    return _without(observations, is_code)


def with_codes_as_values(observations: Observations) -> Observations:
    """Put back the codes that were removed."""
    rows, columns, values = [observations.rows], [observations.columns], [observations.values]
    for code in observations.annotations.missing_codes:
        rows.append(code.rows)
        columns.append(np.full(len(code.rows), code.column))
        values.append(np.full(len(code.rows), code.value))
    order = np.lexsort((np.concatenate(columns), np.concatenate(rows)))
    return replace(
        observations,
        rows=np.concatenate(rows)[order],
        columns=np.concatenate(columns)[order],
        values=np.concatenate(values)[order],
        annotations=replace(observations.annotations, missing_codes=(), notes=()),
    )


def _without(observations: Observations, is_code: Booleans) -> Observations:
    if not is_code.any():
        return observations
    rows, columns, values = (
        observations.rows[is_code],
        observations.columns[is_code],
        observations.values[is_code],
    )
    codes = tuple(
        MissingCode(column, value, rows[(columns == column) & (values == value)])
        for column, value in sorted(set(zip(columns.tolist(), values.tolist(), strict=True)))
    )
    return replace(
        observations,
        values=np.where(is_code, np.nan, observations.values),
        annotations=replace(observations.annotations, missing_codes=codes),
    )


def find_missing_codes(
    columns: Integers, values: Floats, declared: Mapping[int, Column], advice: CodeAdvice
) -> tuple[Booleans, tuple[str, ...]]:
    """Mark each value that is a customary code, repeats, and stands far from the rest of its column.

    It also returns a warning for each code. A code that could be a measurement is not marked, and gets a
    warning of its own. A value that the dictionary allows in its column is never a code.
    """
    found, notes = np.zeros(len(values), bool), []
    candidates = np.flatnonzero((values <= -0.98) | (values >= 99))
    candidates = candidates[_is_customary(values[candidates])]
    for column in declared.keys() & set(columns[candidates].tolist()):
        is_allowed = (columns[candidates] == column) & _is_allowed(values[candidates], declared[column])
        candidates = candidates[~is_allowed]
    codes = np.unique(values[candidates])
    if not codes.size:
        return found, ()
    others = values.copy()
    others[candidates] = np.nan
    low, high = np.full((2, int(columns.max()) + 1), np.nan)
    np.fmin.at(low, columns, others)
    np.fmax.at(high, columns, others)
    counts = np.bincount(columns[~np.isnan(others)], minlength=len(low))
    for code in codes.tolist():
        cells = candidates[values[candidates] == code]
        homes = columns[cells]
        outside, far = _standing(code, low[homes], high[homes], counts[homes])
        if not far.any():
            continue
        neighbours = np.count_nonzero(
            (others >= code - _NEAR * abs(code)) & (others <= code + _NEAR * abs(code))
        )
        taken = cells[outside if code < 0 else far]
        spelled = label_text(float(f"{code:.10g}")) if abs(code) < 1e15 else f"{code:.6g}"
        # 9999 and larger codes count even if another column has measurements of that size.
        is_plain = len(taken) > 1 or (code <= -999 and counts[homes].min() >= _FEWEST_OTHERS)
        if advice.to_keep and is_plain and (far.sum() > neighbours or abs(code) > 9000):
            found[taken] = True
            notes.append(
                f"{spelled} stands far from the other values, and was taken as missing in "
                f"{len(taken):,} cell{'s' * (len(taken) > 1)}. If it is a measurement, "
                f"{advice.to_keep(spelled)}."
            )
        elif abs(code) > 900 or not neighbours or np.bincount(homes[far]).max() > 2:
            notes.append(
                f"{spelled} stands far from the other values of its column, and was kept as a value. "
                f"If it means that one is missing, {advice.to_drop(spelled)}."
            )
    return found, tuple(notes)


def _is_customary(values: Floats) -> Booleans:
    return np.asarray(_SORTED[np.searchsorted(_SORTED[:-1], values)] == values)


def _is_allowed(codes: Floats, declared: Column) -> Booleans:
    """Mark the codes that are declared levels, or lie within a bound that is declared on their side."""
    is_level = np.isin(codes, [parse_cell(level)[0] for level in declared.levels or ()])
    lower, upper = (np.nan if bound is None else bound for bound in (declared.lower, declared.upper))
    return np.asarray(is_level | np.where(codes < 0, codes >= lower, codes <= upper))


def _standing(code: float, low: Floats, high: Floats, counts: Integers) -> tuple[Booleans, Booleans]:
    """Tell whether `code` is outside the range of each column's other values, and whether far outside."""
    if code > 0:
        # 99 and 99.9 are also scores and percentages, so they must stand farther off than larger codes.
        far = (code - high > high - low) & (high > low) & (code > (1.5 if code > 100 else 3) * high)
        far &= counts >= (_FEWEST_OTHERS if code > 9000 else _FEWEST_OTHERS_IF_POSITIVE)
        return far, far
    outside = ~(low <= code)
    # A small code such as -9 shows only by its sign. In a nearly empty column, only a large code counts.
    far = (low >= 0) | ((low - code > high - low) & (code < -90) & (low > code / 2))
    far &= counts >= (_FEWEST_OTHERS if code < -90 else _FEWEST_OTHERS_IF_POSITIVE)
    return outside, far | ((counts < _FEWEST_OTHERS) & ~(low < code / 2) & (code <= -999))
