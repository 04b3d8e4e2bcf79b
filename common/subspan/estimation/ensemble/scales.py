"""The scales that models are tried on: the data's own, and one on which skewed values are nearer normal.

Whichever a model is fitted on, its held-out error is taken in the data's units, and that decides its weight.
"""

from typing import NamedTuple

import numpy as np

from subspan.arrays import TINY, Booleans, Floats
from subspan.data.transforms import PowerTransform
from subspan.estimation.models.candidates import Candidate
from subspan.estimation.models.sample import Sample

_FEWEST = 60  # values, from which a matrix's skew can be told
_SKEWED, _VERY_SKEWED = 0.5, 2.0  # skewnesses. Empirical.
_ROUNDING = 1e-9  # standard deviations


class Scales(NamedTuple):
    """A `warp`, if there is a use for one. Where it is `severe`, every model is worth fitting twice."""

    warp: PowerTransform | None = None
    severe: bool = False

    @classmethod
    def of(cls, sample: Sample, zeros: Floats, continuous: Booleans) -> "Scales":
        """A table's columns each get their own power. A matrix of counts shares a root or a logarithm."""
        if sample.fields is not None or sample.exchangeable:
            warp = PowerTransform.of_table(sample.columns, sample.values, zeros, continuous)
            return cls(warp if warp.bends else None)
        zero = float(zeros[0])
        if len(sample) < _FEWEST or sample.values.min() < zero - _ROUNDING:
            return cls()
        if _skewness(sample.values) < _SKEWED and not _spreads_with_its_level(sample, zero):
            return cls()
        root, logarithm = (
            PowerTransform.shared(sample.values, zero, power, sample.shape[1]) for power in (0.5, 0)
        )
        if _skewness(sample.values) < _VERY_SKEWED:
            return cls(root)
        return cls(
            min(root, logarithm, key=lambda warp: abs(_skewness(sample.warped(warp).values))), severe=True
        )

    def for_model(self, candidate: Candidate, sample: Sample) -> list[PowerTransform | None]:
        """A costly model is fitted once: to a table when warped, and to a matrix as it prefers."""
        if self.warp is None:
            return [None]
        if candidate.row_wise or self.severe:
            return [None, self.warp]
        return [self.warp if sample.fields is not None or candidate.prefers_root else None]


def _spreads_with_its_level(sample: Sample, zero: float) -> bool:
    """Whether the steps between neighbours in a row are likelier after a root, as those of counts are.

    The steps d are taken as Laplace. Between values whose roots add up to s, the root's step is d / s, so by
    Box and Cox's likelihood the root wins if mean(|d| / s) times the geometric mean of s is below mean |d|.
    """
    roots = np.sqrt(np.maximum(sample.values - zero, 0))
    sums = roots[1:] + roots[:-1]
    pairs = (np.diff(sample.rows) == 0) & (np.diff(sample.columns) == 1) & (sums > np.sqrt(_ROUNDING))
    if pairs.sum() < _FEWEST:
        return False
    steps, sums = np.abs(np.diff(roots))[pairs], sums[pairs]
    return bool(steps.mean() * np.exp(np.log(sums).mean()) < np.mean(steps * sums))


def _skewness(values: Floats) -> float:
    deviations = values - values.mean()
    squares = deviations * deviations
    return float(squares @ deviations / len(values) / (squares.mean() ** 1.5 + TINY))
