"""Cells of an array that are neither measurements nor gaps, such as the padding around a CT slice.

They are hidden from the fit as gaps are, and every file that is written has their values back.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from subspan.arrays import Floats
from subspan.data.blocks import Block, Completed
from subspan.data.observations import Observations


@dataclass(frozen=True)
class WithPadding:
    """A result with the input's `padding`, which has the matrix's shape and is NaN in all other cells."""

    result: Completed
    padding: Floats

    @property
    def observations(self) -> Observations:
        return self.result.observations

    def blocks(self, level: float | None = None) -> Iterator[Block]:
        for block in self.result.blocks(level):
            padding = self.padding[block.start : block.start + len(block.filled)]
            is_padding = ~np.isnan(padding)
            lower, upper = (
                part if part is None else np.where(is_padding, padding, part)
                for part in (block.lower, block.upper)
            )
            yield block._replace(filled=np.where(is_padding, padding, block.filled), lower=lower, upper=upper)
