"""The low-rank model: Θ = offset + A B', with the representation as the prior of A and B."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from subspan.arrays import Floats, Integers
from subspan.factorization.factors import products
from subspan.factorization.svd import truncated_svd
from subspan.target.low_rank_side import Belief, Directions, Factor, update
from subspan.target.prior import Priors
from subspan.target.sample import Sample

_FIRST_RANK, _HIGHEST_RANK = 10, 48
_MOST_MOMENTS = 30_000_000  # lines x rank², which sets the memory
_ROUNDS, _ROUGH_ROUNDS, _REFIT_ROUNDS, _SETTLING_ROUNDS = 60, 20, 6, 2
_TOLERANCE = 1e-4  # on a round's mean square change, as a share of the noise
# Noise that starts low and may only creep up keeps weak components alive until they have found their place.
_FIRST_NOISE, _NOISE_PACE, _LEAST_NOISE = 0.02, 1.15, 1e-8


@dataclass(frozen=True)
class LowRank:
    """A variational posterior. EM learns each side's prior, each component's variance and the noise."""

    left: Factor
    right: Factor
    offset: float
    noise: float
    count: int

    @classmethod
    def fit(cls, sample: Sample, priors: Priors) -> "LowRank":
        """Raise the rank for as long as the fit has a use for every component."""
        limit = _highest_rank(sample)
        rank = min(_FIRST_RANK, limit)
        while True:
            model = _first_fit(sample, priors, rank, _ROUNDS)
            if model.left.means.shape[1] < rank or rank == limit or len(sample) < rank * sum(sample.shape):
                return model
            del model
            rank = min(int(2.4 * rank), limit)

    @classmethod
    def rough(cls, sample: Sample, priors: Priors) -> "LowRank":
        return _first_fit(sample, priors, min(_FIRST_RANK, _highest_rank(sample)), _ROUGH_ROUNDS)

    def refit(self, sample: Sample) -> "LowRank":
        beliefs = self.left.belief, self.right.belief
        return _iterate(
            sample,
            beliefs,
            self.right.means,
            self.right.moments,
            self.offset,
            self.noise,
            _REFIT_ROUNDS,
            refit=True,
        )

    def mean(self, rows: Integers, columns: Integers) -> Floats:
        return self.offset + products(self.left.means, self.right.means, rows, columns)

    def variance(self, rows: Integers, columns: Integers) -> Floats:
        squares = products(self.left.moments, self.right.moments, rows, columns)
        spread = squares - products(self.left.means, self.right.means, rows, columns) ** 2
        return np.maximum(spread, 0) + self.noise / self.count

    def contrast(self, u: Floats, v: Floats) -> tuple[float, float]:
        (left, left_covariance), (right, right_covariance) = (
            self.left.combination(u),
            self.right.combination(v),
        )
        variance = left @ right_covariance @ left + right @ left_covariance @ right
        variance += np.vdot(left_covariance, right_covariance)
        total = u.sum() * v.sum()
        return float(self.offset * total + left @ right), float(variance + total**2 * self.noise / self.count)


def _highest_rank(sample: Sample) -> int:
    return max(1, min(*sample.shape, _HIGHEST_RANK, int(np.sqrt(_MOST_MOMENTS / sum(sample.shape)))))


def _first_fit(sample: Sample, priors: Priors, rank: int, rounds: int) -> LowRank:
    """Start from the singular vectors of the zero-filled matrix."""
    offset = sample.origin
    values = sparse.csr_array(
        (sample.repeats * (sample.values - offset), (sample.rows, sample.columns)), sample.shape
    )
    transposed = values.T
    start = truncated_svd(
        lambda block: values @ block, lambda block: transposed @ block, sample.shape, rank, steps=3
    )
    shares = start.strengths**2 / max(float(start.strengths @ start.strengths), 1e-300)
    variances = np.sqrt(np.mean((sample.values - offset) ** 2) * shares) + 1e-6
    means = start.right * np.sqrt(sample.shape[1] * variances)
    moments = np.einsum("ia,ib->iab", means, means).reshape(len(means), -1)
    left, right = (
        Belief.first(None if prior is None else Directions.of(prior), variances) for prior in priors
    )
    return _iterate(sample, (left, right), means, moments, offset, _FIRST_NOISE, rounds, refit=False)


def _iterate(
    sample: Sample,
    beliefs: tuple[Belief, Belief],
    means: Floats,
    moments: Floats,
    offset: float,
    noise: float,
    rounds: int,
    *,
    refit: bool,
) -> LowRank:
    """Alternate from the right factor's `means` and `moments`. A refit keeps the priors that it is given."""
    weights = sparse.csr_array((sample.repeats, (sample.rows, sample.columns)), sample.shape)
    values = sparse.csr_array((sample.repeats * sample.values, weights.indices, weights.indptr), sample.shape)
    weights_back, values_back = weights.T.tocsr(), values.T
    fitted: Floats = np.zeros(len(sample))
    number = 0
    while True:
        left, left_belief = update(
            beliefs[0], weights, values @ means - offset * (weights @ means), moments, noise
        )
        pulls = values_back @ left.means - offset * (weights_back @ left.means)
        right, right_belief = update(beliefs[1], weights_back, pulls, left.moments, noise)
        product = products(left.means, right.means, sample.rows, sample.columns)
        offset = float(sample.repeats @ (sample.values - product) / sample.repeats.sum())
        previous, fitted = fitted, offset + product
        settled = np.mean((fitted - previous) ** 2) < _TOLERANCE * noise
        if number == rounds - 1 or (settled and (refit or number > 8)):
            return LowRank(left, right, offset, noise, len(sample))
        beliefs, means, moments = (left.belief, right.belief), right.means, right.moments
        if not refit and number >= _SETTLING_ROUNDS:
            doubt = np.vdot(weights_back @ left.moments, right.moments) - sample.repeats @ product**2
            squares = sample.repeats @ (sample.values - fitted) ** 2 + doubt + sample.scatter
            noise = float(np.clip(squares / (len(sample) + sample.extra), _LEAST_NOISE, noise * _NOISE_PACE))
            left_turn, right_turn = _turns(left, right, 1e-3 * noise / len(sample))
            beliefs = left_belief.turned(left_turn), right_belief.turned(right_turn)
            means, blocks = means @ right_turn, moments.reshape(len(means), len(right_turn), -1)
            moments = (right_turn.T @ blocks @ right_turn).reshape(len(means), -1)
        del left, right  # before the next are made, since they set the memory
        number += 1


def _turns(left: Factor, right: Factor, negligible: float) -> tuple[Floats, Floats]:
    """Changes of basis that keep A B', make the components orthogonal and drop those that have died out.

    EM alone would get there too, but in hundreds of rounds.
    """
    rank = left.means.shape[1]
    roots = []
    for factor in (left, right):
        moment = factor.moments.mean(axis=0).reshape(rank, rank)
        roots.append(np.linalg.cholesky(moment + np.diag(1e-10 * moment.diagonal())))
    first, strengths, second = np.linalg.svd(roots[0].T @ roots[1])
    left_turn = np.linalg.solve(roots[0].T, first * np.sqrt(strengths))
    right_turn = np.linalg.solve(roots[1].T, second.T * np.sqrt(strengths))
    energy = np.square(left.means @ left_turn).mean(axis=0) * np.square(right.means @ right_turn).mean(axis=0)
    alive = (energy > negligible) | (np.arange(rank) == 0)
    return left_turn[:, alive], right_turn[:, alive]
