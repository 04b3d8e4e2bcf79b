"""Choose rows from throughout a large table, for fitting and summarising.

Whether a row is chosen depends only on its position and on counts over the whole table. So the sample is the
same however the table is divided into files, batches or partitions, and wherever each of those is read.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.containers import is_instance

# The readers need about 100 bytes for each cell, and the models learn almost nothing from further rows.
_MOST_CELLS, _MOST_ROWS, _FEWEST_ROWS = 3_000_000, 200_000, 2000
_RARE_VALUES = 1000  # Rows are added until a seldom measured column has about this many values.


@dataclass(frozen=True)
class RowSampler:
    """The probability that a row is chosen: `rate`, or a higher one if it has a seldom measured column."""

    rate: float
    rare_rates: dict[int, float]

    @classmethod
    def of(cls, height: int, width: int, counts: Integers | None = None) -> "RowSampler":
        """Plan a sample. Without the `counts` of each column's values, every row is equally likely."""
        size = max(min(_MOST_CELLS // max(width, 1), _MOST_ROWS), _FEWEST_ROWS)
        rate = min(size / max(height, 1), 1)
        if counts is None or rate == 1:
            return cls(rate, {})
        rates = min(_RARE_VALUES, size / width) / np.maximum(counts, 1)
        rare = np.flatnonzero((rates > rate) & (counts > 0))
        return cls(rate, dict(zip(rare.tolist(), rates[rare].tolist(), strict=True)))

    def chosen(self, start: int, count: int, observed: Callable[[int], Booleans] | None = None) -> Integers:
        """Choose among the `count` rows from `start` on. `observed(j)` marks their values in column j."""
        draws = _uniform(np.arange(start, start + count))
        is_chosen = draws < self.rate
        for column, rate in self.rare_rates.items() if observed else ():
            is_chosen |= (draws < rate) & observed(column)  # type: ignore[misc]
        return np.flatnonzero(is_chosen)


def _uniform(positions: Integers) -> Floats:
    """Map each position to a number in [0, 1) by SplitMix64 (Steele, Lea and Flood, 2014, OOPSLA)."""
    state = (positions.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(((state ^ (state >> np.uint64(31))) >> np.uint64(11)) / 2.0**53)


def is_dask_frame(data: object) -> bool:
    return is_instance(data, "dask.dataframe", "DataFrame")


def sample_frame(frame: Any, *, uniform: bool = False) -> tuple[Any, int]:
    """Return a pandas frame of the rows chosen from a pandas or a Dask frame, and the whole frame's height.

    A Dask frame is read twice, a partition at a time: to count its rows, and to take the chosen ones.
    """
    if is_dask_frame(frame):
        counts = np.array(frame.map_partitions(_counted, meta=(None, object)).compute().tolist())
        heights = counts[:, 0]
        sampler = RowSampler.of(
            int(heights.sum()), len(frame.columns), None if uniform else counts[:, 1:].sum(0)
        )
        starts = tuple((np.cumsum(heights) - heights).tolist())
        sample = frame.map_partitions(_PartitionSampler(sampler, starts), meta=frame, enforce_metadata=False)
        sample, height = sample.compute(), int(heights.sum())
    else:
        height, width = frame.shape
        if RowSampler.of(height, width).rate == 1:
            return frame, height
        sampler = RowSampler.of(height, width, None if uniform else frame.count().to_numpy())
        sample = _chosen_rows(frame, sampler, 0)
    is_numbered = sample.index.names == [None] and sample.index.dtype.kind == "i"
    # An unnamed index of numbers starts again in each file that Dask reads, and has holes in a sample.
    is_broken = len(sample) < height or sample.index.has_duplicates
    return sample.reset_index(drop=True) if is_numbered and is_broken else sample, height


def _counted(partition: Any) -> Any:
    """Return a Series with one item: the partition's height, followed by each column's number of values."""
    import pandas as pd

    return pd.Series([(len(partition), *partition.count().tolist())], dtype=object)


def _chosen_rows(frame: Any, sampler: RowSampler, start: int) -> Any:
    return frame.take(sampler.chosen(start, len(frame), lambda at: frame.iloc[:, at].notna().to_numpy()))


@dataclass(frozen=True)
class _PartitionSampler:
    sampler: RowSampler
    starts: tuple[int, ...]

    def __call__(self, partition: Any, partition_info: dict[str, int] | None = None) -> Any:
        return _chosen_rows(
            partition, self.sampler, self.starts[partition_info["number"] if partition_info else 0]
        )
