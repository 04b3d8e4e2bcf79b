"""Limits on the size of an input. Each is checked before the memory is allocated."""

import json
import math
import re
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from subspan.errors import InputError, LimitError
from subspan.settings import explain

_Count = Annotated[int, Field(ge=1)]
_STRINGS = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_LimitName = Literal["bytes", "unpacked_bytes", "cells", "values", "axis_length", "json_depth"]
# An output is far larger than its input if it has this many cells for each value that was given.
_FAR_LARGER = 100
_BYTES_PER_CELL = 20  # A line with two short labels and a number takes about this many bytes.
_UNITS = {
    "bytes": "bytes",
    "unpacked_bytes": "bytes when unpacked",
    "cells": "cells (rows times columns)",
    "values": "values",
    "axis_length": "rows or columns",
    "json_depth": "levels of nesting",
}


class Limits(BaseSettings):
    """The limits on one file. Each has an environment variable, such as SUBSPAN_MAX_CELLS."""

    model_config = SettingsConfigDict(env_prefix="SUBSPAN_MAX_", env_ignore_empty=True, frozen=True)

    bytes: _Count = 2**30
    unpacked_bytes: _Count = 2**30
    cells: _Count = 10**9
    values: _Count = 10**8
    axis_length: _Count = 2 * 10**6
    output_cells: _Count = 5 * 10**7
    json_depth: Annotated[int, Field(ge=1, le=200)] = 32

    def __init__(self, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise InputError(f"Correct the SUBSPAN_MAX_* limits: {explain(error)}.") from None

    def check(self, limit: _LimitName, amount: int) -> None:
        """Raise `LimitError` if `amount` exceeds the named limit."""
        if amount > getattr(self, limit):
            raise LimitError(
                f"The input has at least {amount:,} {_UNITS[limit]}, and the limit is "
                f"{getattr(self, limit):,}. Use a smaller one, or raise SUBSPAN_MAX_{limit.upper()}."
            )

    def check_shape(self, rows: int, columns: int) -> None:
        self.check("cells", rows * columns)
        self.check("axis_length", max(rows, columns))

    def check_output(self, shape: tuple[int, int], given: int, copies: int = 1) -> None:
        """Refuse to write `copies` of a very large matrix of which only few values were `given`."""
        cells = math.prod(shape) * copies
        if cells > self.output_cells and math.prod(shape) > _FAR_LARGER * given:
            raise LimitError(
                f"The output would have {cells:,} cells, about {cells * _BYTES_PER_CELL / 1e9:,.1f} GB as "
                f"text, although the input has only {given:,} values: a result holds every cell of its "
                f"{shape[0]:,} x {shape[1]:,} matrix. For less, keep fewer rows and columns in the input, or "
                "ask for chosen cells, with `result.predict(rows, columns)` in Python or `cells` in the REST "
                f"API. For all of it, set SUBSPAN_MAX_OUTPUT_CELLS={cells}."
            )

    def check_array(self, shape: tuple[int, ...], item_bytes: int = 1) -> None:
        """Check the size of a dense array."""
        self.check("values", math.prod(shape))
        self.check("axis_length", max(shape, default=0))
        self.check("unpacked_bytes", math.prod(shape) * item_bytes)


def parse_json(content: bytes | str, limits: Limits | None = None) -> Any:
    """Parse JSON within the limits. NaN and Infinity come back as floats; a repeated key is an error."""
    limits = limits or Limits()
    limits.check("bytes", len(content))
    try:
        text = content if isinstance(content, str) else content.decode(json.detect_encoding(content))
        _check_structure(_STRINGS.sub("", text), limits)
        return json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        fix = "Put all the records in one list." if error.msg == "Extra data" else "Fix it there."
        raise InputError(f"The JSON is not valid at {place}: {error.msg}. {fix}") from None
    except UnicodeError:
        raise InputError("The JSON is not valid Unicode text. Save it as UTF-8.") from None
    except ValueError:
        raise InputError("The JSON holds a number with thousands of digits. Shorten it.") from None


def _check_structure(without_strings: str, limits: Limits) -> None:
    import numpy as np

    brackets = np.frombuffer(
        without_strings.encode(errors="ignore").translate(None, _NOT_BRACKETS), dtype=np.uint8
    )
    limits.check("values", without_strings.count(",") + len(brackets) // 2)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    limits.check("json_depth", int(steps.cumsum(dtype=np.int32).max(initial=0)))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise InputError(f"The key {key[:60]!r} is repeated in a JSON object. Keep one of them.")
            seen.add(key)
    return members
