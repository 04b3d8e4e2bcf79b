"""The interface through which writers and plots read a result, a few rows at a time, to save memory."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from subspan.arrays import Floats
from subspan.data.observations import Observations


class Block(NamedTuple):
    """Whole rows of a result, from row `start` on. The bounds are None unless intervals were asked for.

    A coded column holds the number of a level in `observations.annotations.levels`. NaN in `filled` means
    that the input's cell stays as it is: a gap that cannot be filled, or a value such as "<0.5". NaN in a
    bound means that the cell has no interval, as is the case for a category.
    """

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
        """Yield consecutive blocks that cover every row, with intervals at the confidence `level` if given.

        It may be called more than once.
        """
