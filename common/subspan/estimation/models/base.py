"""The contract between a model and the ensemble.

All values are in working units. Cells are given as two flat index arrays, or as an `np.ix_` pair.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from subspan.arrays import Floats, Integers, Progress
from subspan.estimation.models.prior import Priors
from subspan.estimation.models.sample import Sample

_ZERO: Floats = np.zeros(())


class Posterior(Protocol):
    """The distribution of a matrix, given its observed cells."""

    @property
    def noise(self) -> float:
        """The variance of a measurement about its true entry."""

    def mean(self, rows: Integers, columns: Integers) -> Floats:
        """Return the means of the true entries."""

    def variance(self, rows: Integers, columns: Integers) -> Floats:
        """Return the variances of the true entries."""

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw the whole matrix. `Candidate.draws_include_noise` says whether the noise is included."""


@runtime_checkable
class HasContrasts(Protocol):
    """An optional part of a posterior. Without it, a contrast's variance is estimated from draws."""

    def contrast(self, u: Floats, v: Floats) -> tuple[float, float]:
        """Return the mean and variance of u' Θ v, where Θ holds the true entries."""


@runtime_checkable
class HasProbabilities(Protocol):
    """An optional part of a posterior. Without it, class probabilities are derived from the moments."""

    def probabilities(self, rows: Integers, columns: Integers) -> Floats:
        """Return the probability that each binary variable or indicator is 1, or NaN where there is none."""


class MatrixModel(Posterior, Protocol):
    """A model that relates rows to each other, and so is the posterior of the matrix it was fitted to."""

    def refit(self, sample: Sample) -> "MatrixModel":
        """Fit to other cells of the same matrix, reusing whatever is costly to learn."""


@runtime_checkable
class RowWiseModel(Protocol):
    """A model of independent rows. It holds parameters only, and no training row."""

    def refit(self, sample: Sample) -> "RowWiseModel":
        """Fit to other cells of the same table, reusing whatever is costly to learn."""

    def given(self, sample: Sample) -> Posterior:
        """Return the posterior of any rows with the same columns, without changing the parameters."""


Model = MatrixModel | RowWiseModel


class ModelClass(Protocol):
    """The class of a model, which has `fit` as a class method."""

    def fit(self, sample: Sample, priors: Priors) -> Model | None:
        """Fit the model. Return None if the fit itself shows that the model is of no use."""


@runtime_checkable
class SlowModelClass(Protocol):
    """An optional part of a model's class, for a fit that takes long enough to show its progress."""

    def fit_with_progress(self, sample: Sample, priors: Priors, progress: Progress) -> Model | None:
        """Do as `fit` does, and call `progress` with the share of the work that is done."""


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


class Cost(Enum):
    """What a fit costs. Cheap models are tried both with and without a power transform."""

    LOW = auto()
    HIGH = auto()


class Candidate(NamedTuple):
    """A model that the ensemble may try, and what the routing needs to know about it.

    Attributes:
        name: The model's name in the report.
        model: The class whose `fit` method fits it.
        applies: Says whether the model is worth fitting to a sample with these priors.
        draws_include_noise: Whether `draw` returns measurements. Otherwise the ensemble adds the noise.
        uses_sites: Whether the model is fitted a second time, with the sites' priors.
        evidence: Returns a fitted model's log marginal likelihood, if that is comparable between priors.
        prefers_root: Whether the model fits mildly skewed counts better after a square root.
        is_optional: Whether the method "fast" leaves the model out.
        extends_rows: Whether the model contains the row model. It then applies the power transform itself,
            and makes the row model's imputations, which would otherwise dilute what it adds.
    """

    name: str
    model: ModelClass
    applies: Callable[[Sample, Priors], bool]
    cost: Cost
    draws_include_noise: bool = False
    uses_sites: bool = True
    evidence: Callable[[Any], float] | None = None
    prefers_root: bool = False
    is_optional: bool = False
    extends_rows: bool = False

    @property
    def fills_unseen_rows(self) -> bool:
        """Whether this is a `RowWiseModel`. Only those are tried on a table of independent rows."""
        return isinstance(self.model, RowWiseModel)
