"""Check the arguments of the public functions, so that the code behind them need not."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import TypeVar

from subspan.errors import InputError

_Value = TypeVar("_Value")


def check_whole(name: str, value: object, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def check_number(name: str, value: object, *, least: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) < math.inf:
        raise InputError(f"{name} must be a number of {least:g} or more, not {value!r}.")
    return float(value)


def check_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_kind(name: str, value: _Value | None, kind: type[_Value]) -> _Value | None:
    if value is not None and not isinstance(value, kind):
        raise InputError(f"{name} must be a subspan.{kind.__name__}, not a {type(value).__name__}.")
    return value


def per_side(name: str, value: _Value | tuple[_Value, _Value]) -> tuple[_Value, _Value]:
    """Return a value for the rows and one for the columns, given one value for both or a pair."""
    if not isinstance(value, tuple | list):
        return value, value
    if len(value) != 2:
        raise InputError(f"{name} must be one value, or a pair for the rows and the columns, not {value!r}.")
    return value[0], value[1]
