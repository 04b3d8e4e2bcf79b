"""Learns the weights of the covariance, and the noise, by maximising the marginal likelihood.

For measurements y with covariance K, and α = K⁻¹ y,

    loss = −log p(y) = ½ y'α + ½ log det K + a constant,      ∂loss/∂θ = ½ tr((K⁻¹ − αα') ∂K/∂θ).

These are equations 5.8 and 5.9 of Rasmussen and Williams (2006), Gaussian Processes for Machine Learning. A
large sample is cut into *tiles* that are treated as independent, which gives a composite likelihood.
"""

import numpy as np
from scipy import optimize

from subspan.arrays import Floats, Integers
from subspan.estimation.models.gaussian_process.covariance import TERMS, Components, Covariance, cholesky
from subspan.estimation.models.gaussian_process.posterior import Rectangle, partition
from subspan.estimation.models.sample import Sample
from subspan.factorization.compiling import kernel

_TILE, LEARNED_CELLS = 160, 1600  # Measurements in one tile and in all tiles. They set the cost. Empirical.
# A search has a limit on its evaluations, and stops once two steps gain less than a tolerance for each cell.
# An empty row or column is filled from the covariance alone, so if a tenth of a side is empty the search is
# thorough. In trials that took a third longer, and lowered the error there by about 0.4%.
_QUICK, _THOROUGH, _MANY_EMPTY = (20, 0.001), (60, 0.0002), 0.1
_PRIOR_SPREAD = 3.0  # The prior standard deviation of a log weight: a factor of 20 either way is plausible.
_FIRST_NOISE = 0.05  # The starting noise variance, where the values have a variance of 1. Empirical.
# Bounds on the logarithms, from a millionth of the values' variance to many times it, keep K well scaled.
_WEIGHT_BOUNDS, _NOISE_BOUNDS = (-14.0, 4.0), (-12.0, 2.0)


def learn_covariance(sample: Sample, sides: tuple[Components, Components]) -> tuple[Covariance, float]:
    """Find the most probable covariance, under a normal prior on the logarithms of the weights and noise.

    The second result is the log likelihood of the tiles plus the log prior, up to a constant.
    """
    tiles = [Tile(sample, members, sides) for members in _tiles(sample)]
    start = np.log(np.concatenate([*(side.first_weights().ravel() for side in sides), [_FIRST_NOISE]]))
    cut = TERMS * len(sides[0].kinds)

    def covariance(logs: Floats) -> Covariance:
        values = np.exp(logs)
        weights = values[:cut].reshape(TERMS, -1), values[cut:-1].reshape(TERMS, -1)
        return Covariance(sides, weights, values[-1])

    def objective(logs: Floats) -> tuple[float, Floats]:
        trial, prior_gradient = covariance(logs), (logs - start) / _PRIOR_SPREAD**2
        losses, gradients = zip(*(tile.loss(trial.weights, trial.noise) for tile in tiles), strict=True)
        penalty = float(prior_gradient @ (logs - start)) / 2
        return sum(losses) + penalty, sum(gradients) * np.exp(logs) + prior_gradient

    empty = max(1 - len(np.unique(sample.positions(side))) / sample.shape[side] for side in range(2))
    evaluations, flat = _THOROUGH if empty >= _MANY_EMPTY else _QUICK
    losses: list[float] = []

    def stop_when_flat(intermediate_result: optimize.OptimizeResult) -> None:
        losses.append(intermediate_result.fun)
        if len(losses) > 2 and losses[-3] - losses[-1] < flat * sum(len(tile.values) for tile in tiles):
            raise StopIteration

    found = optimize.minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        callback=stop_when_flat,
        bounds=[_WEIGHT_BOUNDS] * (len(start) - 1) + [_NOISE_BOUNDS],
        options={"maxfun": evaluations, "maxcor": evaluations},
    )
    return covariance(found.x), -float(found.fun)


def _tiles(sample: Sample) -> list[Integers]:
    """Choose tiles that are spread evenly over the matrix, and return each one's indices into the sample."""
    # In a symmetric matrix the lower triangle repeats the upper one, so it adds no evidence.
    members = np.flatnonzero(sample.rows <= sample.columns) if sample.symmetric else np.arange(len(sample))
    whole, limit = Rectangle(*map(range, sample.shape)), _TILE * (2 if len(members) <= 2 * _TILE else 1)
    parts = partition(whole, sample.rows[members], sample.columns[members], limit)
    tiles = [members[inside] for _, inside in parts if len(inside)]
    count = min(len(tiles), LEARNED_CELLS * len(tiles) // len(members) + 1)
    return [tiles[int((index + 0.5) * len(tiles) / count)] for index in range(count)]


class Tile:
    """A block of neighbouring measurements, whose likelihood is computed exactly."""

    def __init__(self, sample: Sample, members: Integers, sides: tuple[Components, Components]) -> None:
        distinct = [np.unique(sample.positions(side)[members], return_inverse=True) for side in range(2)]
        self.places = [places.astype(np.uint32) for _, places in distinct]
        self.sizes = [len(used) for used, _ in distinct]
        self.components = [
            sides[k].weighted(np.eye(len(sides[k].kinds)), distinct[k][0]).reshape(-1, self.sizes[k] ** 2)
            for k in range(2)
        ]
        self.values, self.repeats = sample.values[members], sample.repeats[members]

    def loss(self, weights: tuple[Floats, Floats], noise: float) -> tuple[float, Floats]:
        """Return the loss, and its gradient in the rows' weights, the columns' weights and the noise."""
        left, right = ((weights[k] @ self.components[k]).reshape(TERMS, self.sizes[k], -1) for k in range(2))
        rows, columns = self.places
        factor = cholesky(left, right, rows, columns, noise / self.repeats)
        solution = factor.solve(self.values)
        loss = (solution @ self.values + factor.log_determinant()) / 2
        inverse = factor.inverse()
        by_entry = np.zeros_like(left), np.zeros_like(right)
        _add_gradient(left, right, rows, columns, inverse, solution, *by_entry)
        by_weight = [(by_entry[k].reshape(TERMS, -1) @ self.components[k].T).ravel() for k in range(2)]
        by_noise = ((inverse.diagonal() - solution**2) / self.repeats).sum() / 2
        return float(loss), np.concatenate([*by_weight, [by_noise]])


@kernel
def _add_gradient(
    left: Floats,
    right: Floats,
    rows: Integers,
    columns: Integers,
    inverse: Floats,
    solution: Floats,
    left_gradient: Floats,
    right_gradient: Floats,
) -> None:
    """Add the derivative of the loss with respect to each entry of R_t (`left`) and C_t (`right`)."""
    for term in range(len(left)):
        for a in range(len(rows)):
            row, column = left[term, rows[a]], right[term, columns[a]]
            row_gradient, column_gradient = left_gradient[term, rows[a]], right_gradient[term, columns[a]]
            for b in range(a + 1):
                weight = (inverse[a, b] - solution[a] * solution[b]) * (0.5 if a == b else 1.0)
                row_gradient[rows[b]] += weight * column[columns[b]]
                column_gradient[columns[b]] += weight * row[rows[b]]
