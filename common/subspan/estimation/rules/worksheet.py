"""The rows that rules work on, with what is known so far about each cell."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.annotations import Censored, Levels
from subspan.data.blocks import shortened
from subspan.data.column_types import ColumnCells
from subspan.data.observations import Observations
from subspan.estimation.rules.support import Support
from subspan.expressions.evaluation import CodedColumn

UNDECIDED = -1
_STRICTLY = 1e-6  # A censored value is at least this far beyond its limit, relative to the limit.


@dataclass(frozen=True)
class ObservedRows:
    """Some rows of the input, coded as the matrix is.

    Attributes:
        values: An array of shape (rows, columns), with NaN in the gaps.
        censored: Their cells such as "<0.5", which are NaN in `values`.
        levels: The levels of each coded column, by its position.
        carried: The columns outside the matrix that a declared rule names.
        units: The number of each row's unit, such as its patient, if a rule needs it.
    """

    values: Floats
    censored: Censored = field(default_factory=Censored.none)
    levels: Mapping[int, Levels] = field(default_factory=dict)
    carried: Mapping[str, CodedColumn] = field(default_factory=dict)
    units: Integers | None = None

    @classmethod
    def of(
        cls,
        observations: Observations,
        rows: Integers,
        values: Floats,
        carried: Mapping[str, CodedColumn],
        units: Integers | None = None,
    ) -> "ObservedRows":
        """Describe the sorted `rows`, which hold `values`. `carried` and `units` cover the whole input."""
        censored = censored_in_rows(observations, rows)
        own = {name: column._replace(codes=column.codes[rows]) for name, column in carried.items()}
        return cls(
            values, censored, observations.annotations.levels, own, None if units is None else units[rows]
        )


def censored_in_rows(observations: Observations, rows: Integers) -> Censored:
    """Return the censored cells of these sorted rows, which are renumbered from 0."""
    censored = observations.annotations.censored
    if not len(censored.rows):
        return censored
    inside = censored.where(np.isin(censored.rows, rows))
    return inside._replace(rows=np.searchsorted(rows, inside.rows))


def carried_columns(observations: Observations, names: Collection[str]) -> dict[str, CodedColumn]:
    """Code the carried columns with these names. One that the input lacks is unknown in every row."""
    height = observations.shape[0]
    found = {name: CodedColumn(np.full(height, np.nan), ()) for name in names}
    for name, _, cells in observations.annotations.carried:
        if name in names and cells is not None and len(cells) == height:
            coded = ColumnCells.of(cells.tolist())
            found[name] = CodedColumn(np.where(coded.codes < 0, np.nan, coded.codes), coded.spellings)
    return found


class Worksheet:
    """Rules settle the gaps of a worksheet one after another. All arrays have the shape (rows, columns).

    Attributes:
        is_observed: Which cells hold an observed value. `is_answered` includes the censored ones too.
        known: The observed and the settled values. It is NaN in a cell that is still free, or is blank.
        values: The same, with the models' proposal in every other cell.
        lower: No value of the cell can be below this; likewise `upper`.
        slack: How far a value that was deduced from rounded numbers may be from the true one.
        blank: Which cells do not apply.
        decided_by: The number of the rule that last decided each cell, or `UNDECIDED`.
        rule: The number of the rule that is at work, to which changes are credited.
        changed: The columns about which something was learnt, since this set was last cleared.
        rng: The source of randomness if this is an imputation, and otherwise None.
    """

    def __init__(
        self,
        rows: ObservedRows,
        supports: Mapping[int, Support],
        bounds: tuple[Floats, Floats],
        proposals: Floats | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        self.rows, self.supports, self.bounds, self.rng = rows, supports, bounds, rng
        self.known = np.array(rows.values, order="F")
        self.is_observed = ~np.isnan(self.known)
        self.values = self.known.copy(order="F")
        if proposals is not None:
            np.copyto(self.values, proposals, where=~self.is_observed)
        self.lower, self.upper = np.empty_like(self.known), np.empty_like(self.known)
        self.lower[:], self.upper[:] = bounds
        for column, support in supports.items():
            self.lower[:, column], self.upper[:, column] = support.lower, support.upper
        self.slack, self.blank = np.zeros_like(self.known), np.zeros_like(self.is_observed)
        self.decided_by = np.full_like(self.known, UNDECIDED, np.int32)
        self.rule, self.changed = UNDECIDED, set[int]()
        self.is_answered, censored = self.is_observed.copy(order="F"), rows.censored
        self.is_answered[censored.rows, censored.columns] = True
        for column in np.unique(censored.columns).tolist():
            own, limits = (
                censored.where(censored.columns == column),
                np.tile([[-np.inf], [np.inf]], len(self)),
            )
            margins = _STRICTLY * np.where(own.limits, np.abs(own.limits), 1)
            limits[own.below.astype(int), own.rows] = shortened(
                own.limits + np.where(own.below, -margins, margins)
            )
            self.narrow(column, *limits)

    def __len__(self) -> int:
        return len(self.known)

    def free(self, column: int) -> Booleans:
        """Mark the rows in which this column still needs a value."""
        return np.asarray(np.isnan(self.known[:, column]) & ~self.blank[:, column])

    def limit(self, column: int, side: Literal["lower", "upper"]) -> Floats:
        """Return the least or the greatest value that each cell of a column can end up with."""
        limits = (self.lower if side == "lower" else self.upper)[:, column]
        limits = np.where(self.blank[:, column], -np.inf if side == "lower" else np.inf, limits)
        return np.where(np.isnan(self.known[:, column]), limits, self.known[:, column])

    def fix(self, column: int, where: Booleans, values: Floats | float, slack: Floats | float = 0.0) -> None:
        """Settle the free cells among `where`. A NaN in `values` settles nothing."""
        if (where := where & self.free(column) & np.isfinite(values)).any():
            for target, source in ((self.known, values), (self.values, values), (self.slack, slack)):
                np.copyto(target[:, column], source, where=where)
            self._credit(column, where)

    def narrow(self, column: int, lower: Floats | float = -np.inf, upper: Floats | float = np.inf) -> None:
        """Tighten the limits of a column's free cells, but never beyond the limits that they already have."""
        low, high, is_free = self.lower[:, column], self.upper[:, column], self.free(column)
        if not (where := is_free & ((lower > low) | (upper < high))).any():
            return
        if support := self.supports.get(column):
            lower, upper = support.snap(lower, "up"), support.snap(upper, "down")
        np.copyto(low, np.fmin(np.fmax(low, lower), high), where=where)
        np.copyto(high, np.fmax(np.fmin(high, upper), low), where=where)
        self._credit(column, where & ((self.values[:, column] < low) | (self.values[:, column] > high)))
        self.changed.add(column)
        self.fix(column, where & (low == high), low)

    def propose(self, column: int, where: Booleans, values: Floats) -> None:
        """Replace the proposals of the free cells among `where`, without settling them."""
        where = where & self.free(column) & np.isfinite(values) & (values != self.values[:, column])
        np.copyto(self.values[:, column], values, where=where)
        self.decided_by[where, column] = self.rule

    def leave_blank(self, column: int, where: Booleans) -> None:
        """Mark the cells among `where` as not applicable, unless they were observed."""
        if (where := where & ~self.is_answered[:, column] & ~self.blank[:, column]).any():
            self.blank[where, column], self.known[where, column] = True, np.nan
            self._credit(column, where)

    def _credit(self, column: int, where: Booleans) -> None:
        self.decided_by[where, column] = self.rule
        self.changed.add(column)
