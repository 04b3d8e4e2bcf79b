"""Learn the Kronecker model's covariance by marginal likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from subspan.arrays import Floats, Integers
from subspan.target import kronecker_kernels
from subspan.target.covariances import TERMS, Covariances, P
from subspan.target.rectangles import Rectangle, partition
from subspan.target.sample import Sample

_TILE, _MOST_CELLS = P("M", 160), P("N", 1600)
_EVALUATIONS = P("EV", 30)
_PRIOR_SPREAD = P("PSD", 3.0)  # of each log weight about its start
_FIRST_NOISE = 0.05


@dataclass(frozen=True)
class Kernel:
    """Θ ~ N(0, Σ_t R_t ⊗ C_t), where R_t and C_t weigh each side's candidates, and measurements add `noise`."""

    sides: tuple[Covariances, Covariances]
    weights: tuple[Floats, Floats]
    noise: float

    def terms(self, side: int, lines: Integers) -> Floats:
        """R_t or C_t on these lines: (terms, lines, lines)."""
        return self.sides[side].weighted(self.weights[side], lines)

    @property
    def smoothness(self) -> float:
        """The share of a measurement's variance that is smooth along either axis."""
        totals = [weights.sum(axis=1) for weights in self.weights]
        rough = [
            weights[:, np.array(side.kinds) != "smooth"].sum(axis=1)
            for side, weights in zip(self.sides, self.weights, strict=True)
        ]
        return float((totals[0] @ totals[1] - rough[0] @ rough[1]) / (totals[0] @ totals[1] + self.noise))


def cholesky(left: Floats, right: Floats, rows: Integers, columns: Integers, noises: Floats) -> Floats:
    """The upper factor of the measurements' covariance."""
    covariance = np.zeros((len(rows), len(rows)))
    kronecker_kernels.lower_covariance(left, right, rows.astype(np.uint32), columns.astype(np.uint32), covariance)
    covariance.flat[:: len(rows) + 1] += noises + 1e-11 * covariance.diagonal().max()
    return np.asarray(lapack.dpotrf(covariance.T, overwrite_a=True, clean=False)[0])


class _Tile:
    """Neighbouring cells, whose likelihood is taken exactly."""

    def __init__(self, sample: Sample, members: Integers, sides: tuple[Covariances, Covariances]) -> None:
        lines = [np.unique(sample.lines(side)[members], return_inverse=True) for side in range(2)]
        self.places = [places.astype(np.uint32) for _, places in lines]
        self.sizes = [len(used) for used, _ in lines]
        self.candidates = [sides[k].weighted(np.eye(len(sides[k].kinds)), lines[k][0]).reshape(-1, self.sizes[k] ** 2) for k in range(2)]
        self.values, self.repeats = sample.values[members], sample.repeats[members]

    def loss(self, weights: tuple[Floats, Floats], noise: float) -> tuple[float, Floats]:
        """−log likelihood, and its slope by the weights and the noise."""
        left, right = ((weights[k] @ self.candidates[k]).reshape(TERMS, self.sizes[k], -1) for k in range(2))
        rows, columns = self.places
        factor = cholesky(left, right, rows, columns, noise / self.repeats)
        solution = lapack.dpotrs(factor, self.values)[0]
        loss = solution @ self.values / 2 + np.log(factor.diagonal()).sum()
        inverse = lapack.dpotri(factor, overwrite_c=True)[0].T
        slopes = np.zeros_like(left), np.zeros_like(right)
        kronecker_kernels.slopes(left, right, rows, columns, inverse, solution, *slopes)
        by_weight = [(slopes[k].reshape(TERMS, -1) @ self.candidates[k].T).ravel() for k in range(2)]
        by_noise = ((inverse.diagonal() - solution**2) / self.repeats).sum() / 2
        return float(loss), np.concatenate([*by_weight, [by_noise]])


def learn_kernel(sample: Sample, sides: tuple[Covariances, Covariances]) -> Kernel:
    """Maximise the summed likelihood of a few tiles. For a small sample that is the exact likelihood."""
    # A cell's mirror is a copy and not evidence.
    members = np.flatnonzero(sample.rows <= sample.columns) if sample.symmetric else np.arange(len(sample))
    whole, most = Rectangle(*map(range, sample.shape)), _TILE * (2 if len(members) <= 2 * _TILE else 1)
    groups = [members[inside] for _, inside in partition(whole, sample.rows[members], sample.columns[members], most) if len(inside)]
    chosen = np.linspace(0, len(groups), min(len(groups), _MOST_CELLS * len(groups) // len(members) + 1), endpoint=False)
    tiles = [_Tile(sample, groups[int(index + len(groups) / len(chosen) / 2)], sides) for index in chosen]
    start = np.log(np.concatenate([*(side.first_weights().ravel() for side in sides), [_FIRST_NOISE]]))
    cut = TERMS * len(sides[0].kinds)

    def kernel(logs: Floats) -> Kernel:
        values = np.exp(logs)
        return Kernel(sides, (values[:cut].reshape(TERMS, -1), values[cut:-1].reshape(TERMS, -1)), values[-1])

    def objective(logs: Floats) -> tuple[float, Floats]:
        trial, pull = kernel(logs), (logs - start) / _PRIOR_SPREAD**2
        losses, slopes = zip(*(tile.loss(trial.weights, trial.noise) for tile in tiles), strict=True)
        return sum(losses) + float(pull @ (logs - start)) / 2, sum(slopes) * np.exp(logs) + pull

    bounds = [(-14.0, 4.0)] * (len(start) - 1) + [(P('NF',-12.), 2.0)]
    found = optimize.minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxfun": _EVALUATIONS, "maxcor": 20, "ftol": 1e-6},
    )
    return kernel(found.x)
