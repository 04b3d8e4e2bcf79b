"""A target's observations as the models take them."""

from dataclasses import dataclass, replace

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.coding import Measurements, dense
from subspan.data.times.ordering import Arrangement
from subspan.data.transforms import PowerTransform

_FEWEST_MIRRORS, _STRAY_MIRRORS = 10, 0.02  # pairs that must agree, and the share that may be slips
_ROUNDING, _MIRROR_SLACK = 1e-10, 1e-6  # standard deviations: of double precision, and of single
_NEAR_ZERO = 5  # standard deviations


@dataclass(frozen=True)
class Sample:
    """Distinct cells in row-major order, each with the mean of its measurements and their number.

    Attributes:
        scatter: The sum of squares of the repeats about their cells' means: pure noise.
        extra: The degrees of freedom of `scatter`.
        origin: The value that the matrix is most likely low rank about.
        symmetric: Whether the matrix is its own transpose. Each cell's mirror is then in the sample too.
        axes: What is known of the rows and of the columns, such as their times. None if nothing is.
        fields: In a table, the input's column behind each column here: a category has an indicator for each
            level. Columns are then standardised, and their order means nothing. None in a matrix.
        discrete: Which columns hold levels or their indicators. None if none does.
        exchangeable: Whether the rows are known to be in no order that matters, as patients are.
        row_wise: Whether only the models that take each row on its own are tried.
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

    @classmethod
    def of(
        cls, rows: Integers, columns: Integers, values: Floats, shape: tuple[int, int], zero: float
    ) -> "Sample":
        """From centred and scaled measurements, in whose units the data's own zero is `zero`."""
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

    def warped(self, warp: PowerTransform) -> "Sample":
        zero = 0.0 if self.fields is not None else float(warp.forward(np.zeros(1, int), warp.origins[:1])[0])
        return replace(self, values=warp.forward(self.columns, self.values), origin=_origin(zero))

    def dense(self) -> Floats:
        """The matrix, with NaN in its gaps."""
        return dense(Measurements(self.rows, self.columns, self.values), self.shape)

    @property
    def density(self) -> float:
        return len(self) / (self.shape[0] * self.shape[1])

    def lines(self, side: int) -> Integers:
        return self.columns if side else self.rows

    def mirrored(self) -> "Sample":
        """The sample with its mirror image, if all the cells that were seen on both sides agree."""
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
    """The sites describe their matrices about zero. Far from it, their first direction is the constant."""
    return zero if abs(zero) < _NEAR_ZERO else 0.0
