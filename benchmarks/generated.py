"""Generated data: the paper's simulation, and matrices, tables and series of any size."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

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


def table(height, width):
    """Columns in their own units that share six factors. Every third is skewed. 15% is lost."""
    random = np.random.default_rng(0)
    values = random.normal(size=(height, 6)) @ random.normal(size=(6, width)) / np.sqrt(6)
    values += random.normal(scale=0.5, size=values.shape)
    values[:, ::3] = np.exp(values[:, ::3] / 2)
    truth = pd.DataFrame((values + random.uniform(0, 8, width)) * 10 ** random.uniform(-1, 3, width))
    truth = truth.add_prefix("test ")
    return truth.mask(random.random(truth.shape) < 0.15), truth


def series(hours, width):
    """Sensors with a daily and a yearly cycle, and weather that they share. 15% is lost, half in runs."""
    random = np.random.default_rng(0)
    phases = 2 * np.pi * np.arange(hours)[:, None] / [24, 8766]
    weather = lfilter([0.3], [1, -0.95], random.normal(size=(hours, 3 + width)), axis=0)
    shared = np.hstack([np.sin(phases), np.cos(phases), weather[:, :3]]) @ random.normal(size=(7, width)) / 2
    values = 10 + shared + weather[:, 3:] / 2 + random.normal(scale=0.2, size=shared.shape)
    truth = pd.DataFrame(values, pd.date_range("2013-03-01", periods=hours, freq="h")).add_prefix("sensor ")
    runs = (random.random((hours // 12 + 1, width)) < 0.078).repeat(12, axis=0)[:hours]
    return truth.mask(runs | (random.random(truth.shape) < 0.078)), truth


def wide_matrix(height, width):
    """Five factors that drift along the columns, so that the Kronecker model is tried. 90% is lost."""
    random = np.random.default_rng(0)
    drifts = lfilter([0.3], [1, -0.95], random.normal(size=(5, width)), axis=1)
    values = random.normal(size=(height, 5)) @ drifts / np.sqrt(5)
    truth = pd.DataFrame(values + random.normal(scale=0.3, size=values.shape))
    return truth.mask(random.random(truth.shape) < 0.9), truth
