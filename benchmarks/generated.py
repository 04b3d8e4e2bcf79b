"""Generated data: the paper's simulation, and matrices of any size."""

from typing import NamedTuple

import numpy as np

import subspan

SIZE, RANK, SHARED, DRAWS = 100, 3, 5, 2500
SCENARIOS = {"A": (True, True), "B": (True, False), "C": (False, False)}
"""Whether a matrix lies near the shared subspace of the rows, and of the columns."""

_SIX_SITES = [(True, True)] * 3 + [(True, False), (False, True), (False, False)]


class Draw(NamedTuple):
    observations: subspan.Observations
    truth: np.ndarray


def orthonormal(matrix):
    return np.linalg.qr(matrix)[0]


class Simulation:
    """The paper's study. Any first 6n sites are half informative, a third one-sided and a sixth unrelated."""

    def __init__(self, seed, sites):
        self._random = np.random.default_rng(seed)
        self.shared = [orthonormal(self._random.normal(size=(SIZE, SHARED))) for _ in range(2)]
        self.targets = {name: self._draw(kind) for name, kind in SCENARIOS.items()}
        self.kinds = np.array(_SIX_SITES * (sites // 6))
        self.sites = [self._draw(kind).observations for kind in self.kinds]

    def _basis(self, shared, is_near):
        if not is_near:
            return orthonormal(self._random.normal(size=(SIZE, RANK)))
        half = self._random.normal(scale=0.5 / np.sqrt(SIZE), size=(SIZE, SIZE))
        return np.linalg.eigh(shared @ shared.T + 0.1 * (half + half.T))[1][:, -RANK:]

    def _draw(self, kind):
        left, right = map(self._basis, self.shared, kind)
        truth = left @ np.diag(self._random.uniform(1, 2, RANK)) @ right.T
        cells = np.divmod(self._random.integers(truth.size, size=DRAWS), SIZE)
        values = self._random.normal(truth[cells], 1 / SIZE)
        return Draw(subspan.Observations(*cells, values, shape=truth.shape), truth)


class LowRankMatrix:
    """Gaussian factors whose product has entries of size 1, measured with noise of size 0.3."""

    def __init__(self, shape, rank):
        self._random = np.random.default_rng(0)
        self.shape = shape
        self.left, self.right = (self._random.normal(size=(size, rank)) / rank**0.25 for size in shape)

    def observe(self, count):
        rows, columns = (self._random.integers(size, size=count) for size in self.shape)
        values = self._random.normal(scale=0.3, size=count)
        for left, right in zip(self.left.T, self.right.T, strict=True):
            values += left[rows] * right[columns]
        return subspan.Observations(rows, columns, values, shape=self.shape)

    def summaries(self, count, sides="both"):
        """Of sites near this matrix's subspaces. Every fifth is unrelated."""

        def basis(factor, index):
            noise = self._random.normal(scale=0.3 * factor.std(), size=factor.shape)
            return orthonormal(noise if index % 5 == 4 else factor + noise)

        return [
            subspan.Summary(basis(self.left, k), basis(self.right, k) if sides == "both" else None, count=1)
            for k in range(count)
        ]
