"""A mixture that was learned from some rows answers for any others, so a tall table needs no more memory."""

from dataclasses import dataclass

import numpy as np

from subspan.arrays import Integers
from subspan.data.coding import ByRow
from subspan.estimation.ensemble.mixture import Mixture
from subspan.estimation.target import PreparedTarget


@dataclass(frozen=True)
class OtherRows:
    """`cells` have the target's columns, and are under its transform."""

    target: PreparedTarget
    mixture: Mixture
    cells: ByRow

    def at(self, rows: Integers) -> tuple[Mixture, Integers]:
        """The mixture that answers for these rows, and their places in it."""
        wanted, places = np.unique(rows, return_inverse=True)
        measurements = self.target.variables.working(self.cells.of(wanted))
        return self.mixture.given(self.target.sample_of(measurements, len(wanted))), places.reshape(
            rows.shape
        )
