"""A result as writers and plots take it: a few rows at a time, so that it need not fit in memory."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from subspan.arrays import Floats
from subspan.data.observations import Observations


class Block(NamedTuple):
    """Whole rows of a result, from row `start` on. The bounds are None unless a level was asked for."""

    start: int
    filled: Floats
    lower: Floats | None = None
    upper: Floats | None = None


class Completed(Protocol):
    """A completed matrix."""

    @property
    def observations(self) -> Observations:
        """The input, as it was given."""

    def blocks(self, level: float | None = None) -> Iterator[Block]:
        """Consecutive blocks that cover every row. It may be called more than once."""
