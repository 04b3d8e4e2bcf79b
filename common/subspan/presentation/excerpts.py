"""The part of a result that a picture has room for."""

from typing import NamedTuple

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.blocks import Completed
from subspan.data.observations import Observations


class Excerpt(NamedTuple):
    """Some rows and columns of a result.

    Attributes:
        filled: Every cell's value. NaN where it stays as it was.
        observed: The same in the observed cells, and NaN in the others.
        lower: The intervals' bounds, NaN where there are none; likewise `upper`.
    """

    filled: Floats
    observed: Floats
    lower: Floats
    upper: Floats

    @property
    def fills(self) -> Floats:
        """The values in the gaps, and NaN in the other cells."""
        return np.where(np.isnan(self.observed), self.filled, np.nan)


def excerpt(result: Completed, rows: Integers, columns: Integers, level: float | None) -> Excerpt:
    """The cells of these distinct rows and columns, in that order. The result is read a block at a time."""
    filled, observed, lower, upper = np.full((4, len(rows), len(columns)), np.nan)
    for block in result.blocks(level):
        end = block.start + len(block.filled)
        within = (rows >= block.start) & (rows < end)
        cells = np.ix_(rows[within] - block.start, columns)
        for part, values in ((filled, block.filled), (lower, block.lower), (upper, block.upper)):
            if values is not None:
                part[within] = values[cells]
        if end > rows.max():
            break
    observations = result.observations
    places = _places(rows, observations.shape[0]), _places(columns, observations.shape[1])
    down, across = places[0][observations.rows], places[1][observations.columns]
    shown = (down >= 0) & (across >= 0)
    observed[down[shown], across[shown]] = filled[down[shown], across[shown]]
    return Excerpt(filled, observed, lower, upper)


def evenly(size: int, most: int) -> Integers:
    """All of `size` positions, or `most` of them at even steps."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.int64)


def columns_to_show(observations: Observations, most: int) -> Integers:
    """The columns with gaps, or all if none has any; of too many, those with the most gaps."""
    height, width = observations.shape
    counts = np.bincount(observations.columns, minlength=width)
    if (counts >= height).all():
        return np.arange(min(width, most))
    # A column with no observation comes last, since it usually stays empty.
    order = np.argsort(np.where(counts > 0, counts, height - 0.5), kind="stable")
    return np.sort(order[counts[order] < height][:most])


def column_name(observations: Observations, column: int) -> str:
    labels = observations.labels("columns")
    return labels[column] if labels else f"column {column}"


def _places(chosen: Integers, size: int) -> Integers:
    places = np.full(size, -1, np.int32)
    places[chosen] = np.arange(len(chosen))
    return places
