"""Find the kind of each column of a table, from the dictionary or else from the column's values."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subspan.arrays import Floats, Integers
from subspan.data.annotations import CarryReason, Levels
from subspan.data.column_types import identifier_positions, level_key
from subspan.data.declared import entries_for
from subspan.data.labels import label_text, quoted
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.settings import NUMERIC_KINDS, Column, ColumnKind, Settings

_FEWEST_FOR_BINARY = 20  # It takes this many values to show that two whole numbers are the only two.
_FEWEST_FOR_COUNTER = 20  # It takes this many rows to show that 1, 2, 3... only counts the rows.
_FEWEST_FOR_CONSTANT = 3  # Two equal values may be chance.


@dataclass(frozen=True)
class ColumnSchema:
    """What one column holds.

    Attributes:
        name: Its name in the dictionary or else in the input. Without labels, this is its position.
        declared: Its entry in the dictionary, which may be empty. This has any declared bounds.
        levels: The levels of a binary, ordinal or category column, in order.
        codes: The value that stands for each level in the matrix.
        reason: Why it is carried, if it is.
        count: The number of its measurements, which range from `least` to `most`.
        missing_codes: The numbers, such as -9999, that were taken as missing in it.
        is_in_study: Whether the sites' moments cover it. `may_be_negative` is set if they show that it is.
    """

    name: str
    kind: ColumnKind
    declared: Column
    levels: tuple[Hashable, ...] = ()
    codes: tuple[float, ...] = ()
    reason: CarryReason | None = None
    count: int = 0
    least: float = np.nan
    most: float = np.nan
    missing_codes: tuple[float, ...] = ()
    is_in_study: bool = False
    may_be_negative: bool = False

    @property
    def is_modelled(self) -> bool:
        """Whether models can fill it. A never-measured one needs moments, or a declared mean and spread."""
        has_units = self.kind == "continuous" and None not in (self.declared.typical, self.declared.spread)
        return self.kind != "carried" and (self.count > 0 or has_units or self.is_in_study)


def by_column(columns: Integers, values: NDArray[Any], width: int) -> list[NDArray[Any]]:
    """Split the values by column, keeping their order."""
    order = np.argsort(columns.astype(np.min_scalar_type(width)), kind="stable")
    return np.split(values[order], np.cumsum(np.bincount(columns, minlength=width))[:-1])


def with_declared_levels(observations: Observations, settings: Settings) -> Observations:
    """Add to each coded column the declared levels that it does not hold."""
    levels = dict(observations.annotations.levels)
    for position, (_, column) in entries_for(_names(observations), settings.columns).items():
        own = levels.get(position, Levels(()))
        is_text = position in levels or (None in map(_number, column.levels or ()))
        if column.levels and is_text and (own.names or position not in observations.columns):
            keys = set(map(level_key, own.names))
            absent = (level for level in column.levels if level_key(level) not in keys)
            levels[position] = own._replace(names=(*own.names, *absent))
    if levels == observations.annotations.levels:
        return observations
    return replace(observations, annotations=replace(observations.annotations, levels=levels))


def describe_columns(observations: Observations, settings: Settings) -> list[ColumnSchema]:
    """Describe each column, taking the data for a table.

    Raises:
        InputError: A column contradicts the dictionary.
    """
    names = _names(observations)
    entries = entries_for(names, settings.columns)
    groups = by_column(observations.columns, observations.values, observations.shape[1])
    described, identifiers = [], identifier_positions(names)
    for position, values in enumerate(groups):
        name, declared = entries.get(position, (names[position], Column()))
        levels = observations.annotations.levels.get(position)
        if declared.kind == "carried":
            found = ColumnSchema(name, "carried", declared, reason=CarryReason.DECLARED)
        elif levels is not None:
            found = _of_coded(name, declared, levels, values)
        elif declared.levels or declared.kind not in (None, *NUMERIC_KINDS):
            found = _of_numbered_levels(name, declared, values)
        elif declared.kind is None and position in identifiers:
            found = ColumnSchema(name, "carried", declared, reason=CarryReason.IDENTIFIERS)
        else:
            found = _of_numbers(name, declared, values, observations.shape[0])
        if len(values):
            found = replace(found, count=len(values), least=float(values.min()), most=float(values.max()))
        codes = tuple(
            code.value for code in observations.annotations.missing_codes if code.column == position
        )
        described.append(replace(found, missing_codes=codes) if codes else found)
    return described


def private_columns(observations: Observations, settings: Settings) -> list[int]:
    """Find the matrix's columns that must not leave: numeric identifiers, and those declared as carried."""
    if observations.column_labels is None and not settings.columns:
        return []
    names = _names(observations)
    entries = entries_for(names, settings.columns)
    kinds = {position: column.kind for position, (_, column) in entries.items()}
    named = [position for position in identifier_positions(names) if kinds.get(position) is None]
    return sorted([*named, *(position for position, kind in kinds.items() if kind == "carried")])


def _names(observations: Observations) -> tuple[str, ...]:
    return observations.labels("columns") or tuple(map(str, range(observations.shape[1])))


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _kind_of_levels(name: str, declared: Column, count: int, *, ordered: bool) -> ColumnKind:
    if declared.kind == "binary" and count > 2:
        raise InputError(
            f"Column {quoted(name)} is declared binary, but holds {count} values. Fix the values, or change "
            "the column's kind in the dictionary."
        )
    if count == 2 or declared.kind == "binary":
        return "binary"
    return "ordinal" if declared.kind == "ordinal" or (ordered and not declared.kind) else "category"


def _undeclared(name: str, value: Hashable, declared: Column) -> InputError:
    return InputError(
        f"Column {quoted(name)} holds {quoted(label_text(value))}, which is not one of its declared levels "
        f"({', '.join(map(quoted, declared.levels or ()))}). Fix the value, or add it to the column's levels."
    )


def _of_coded(name: str, declared: Column, levels: Levels, values: Floats) -> ColumnSchema:
    """Describe a column that a reader coded as levels."""
    if declared.kind in NUMERIC_KINDS:
        raise InputError(
            f"Column {quoted(name)} is declared {declared.kind}, but holds "
            f"{quoted(label_text(levels.names[0]))}. Fix the value, or change the column's kind in the "
            "dictionary."
        )
    codes = list(range(len(levels.names)))
    if declared.levels:
        places = {level_key(level): code for code, level in enumerate(levels.names)}
        codes = [places[key] for key in map(level_key, declared.levels) if key in places]
        for code in np.setdiff1d(values, codes):
            raise _undeclared(name, levels.names[int(code)], declared)
    elif declared.kind == "ordinal" and not levels.ordered and len(codes) > 2:
        numbers = [_number(label_text(level)) for level in levels.names]
        if None in numbers:
            raise InputError(f"Column {quoted(name)} is declared ordinal. Give its levels too, in order.")
        codes.sort(key=lambda code: numbers[code] or 0)
    kind = _kind_of_levels(name, declared, len(codes), ordered=levels.ordered)
    return ColumnSchema(name, kind, declared, tuple(levels.names[k] for k in codes), tuple(map(float, codes)))


def _of_numbered_levels(name: str, declared: Column, values: Floats) -> ColumnSchema:
    """Describe a column of numbers that the dictionary declares to be levels."""
    codes = np.unique(values).tolist()
    if declared.levels:
        allowed = [number for number in map(_number, declared.levels) if number is not None]
        for value in np.setdiff1d(codes, allowed):
            raise _undeclared(name, value, declared)
        codes = allowed
    elif declared.kind == "binary" and set(codes) <= {0, 1}:
        codes = [0.0, 1.0]
    kind = _kind_of_levels(name, declared, len(codes), ordered=False)
    return ColumnSchema(name, kind, declared, tuple(map(label_text, codes)), tuple(codes))


def _of_numbers(name: str, declared: Column, values: Floats, height: int) -> ColumnSchema:
    """Describe a column of numbers, which may turn out to be binary, a constant or a row counter."""
    continuous = ColumnSchema(name, "continuous", declared)
    if declared.kind or len(values) < 2:
        return continuous
    low, high = float(values.min()), float(values.max())
    is_whole = low.is_integer() and high.is_integer() and not (values % 1).any()
    if low == high and len(values) >= height >= _FEWEST_FOR_CONSTANT:
        return ColumnSchema(name, "carried", declared, reason=CarryReason.CONSTANT)
    if is_whole and len(values) == height >= _FEWEST_FOR_COUNTER and (np.diff(values) == 1).all():
        return ColumnSchema(name, "carried", declared, reason=CarryReason.ROW_COUNTER)
    if is_whole and low >= 0 and high <= 1:
        low, high = 0.0, 1.0
    elif not (is_whole and high - low == 1 and len(values) >= _FEWEST_FOR_BINARY):
        return continuous
    return ColumnSchema(name, "binary", declared, (label_text(low), label_text(high)), (low, high))
