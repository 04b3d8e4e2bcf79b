"""Variational EM for the low-rank model.

A *round* updates each factor given the other, and then the offset. While learning, it also updates the noise
and the priors, and rotates the factors so that the components are orthogonal.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from subspan.arrays import Floats
from subspan.estimation.models.low_rank.factor import Factor, posterior
from subspan.estimation.models.low_rank.factor_prior import FactorPrior
from subspan.estimation.models.sample import Sample
from subspan.factorization.factors import products

_TOLERANCE = 1e-4  # A fit has settled when a round's mean square change is below this share of the noise.
_SETTLING_ROUNDS = 2  # Nothing is learned in these rounds, whose factors reflect the start, not the data.
_FEWEST_ROUNDS = 10  # Learning takes at least these, as the fit hardly moves while the noise is still rising.
# The noise starts low and rises by at most this factor in a round, which keeps weak components alive until
# they have converged. In trials without it, a matrix with 4% of its cells had an error that was 15% higher.
_NOISE_PACE = 1.15
_LEAST_NOISE = 1e-8  # This keeps the rows' precision matrices invertible on exact data.
_ENOUGH_CELLS = 50_000  # The posterior variance is averaged over about this many cells.
_NEGLIGIBLE = 1e-3  # A component is dropped when its energy is below this share of the resolution.
_JITTER = 1e-10  # This keeps the moments positive definite when a component has shrunk to zero.


class Start(NamedTuple):
    """The state before a round: both priors, the right factor's two moments, the offset and the noise."""

    priors: tuple[FactorPrior, FactorPrior]
    means: Floats
    moments: Floats
    offset: float
    noise: float


class SparseSample:
    """A sample as sparse matrices, by row and by column."""

    def __init__(self, sample: Sample) -> None:
        weights = sparse.csr_array((sample.repeats, (sample.rows, sample.columns)), sample.shape)
        totals = sparse.csr_array(
            (sample.repeats * sample.values, weights.indices, weights.indptr), sample.shape
        )
        self._sides = (weights, totals), (weights.T.tocsr(), totals.T)

    def factor(
        self, side: int, prior: FactorPrior, means: Floats, moments: Floats, offset: float, noise: float
    ) -> Factor:
        """Return the posterior of this side's factor, given the other factor's `means` and `moments`."""
        weights, totals = self._sides[side]
        return posterior(prior, weights, totals @ means - offset * (weights @ means), moments, noise)


def alternate(
    sample: Sample, start: Start, rounds: int, *, learn: bool
) -> tuple[Factor, Factor, float, float]:
    """Run up to `rounds` rounds, and return the two factors, the offset and the noise.

    Unless `learn` is true, the priors and the noise are held fixed.
    """
    cells, (priors, means, moments, offset, noise) = SparseSample(sample), start
    fitted: Floats = np.zeros(len(sample))
    number = 0
    while True:
        number += 1
        left = cells.factor(0, priors[0], means, moments, offset, noise)
        right = cells.factor(1, priors[1], left.means, left.moments, offset, noise)
        product = products(left.means, right.means, sample.rows, sample.columns)
        offset = float(sample.repeats @ (sample.values - product) / sample.repeats.sum())
        previous, fitted = fitted, offset + product
        settled = np.mean((fitted - previous) ** 2) < _TOLERANCE * noise
        if number == rounds or (settled and (not learn or number >= _FEWEST_ROUNDS)):
            return left, right, offset, noise
        priors, means, moments = (left.prior, right.prior), right.means, right.moments
        if learn and number > _SETTLING_ROUNDS:
            noise = min(max(_noise(sample, left, right, product, offset), _LEAST_NOISE), noise * _NOISE_PACE)
            left_rotation, rotation = _rotations(left, right, _NEGLIGIBLE * resolution(sample, noise))
            priors = left.better_prior().rotated(left_rotation), right.better_prior().rotated(rotation)
            means, blocks = means @ rotation, moments.reshape(len(means), len(rotation), -1)
            moments = (rotation.T @ blocks @ rotation).reshape(len(means), -1)
        del left, right  # Freeing these before the next round lowers the peak memory.


def _noise(sample: Sample, left: Factor, right: Factor, product: Floats, offset: float) -> float:
    """Estimate σ² = (Σ w (residual² + Var(a_i' b_j)) + the repeats' scatter) / the number of measurements."""
    some = slice(None, None, len(sample) // _ENOUGH_CELLS + 1)
    squares = products(left.moments, right.moments, sample.rows[some], sample.columns[some])
    variance = np.mean(sample.repeats[some] * (squares - product[some] ** 2)) * len(sample)
    residuals = sample.repeats @ (sample.values - offset - product) ** 2
    return float((residuals + variance + sample.scatter) / (len(sample) + sample.extra))


def energies(left: Floats, right: Floats) -> Floats:
    """Return each component's energy, which is its mean square over the cells."""
    squares = np.einsum("il,il->l", left, left) * np.einsum("jl,jl->l", right, right)
    return np.asarray(squares / (len(left) * len(right)))


def resolution(sample: Sample, noise: float) -> float:
    """Return the energy of a component that is fitted to noise alone: σ² times its parameters per cell."""
    return noise * sum(sample.shape) / len(sample)


def _rotations(left: Factor, right: Factor, negligible: float) -> tuple[Floats, Floats]:
    """Find changes of basis that keep A B', make the components orthogonal and drop negligible ones.

    With L L' and M M' the two factors' mean second moments and L'M = P S Q', they are L'⁻¹ P √S and M'⁻¹ Q
    √S. EM alone would get there too, but in hundreds of rounds: see Luttinen and Ilin (2010),
    "Transformations in variational Bayesian factor analysis to speed up learning".
    """
    rank = left.means.shape[1]
    moments = np.array([factor.moments.mean(axis=0).reshape(rank, rank) for factor in (left, right)])
    roots = np.linalg.cholesky(moments * (1 + _JITTER * np.eye(rank))).transpose(0, 2, 1)
    first, singular_values, second = np.linalg.svd(roots[0] @ roots[1].T)
    rotations = np.linalg.solve(roots, np.array([first, second.T]) * np.sqrt(singular_values))
    alive = energies(left.means @ rotations[0], right.means @ rotations[1]) > negligible
    alive[0] = True
    return rotations[0][:, alive], rotations[1][:, alive]
