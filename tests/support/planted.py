"""Small studies with a known answer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import subspan


@dataclass
class Planted:
    sites: list
    target: np.ndarray
    truth: np.ndarray
    row_basis: np.ndarray
    column_basis: np.ndarray

    @cached_property
    def summaries(self):
        return [subspan.summarize(site) for site in self.sites]

    @cached_property
    def representation(self):
        return subspan.integrate(self.summaries)

    def error(self, estimate):
        """RMSE on the hidden cells over the truth's standard deviation."""
        hidden = np.isnan(self.target)
        return np.sqrt(np.mean((np.asarray(estimate) - self.truth)[hidden] ** 2)) / self.truth.std()


def random_basis(random, size, rank):
    return np.linalg.qr(random.standard_normal((size, rank)))[0]


def thinned(random, matrix, seen):
    return np.where(random.random(matrix.shape) < seen, matrix, np.nan)


def distance(first, second):
    """Between the spans of two orthonormal bases: 0 if they are equal, 1 if a direction is missed."""
    return np.linalg.norm(first @ first.T - second @ second.T, 2)


def planted(seed, sites=5, shape=(30, 20), rank=2, seen=0.3, noise=0.1):
    """Complete sites and a sparse target, with entries of size 1, that share both subspaces."""
    random = np.random.default_rng(seed)
    rows, columns = (random_basis(random, size, rank) for size in shape)

    def matrix():
        core = random_basis(random, rank, rank) * random.uniform(0.8, 1.2, rank)
        return rows @ core @ columns.T * np.sqrt(shape[0] * shape[1] / rank)

    def measured(values):
        return values + noise * random.standard_normal(shape)

    others, truth = [measured(matrix()) for _ in range(sites)], matrix()
    return Planted(others, thinned(random, measured(truth), seen), truth, rows, columns)
