"""Predictions that replace the ensemble's in some cells: forecasts, and the long gap of a new station."""

from dataclasses import dataclass

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.estimation.ensemble.calibration import Calibration
from subspan.estimation.ensemble.mixture import IntervalKind, Mixture
from subspan.estimation.models.base import CellMoments


@dataclass(frozen=True)
class Overlay:
    """The predictive distribution of a block of rows, in working units.

    Attributes:
        places: For each row of the matrix, its row in the block, or -1. Later rows are not in the block.
        means: An array of shape (rows of the block, variables), with NaN where the ensemble's answer stands.
        variances: The variances of a measurement, which `calibration` turns into intervals.
        persistence: The correlation between each cell's error and that of the cell above it.
    """

    places: Integers
    means: Floats
    variances: Floats
    persistence: Floats
    calibration: Calibration

    def covers(self, rows: Integers, columns: Integers) -> Booleans:
        places = self._places(rows)
        return np.asarray((places >= 0) & ~np.isnan(self.means[places, columns]))

    def _places(self, rows: Integers) -> Integers:
        return np.where(rows < len(self.places), self.places.take(rows, mode="clip"), -1)

    def applied(self, rows: Integers, columns: Integers, moments: CellMoments) -> CellMoments:
        """Replace the moments of the cells that are covered."""
        if not (inside := self.covers(rows, columns)).any():
            return moments
        own = CellMoments(*(part[self._places(rows), columns] for part in (self.means, self.variances)))
        return CellMoments(*(np.where(inside, *pair) for pair in zip(own, moments, strict=True)))

    def deviation(self, u: Floats, v: Floats) -> float:
        """Return the standard deviation of the covered cells' part of u' Θ v. Columns' errors add up."""
        rows, deviations = np.flatnonzero(self.places >= 0), self._deviations()
        weights = np.zeros(self.means.shape)
        weights[self.places[rows]] = np.outer(u[rows], v)
        weights *= deviations
        carried, variances = np.zeros(len(v)), np.zeros(len(v))
        for weight, kept in zip(weights, self.persistence, strict=True):
            variances += weight**2 + 2 * weight * kept * carried
            carried = kept * carried + weight
        return float(np.sqrt(np.maximum(variances, 0)).sum())

    def draw_into(self, drawn: Floats, rng: np.random.Generator) -> None:
        """Replace the covered cells of a drawn matrix. Errors persist down each column."""
        errors, rows = rng.standard_normal(self.means.shape), np.flatnonzero(self.places >= 0)
        for place, kept in enumerate(self.persistence[1:], 1):
            errors[place] = kept * errors[place - 1] + np.sqrt(1 - kept**2) * errors[place]
        own = (self.means + self._deviations() * errors)[self.places[rows]]
        drawn[rows] = np.where(np.isnan(own), drawn[rows], own)

    def _deviations(self) -> Floats:
        """Return the standard deviations of the normal distributions that have the same 95% intervals."""
        moments, columns = CellMoments(self.means, self.variances), np.arange(self.means.shape[1])
        return np.nan_to_num(self.calibration.observation_margin(0.95, moments, columns) / 1.96)


@dataclass(frozen=True)
class OverlaidMixture:
    """Answers as `base` does, except in the overlays' cells. Those may lie in rows after the base's last."""

    base: Mixture
    overlays: tuple[Overlay, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return max(len(overlay.places) for overlay in self.overlays), self.base.shape[1]

    def moments(self, rows: Integers, columns: Integers, *, spread: bool = True) -> CellMoments:
        moments = self.base.moments(self._within(rows), columns, spread=spread)
        for overlay in self.overlays:
            moments = overlay.applied(rows, columns, moments)
        return moments

    def margins(
        self, rows: Integers, columns: Integers, moments: CellMoments, level: float, kind: IntervalKind
    ) -> Floats:
        """Return half the width of each interval. An overlay does not tell a true entry from a reading."""
        margins = self.base.margins(self._within(rows), columns, moments, level, kind)
        for overlay in self.overlays:
            own = overlay.calibration.observation_margin(level, moments, columns)
            margins = np.where(overlay.covers(rows, columns), own, margins)
        return margins

    def contrast(self, u: Floats, v: Floats) -> tuple[float, float]:
        """Return the mean and variance of u' Θ v. The overlays' errors are independent of the base's."""
        rows, columns = np.flatnonzero(u)[:, None], np.arange(len(v))
        mean = float(u[rows[:, 0]] @ self.moments(rows, columns, spread=False).mean @ v)
        variance, rest = sum(overlay.deviation(u, v) ** 2 for overlay in self.overlays), u.copy()
        for overlay in self.overlays:
            rest[rows[overlay.covers(rows, np.flatnonzero(v)).all(axis=1), 0]] = 0
        return mean, variance + (self.base.contrast(rest[: self.base.shape[0]], v)[1] if rest.any() else 0)

    def draw(self, rng: np.random.Generator) -> Floats:
        drawn = np.zeros(self.shape)
        drawn[: self.base.shape[0]] = self.base.draw(rng)
        for overlay in self.overlays:
            overlay.draw_into(drawn, rng)
        return drawn

    def _within(self, rows: Integers) -> Integers:
        return np.minimum(rows, self.base.shape[0] - 1)
