"""Turn an input's cells into the variables that models take: coded, without outliers, centred and scaled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.coding import Coding, Measurements
from subspan.data.observations import Observations
from subspan.data.outliers import Fences
from subspan.data.transforms import transformed
from subspan.errors import InputError
from subspan.settings import Column, Settings


@dataclass(frozen=True)
class Scaling:
    """A centre and a scale for each column, which are either its own or those of the whole matrix."""

    centres: Floats
    scales: Floats

    @classmethod
    def of(cls, columns: Integers, values: Floats, width: int, *, by_column: bool) -> "Scaling":
        centre = float(values.mean())
        spread = float(np.abs(values - centre).max())
        # If all values are equal, their size is the only hint of how far other values may be from them.
        scale = spread * float(((values - centre) / spread).std()) if np.ptp(values) else abs(centre) or 1.0
        if not by_column:
            return cls(np.full(width, centre), np.full(width, scale))
        counts = np.bincount(columns, minlength=width)
        centres = np.where(counts > 0, np.bincount(columns, values, width) / np.maximum(counts, 1), centre)
        squares = np.bincount(columns, (values - centres[columns]) ** 2, width)
        scales = np.sqrt(squares / np.maximum(counts - 1, 1))
        flat = scales <= 1e-12 * np.abs(centres)
        guess = np.where(counts > 0, np.abs(centres) / np.maximum(counts, 1), scale)
        return cls(centres, np.where(flat, np.where(guess > 0, guess, 1), scales))

    def apply(self, columns: Integers, values: Floats) -> Floats:
        return (values - self.centres[columns]) / self.scales[columns]


def transformed_cells(observations: Observations, settings: Settings, coding: Coding | None) -> Measurements:
    """Apply the study's transform to the cells of continuous columns."""
    exempt = None if coding is None or settings.transform == "none" else ~_is_continuous(coding)
    return Measurements(observations.rows, observations.columns, transformed(observations, settings, exempt))


def _is_continuous(coding: Coding) -> Booleans:
    return np.array([column.kind == "continuous" for column in coding.columns])


@dataclass(frozen=True)
class Variables:
    """The fitted map from cells to *working units*, in which the mean is 0 and the variance is 1.

    That holds for each variable of a table, or for a matrix as a whole.

    Attributes:
        coding: None for a plain matrix, whose columns are its variables.
        fences: The outlier limits of the input's columns. None if outliers are found in another way.
        shares: For a binary variable or an indicator, how often it is 1.
        outer_fences: If given, a value between the fences and these is moved to the fence, and not dropped.
    """

    coding: Coding | None
    scaling: Scaling
    fences: Fences | None
    is_table: bool
    shares: Floats
    outer_fences: Fences | None = None

    @classmethod
    def of(
        cls,
        cells: Measurements,
        width: int,
        coding: Coding | None,
        settings: Settings,
        *,
        is_table: bool,
        fenced: bool,
    ) -> "Variables":
        fences = None
        if fenced:
            judged = np.ones(width, bool) if coding is None else _is_continuous(coding)
            fences = Fences.of(cells.columns, cells.values, judged)
        _, columns, values = _coded(cells, coding, fences)
        scaling = Scaling.of(columns, values, len(coding.fields) if coding else width, by_column=is_table)
        if coding is None:
            return cls(None, scaling, fences, is_table, np.empty(0))
        # Half an event is added, as in Jeffreys's prior, so that an event never seen is rare but possible.
        counts = np.bincount(columns, minlength=len(coding.fields))
        shares = (np.bincount(columns, values, len(counts)) + 0.5) / (counts + 1)
        if is_table:
            is_event = coding.of_kind("binary", "category")
            scaling.scales[is_event] = np.sqrt(shares[is_event] * (1 - shares[is_event]))
            for variable in np.flatnonzero((counts == 0) & ~is_event):
                declared = coding.columns[coding.fields[variable]].declared
                scaling.centres[variable], scaling.scales[variable] = _declared_units(declared, settings)
        return cls(coding, scaling, fences, is_table, shares)

    @property
    def width(self) -> int:
        return len(self.scaling.centres)

    @property
    def zeros(self) -> Floats:
        """The data's own zero, in working units."""
        return -self.scaling.centres / self.scaling.scales

    @cached_property
    def continuous(self) -> Booleans:
        return self.coding.of_kind("continuous") if self.coding else np.ones(self.width, bool)

    def expand(self, columns: Integers) -> tuple[Integers, Integers]:
        """List the variables of these columns in turn, with the index in `columns` that each comes from."""
        return self.coding.expand(columns) if self.coding else (columns, np.arange(len(columns)))

    def working(self, cells: Measurements) -> Measurements:
        """Convert cells to variables in working units, dropping any that lie beyond the fences."""
        if self.fences is not None and self.outer_fences is not None:
            held = np.clip(cells.values, self.fences.lower[cells.columns], self.fences.upper[cells.columns])
            is_error = self.outer_fences.outside(cells.columns, cells.values)
            cells = cells._replace(values=np.where(is_error, cells.values, held))
        rows, columns, values = _coded(cells, self.coding, self.fences)
        return Measurements(rows, columns, self.scaling.apply(columns, values))


def _coded(cells: Measurements, coding: Coding | None, fences: Fences | None) -> Measurements:
    if fences is not None and (outside := fences.outside(cells.columns, cells.values)).any():
        cells = cells.where(~outside)
    return coding.encode(cells) if coding else cells


def _declared_units(declared: Column, settings: Settings) -> tuple[float, float]:
    """Return the declared mean and standard deviation, converted as a lognormal's under a logarithm."""
    mean, deviation = declared.typical or 0.0, declared.spread or 1.0
    if settings.transform == "none" or declared.typical is None:
        return mean, deviation
    if (mean := mean + (settings.transform == "log1p")) <= 0:
        raise InputError(f"A typical value of {declared.typical:g} has no logarithm. Correct the dictionary.")
    variance = float(np.log1p((deviation / mean) ** 2))
    return float(np.log(mean)) - variance / 2, variance**0.5
