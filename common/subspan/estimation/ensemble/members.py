"""A model as the ensemble uses it: fitted on some scale, and answering in working units."""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from subspan.arrays import TINY, Floats, Integers
from subspan.data.transforms import PowerTransform
from subspan.estimation.models.base import Learner, Model, RowWise
from subspan.estimation.models.candidates import Candidate
from subspan.estimation.models.sample import Sample

_MOST_LINES = 300  # of a side, over which a warp's slope is averaged


class Moments(NamedTuple):
    """The mean of each cell, the variance of its true entry, and that of a measurement about the entry."""

    mean: Floats
    variance: Floats
    noise: Floats

    @property
    def total(self) -> Floats:
        return self.variance + self.noise

    def where(self, keep: np.ndarray) -> "Moments":
        return Moments(*(part[keep] if part.ndim else part for part in self))


NOT_ASKED: Floats = np.zeros(())
"""In place of variances, which may cost far more than the means."""


def blend(parts: list[tuple[Floats | float, Moments]], *, spread: bool = True) -> Moments:
    """The moments of a mixture of (weight, moments). Disagreement adds to the variance."""
    if len(parts) == 1:
        return parts[0][1]
    mean = np.asarray(sum(weight * part.mean for weight, part in parts))
    if not spread:
        return Moments(mean, NOT_ASKED, NOT_ASKED)
    variance = sum(weight * (part.variance + (part.mean - mean) ** 2) for weight, part in parts)
    return Moments(mean, np.asarray(variance), np.asarray(sum(weight * part.noise for weight, part in parts)))


@dataclass(frozen=True)
class Member:
    """A fitted model, and how to read its answers.

    Attributes:
        candidate: Its entry among the candidates. None for the paper's estimators, which are only ever asked.
        warp: The scale that `model` was fitted on, if not the working one.
        symmetric: Whether a cell's mean is averaged with its mirror's.
    """

    model: Model
    candidate: Candidate | None = None
    warp: PowerTransform | None = None
    symmetric: bool = False
    with_sites: bool = False

    def refit(self, sample: Sample) -> "Member":
        return replace(self, model=cast("Learner", self.model).refit(on_scale(sample, self.warp)))

    def given(self, sample: Sample) -> "Member":
        return replace(self, model=cast("RowWise", self.model).given(on_scale(sample, self.warp)))

    def moments(self, rows: Integers, columns: Integers, *, spread: bool = True) -> Moments:
        """Under a warp the mean is that of a measurement, which lies above the median."""
        mean, noise = self.model.mean(rows, columns), np.asarray(self.model.noise)
        if self.symmetric:
            mean = (mean + self.model.mean(columns.T, rows.T).T) / 2
        if self.warp is None:
            return Moments(mean, self.model.variance(rows, columns) if spread else NOT_ASKED, noise)
        variance = self.model.variance(rows, columns)
        mean, total = self.warp.moments(columns, mean, variance + noise)
        stretch = total / (variance + noise + TINY)
        return Moments(mean, variance * stretch, noise * stretch)

    def contrast(self, u: Floats, v: Floats) -> tuple[float, float]:
        """Under a warp only the variance holds: by the delta method, with slopes as row times column."""
        if self.warp is not None:
            u, v = self._linearised(self.warp, u, v)
        if not self.symmetric:
            return self.model.contrast(u, v)
        (first, variance), (second, mirrored) = self.model.contrast(u, v), self.model.contrast(v, u)
        return (first + second) / 2, (variance + mirrored) / 2 + (first - second) ** 2 / 4

    def _linearised(self, warp: PowerTransform, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        lines = [np.flatnonzero(weights) for weights in (u, v)]
        if not all(map(len, lines)):
            return u, v

        def slopes(rows: Integers, columns: Integers) -> Floats:
            rows, columns = np.ix_(rows, columns)
            return warp.slopes(columns, self.model.mean(rows, columns))

        some = [used[:: len(used) // _MOST_LINES + 1] for used in lines]
        by_row, by_column = slopes(lines[0], some[1]).mean(axis=1), slopes(some[0], lines[1]).mean(axis=0)
        u, v = u.copy(), v.copy()
        u[lines[0]] *= by_row
        v[lines[1]] *= by_column / (by_column.mean() + TINY)
        return u, v

    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
        """A measurement of every cell."""
        drawn = self.model.draw(rng)
        if not (self.candidate and self.candidate.row_wise):
            drawn = drawn + rng.normal(0, np.sqrt(self.model.noise), shape)
        if self.symmetric:
            drawn = np.triu(drawn) + np.triu(drawn, 1).T
        return drawn if self.warp is None else self.warp.backward(np.arange(shape[1]), drawn)


def on_scale(sample: Sample, warp: PowerTransform | None) -> Sample:
    return sample if warp is None else sample.warped(warp)
