"""What the trees see of a row: its observed cells, and the row model's view of its gaps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.transforms import PowerTransform
from subspan.factorization.normal import Normal


class Features(NamedTuple):
    """Some rows in working units. `filled` has the row model's means in the gaps, and `observed` has NaN.

    Attributes:
        variances: The variance of each gap, and zero in the observed cells.
    """

    filled: Floats
    observed: Floats
    variances: Floats

    def where(self, rows: np.ndarray | slice) -> "Features":
        return Features(*(part[rows] for part in self))

    def matrix(self, variable: int) -> Floats:
        """Lay out the features for predicting a hidden variable: its variance, `filled`, then `observed`."""
        return np.column_stack([self.variances[:, variable], self.filled, self.observed])


@dataclass(frozen=True)
class RowFiller:
    """The row model's distribution, and the transform under which the rows are normal."""

    normal: Normal
    transform: PowerTransform | None

    def forward(self, values: Floats) -> Floats:
        return (
            values if self.transform is None else self.transform.forward(np.arange(values.shape[1]), values)
        )

    def backward(self, normal: Floats) -> Floats:
        return (
            normal if self.transform is None else self.transform.backward(np.arange(normal.shape[1]), normal)
        )

    def moments(self, columns: Integers, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """Convert the moments of normal variables to working units."""
        return (
            (means, variances)
            if self.transform is None
            else self.transform.moments(columns, means, variances)
        )

    def features(self, values: Floats) -> Features:
        rows, gaps = self.normal.condition(self.forward(values)), np.nonzero(np.isnan(values))
        filled, variances, means = values.copy(), rows.variances, rows.deviations + self.normal.mean
        filled[gaps], variances[gaps] = self.moments(gaps[1], means[gaps], variances[gaps])
        return Features(filled, values, variances)

    def without(self, values: Floats, hidden: Booleans) -> Features:
        """Hide some variables first. Otherwise their values would leak in through the other gaps' fills."""
        values = values.copy()
        values[:, hidden] = np.nan
        return self.features(values)
