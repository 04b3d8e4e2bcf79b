"""The observed cells that a model learns from, in working units."""

from dataclasses import dataclass, replace

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.coding import Measurements, dense
from subspan.data.times.ordering import Arrangement
from subspan.data.transforms import PowerTransform

# A matrix is symmetric if this many pairs of mirrored cells agree, and at most this share of them differ.
_FEWEST_MIRRORS, _STRAY_MIRRORS = 10, 0.02
_ROUNDING, _MIRROR_SLACK = 1e-10, 1e-6  # These are the rounding errors of double and of single precision.
_NEAR_ZERO = 5  # The data's zero is used as the origin if it is within this many standard deviations.


@dataclass(frozen=True)
class Sample:
    """Distinct cells in row-major order. Each has the mean of its measurements, and their number of repeats.

    Attributes:
        scatter: The sum of squares of the repeated measurements about their cells' means, which is all noise.
        extra: The degrees of freedom of `scatter`.
        origin: The constant whose removal most likely leaves a low-rank matrix.
        symmetric: Whether the matrix is its own transpose. Each cell's mirror is then in the sample too.
        axes: What is known about the rows and the columns, such as their times. None if nothing is.
        fields: For a table, the input column that each variable comes from. None for a matrix.
        discrete: Which variables hold levels or their indicators. None if the columns have no kinds.
        exchangeable: Whether the order of the rows is known not to matter, as with patients.
        row_wise: Whether only models that treat each row independently are tried.
        is_transformed: Whether a power transform has been applied to the values.
        suggested_transform: A transform that brings the values nearer to normal, for a model that applies it
            only to a part of itself.
    """

    rows: Integers
    columns: Integers
    values: Floats
    repeats: Floats
    shape: tuple[int, int]
    scatter: float
    extra: float
    origin: float
    symmetric: bool = False
    axes: tuple[Arrangement, Arrangement] | None = None
    fields: Integers | None = None
    discrete: Booleans | None = None
    exchangeable: bool = False
    row_wise: bool = False
    is_transformed: bool = False
    suggested_transform: PowerTransform | None = None

    @classmethod
    def of(
        cls, rows: Integers, columns: Integers, values: Floats, shape: tuple[int, int], zero: float
    ) -> "Sample":
        """Merge repeated measurements into a sample. `zero` is the data's own zero in working units."""
        cells, scatter, extra, weights = rows * shape[1] + columns, 0.0, 0.0, np.ones(len(values))
        if (cells[1:] <= cells[:-1]).any():
            cells, places, repeats = np.unique(cells, return_inverse=True, return_counts=True)
            means = np.bincount(places, values) / repeats
            scatter = float(np.square(values - means[places]).sum())
            # A row that was merely listed twice is no evidence that there is no noise.
            extra = float(len(values) - len(cells)) if scatter > _ROUNDING**2 else 0.0
            weights = repeats.astype(float) if extra else np.ones(len(cells))
            (rows, columns), values = np.divmod(cells, shape[1]), means
        return cls(rows, columns, values, weights, shape, scatter, extra, _origin(zero))

    def __len__(self) -> int:
        return len(self.values)

    def where(self, keep: Booleans) -> "Sample":
        return replace(
            self,
            rows=self.rows[keep],
            columns=self.columns[keep],
            values=self.values[keep],
            repeats=self.repeats[keep],
        )

    def transformed(self, transform: PowerTransform) -> "Sample":
        zero = 0.0 if self.is_table else float(transform.forward(np.zeros(1, int), transform.origins[:1])[0])
        values = transform.forward(self.columns, self.values)
        return replace(self, values=values, origin=_origin(zero), is_transformed=True)

    def dense(self) -> Floats:
        """Return the matrix, with NaN in its gaps."""
        return dense(Measurements(self.rows, self.columns, self.values), self.shape)

    @property
    def is_table(self) -> bool:
        """Whether the variables were standardised separately, so that their order means nothing."""
        return self.fields is not None

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def density(self) -> float:
        return len(self) / self.size

    def positions(self, side: int) -> Integers:
        return self.columns if side else self.rows

    def mirrored(self) -> "Sample":
        """Add the mirror image of each cell, if the cells observed on both sides of the diagonal agree."""
        if (size := self.shape[0]) != self.shape[1]:
            return self
        cells, mirrors = self.rows * size + self.columns, self.columns * size + self.rows
        places = np.minimum(np.searchsorted(cells, mirrors), len(cells) - 1)
        paired = (cells[places] == mirrors) & (self.rows != self.columns)
        own, opposite = self.values[paired], self.values[places[paired]]
        # Ties in coarse or mostly zero data agree by luck, so the evidence must be varied.
        is_varied = len(own) and len(own) - np.unique(own, return_counts=True)[1].max() >= 2 * _FEWEST_MIRRORS
        if not is_varied or np.mean(np.abs(own - opposite) > _MIRROR_SLACK) > _STRAY_MIRRORS:
            return self
        cells, first = np.unique(np.concatenate([cells, mirrors]), return_index=True)
        values, repeats = (np.tile(array, 2)[first] for array in (self.values, self.repeats))
        return replace(
            self, rows=cells // size, columns=cells % size, values=values, repeats=repeats, symmetric=True
        )


def _origin(zero: float) -> float:
    """Choose the origin. Sites do not centre their matrices, so it is zero unless that is far away."""
    return zero if abs(zero) < _NEAR_ZERO else 0.0
