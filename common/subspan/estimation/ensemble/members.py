"""One model inside the ensemble. It may be fitted after a power transform, but answers in working units."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from subspan.arrays import TINY, Floats, Integers
from subspan.estimation.models.base import HasContrasts, HasProbabilities, Model, Posterior, RowWiseModel
from subspan.estimation.models.sample import Sample
from subspan.estimation.routing import Plan

_SLOPE_POINTS = 300  # A transform's slope is averaged over at most this many rows or columns.
_CONTRAST_DRAWS = 50  # This many draws give a contrast's standard error to within about 10%.
_ZERO: Floats = np.zeros(())


class CellMoments(NamedTuple):
    """The predictive distribution of some cells. A field that is the same in every cell may be a scalar.

    Attributes:
        variance: The variance of the true entry. It is costly, so it is zero unless it was asked for.
        noise: The variance of a measurement about the true entry.
        probability: The weighted sum of the class probabilities of the models that give them.
        probability_weight: The total weight of those models.
    """

    mean: Floats
    variance: Floats = _ZERO
    noise: Floats = _ZERO
    probability: Floats = _ZERO
    probability_weight: Floats = _ZERO

    @property
    def total(self) -> Floats:
        return self.variance + self.noise

    def where(self, keep: np.ndarray) -> "CellMoments":
        return CellMoments(*(part[..., keep] if part.ndim else part for part in self))


def blend(parts: list[tuple[Floats, CellMoments]], *, spread: bool = True) -> CellMoments:
    """Mix (weight, moments) pairs. Disagreement between their means adds to the variance."""
    if len(parts) == 1:
        return parts[0][1]
    mean = np.asarray(sum(weight * part.mean for weight, part in parts))
    if not spread:
        return CellMoments(mean)
    classifiers = [(weight, part) for weight, part in parts if part.probability_weight.any()]
    return CellMoments(
        mean,
        np.asarray(sum(weight * (part.variance + (part.mean - mean) ** 2) for weight, part in parts)),
        np.asarray(sum(weight * part.noise for weight, part in parts)),
        np.asarray(sum(weight * part.probability for weight, part in classifiers)),
        np.asarray(sum(weight * part.probability_weight for weight, part in classifiers)),
    )


@dataclass(frozen=True)
class EnsembleMember:
    """A fitted model, and the plan that it was fitted by."""

    plan: Plan
    model: Model

    def refit(self, sample: Sample) -> "EnsembleMember":
        return replace(self, model=self.model.refit(self.plan.transformed(sample)))

    def given(self, sample: Sample) -> "MemberPosterior":
        """Condition on a sample. For a model that is not row-wise, it must be the one it was fitted to."""
        model = self.model
        posterior = model.given(self.plan.transformed(sample)) if isinstance(model, RowWiseModel) else model
        return MemberPosterior(self.plan, posterior, sample.shape, sample.symmetric)


@dataclass(frozen=True)
class MemberPosterior:
    """A member's posterior in working units. In a symmetric matrix, mirrored cells share their mean."""

    plan: Plan
    posterior: Posterior
    shape: tuple[int, int]
    symmetric: bool

    def moments(self, rows: Integers, columns: Integers, *, spread: bool = True) -> CellMoments:
        """Return the cells' moments. Under a transform, the mean is that of a measurement, not the median."""
        posterior, transform = self.posterior, self.plan.transform
        mean, noise = posterior.mean(rows, columns), np.asarray(posterior.noise)
        if self.symmetric:
            mean = (mean + posterior.mean(columns.T, rows.T).T) / 2
        variance = posterior.variance(rows, columns) if spread or transform else _ZERO
        if transform is not None:
            mean, total = transform.moments(columns, mean, variance + noise)
            stretch = total / (variance + noise + TINY)
            variance, noise = variance * stretch, noise * stretch
        if spread and isinstance(posterior, HasProbabilities):
            return CellMoments(mean, variance, noise, posterior.probabilities(rows, columns), np.ones(()))
        return CellMoments(mean, variance, noise)

    def contrast(self, u: Floats, v: Floats) -> tuple[float, float]:
        """Return the mean and variance of u' Θ v. Under a transform, only the variance is meaningful."""
        u, v = self._linearised(u, v)
        if not self.symmetric:
            return self._own_contrast(u, v)
        (first, variance), (second, mirrored) = self._own_contrast(u, v), self._own_contrast(v, u)
        return (first + second) / 2, (variance + mirrored) / 2 + (first - second) ** 2 / 4

    def _own_contrast(self, u: Floats, v: Floats) -> tuple[float, float]:
        if isinstance(self.posterior, HasContrasts):
            return self.posterior.contrast(u, v)
        rng, means = np.random.default_rng(0), self.posterior.mean(*np.ix_(range(len(u)), range(len(v))))
        drawn = [u @ self.posterior.draw(rng) @ v for _ in range(_CONTRAST_DRAWS)]
        return float(u @ means @ v), float(np.var(drawn, ddof=1))

    def _linearised(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """Apply the delta method, taking the transform's slope as a row factor times a column factor."""
        transform, rows, columns = self.plan.transform, np.flatnonzero(u), np.flatnonzero(v)
        if transform is None or not len(rows) or not len(columns):
            return u, v
        few_rows, few_columns = (used[:: len(used) // _SLOPE_POINTS + 1] for used in (rows, columns))
        by_row, by_column = (
            transform.slopes(cells[1], self.posterior.mean(*cells)).mean(axis=axis)
            for cells, axis in ((np.ix_(rows, few_columns), 1), (np.ix_(few_rows, columns), 0))
        )
        u, v = u.copy(), v.copy()
        u[rows] *= by_row
        v[columns] *= by_column / (by_column.mean() + TINY)
        return u, v

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw a measurement of every cell."""
        drawn, transform = self.posterior.draw(rng), self.plan.transform
        if not self.plan.candidate.draws_include_noise:
            drawn = drawn + rng.normal(0, np.sqrt(self.posterior.noise), self.shape)
        if self.symmetric:
            drawn = np.triu(drawn) + np.triu(drawn, 1).T
        return drawn if transform is None else transform.backward(np.arange(self.shape[1]), drawn)
