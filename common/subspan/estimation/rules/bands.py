"""The rule that a column's levels are bands of a number, as "low" is a birth weight below 2,500 grams."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from subspan.arrays import Booleans, Floats
from subspan.data.labels import label_text, quoted
from subspan.estimation.rules.relation import Relation
from subspan.estimation.rules.worksheet import Worksheet

_MOST_BANDS = 12  # A column with more values is not a grouping of another.
_SCREENED_ROWS = 64  # These rule out nearly every pair of columns, so that the rest need not be read.
# One cut must have this many rows on each side. Columns that correlate at 0.95 would overlap in them.
_FEWEST_ROWS = 30
_BESIDE = 10  # The gap at a cut must be no wider than the span of this many values on either side of it.


@dataclass(frozen=True, kw_only=True)
class Bands(Relation):
    """The column has `codes[k]` where the `source` lies from `lowest[k]` to `highest[k]`. These ascend."""

    kind = "bands"

    source: int
    codes: tuple[float, ...]
    lowest: tuple[float, ...]
    highest: tuple[float, ...]

    @property
    def inputs(self) -> tuple[int, ...]:
        return (self.source,)

    def broken(self, sheet: Worksheet) -> Booleans:
        return np.asarray(
            np.abs(sheet.known[:, self.column] - self._code_of(sheet.known[:, self.source])) > 0
        )

    def deduce(self, sheet: Worksheet) -> None:
        sheet.fix(self.column, sheet.free(self.column), self._code_of(sheet.known[:, self.source]))
        bands = [sheet.known[:, self.column] == code for code in self.codes]
        sheet.narrow(
            self.source, np.select(bands, self.lowest, -np.inf), np.select(bands, self.highest, np.inf)
        )

    def _code_of(self, values: Floats) -> Floats:
        places = np.searchsorted(self.lowest, values, side="right") - 1
        return np.where(np.isnan(values), np.nan, np.array(self.codes)[places])


def find_bands(sheet: Worksheet, sources: Sequence[int], names: Sequence[str]) -> Iterator[Bands]:
    """Discover the columns with a few values that cut one of the `sources` into ranges."""
    matrix, sources = (
        sheet.known,
        [k for k in sources if k not in sheet.supports or not sheet.supports[k].few_values],
    )
    screened = matrix[:: len(matrix) // _SCREENED_ROWS + 1]
    numbers = screened[:, sources]
    for column, support in sheet.supports.items() if sources else ():
        groups = [numbers[screened[:, column] == code] for code in support.few_values]
        if not 2 <= len(groups := [group for group in groups if len(group)]) <= _MOST_BANDS:
            continue
        lowest, highest = (
            np.sort([end.reduce(group) for group in groups], axis=0) for end in (np.fmin, np.fmax)
        )
        for place in np.flatnonzero(~(highest[:-1] >= lowest[1:]).any(axis=0)).tolist():
            if found := _bands(matrix, column, sources[place], names):
                yield found
                break


def _bands(matrix: Floats, column: int, source: int, names: Sequence[str]) -> Bands | None:
    rows = np.flatnonzero(~np.isnan(matrix[:, column] + matrix[:, source]))
    rows = rows[np.argsort(matrix[rows, source])]
    codes, values = matrix[rows, column], matrix[rows, source]
    cuts = np.flatnonzero(np.diff(codes)) + 1
    if len(cuts) + 1 != len(np.unique(codes)) or (values[cuts - 1] == values[cuts]).any():
        return None
    if np.minimum(cuts, len(rows) - cuts).max(initial=0) < _FEWEST_ROWS:
        return None
    # Groups that merely lie far apart have no cut. Nor has a pile of zeros, which is a forced value.
    distinct = np.unique(values)
    for place in np.searchsorted(distinct, values[cuts]).tolist():
        below, above = distinct[:place][-_BESIDE:], distinct[place:][:_BESIDE]
        if above[0] - below[-1] > min(np.ptp(below), np.ptp(above)):
            return None
    edges = ", ".join(map(label_text, values[cuts].tolist()))
    return Bands(
        column=column,
        source=source,
        codes=tuple(codes[[0, *cuts]].tolist()),
        lowest=(-np.inf, *values[cuts].tolist()),
        highest=(*values[cuts - 1].tolist(), np.inf),
        sentence=f"{quoted(names[column])} follows from {quoted(names[source])}, and changes at {edges}.",
    )
