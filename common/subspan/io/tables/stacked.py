"""Imputations as one stacked table, which R's `mice::as.mids` and Stata's `mi import flong` read.

The original data comes first, as imputation 0. Each imputation follows, with its rows in the same order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subspan.arrays import Floats
from subspan.data.annotations import Censored
from subspan.data.blocks import Block, Completed
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.io.formats.base import origin_of
from subspan.io.tables.sheet import Sheet, wide_sheet
from subspan.settings import Stacking

_INDEX_NAMES: dict[Stacking, list[str]] = {"mice": [".imp", ".id"], "stata": ["_mj", "_mi"]}
"""The columns that number the imputation and the row. Stata's are also those of `mi import ice`."""


@dataclass(frozen=True)
class _Values:
    """One data set of the stack. It has no intervals, so its imputed values keep six significant digits."""

    observations: Observations
    values: Floats

    def blocks(self, level: float | None = None) -> Iterator[Block]:
        yield Block(0, self.values)


def check_stacking(observations: Observations, stacking: Stacking) -> None:
    """Refuse an unknown layout, and a table that is already stacked."""
    if stacking not in _INDEX_NAMES:
        raise InputError(f"Imputations are stacked for 'mice' or for 'stata', and not for {stacking!r}.")
    names = {*observations.annotations.field_names, *(observations.labels("columns") or ())}
    if taken := names.intersection(_INDEX_NAMES[stacking]):
        raise InputError(f"The stacked file needs the name {min(taken)!r}. Rename that column in the data.")


def stacked_lines(imputations: Sequence[Completed], stacking: Stacking) -> Iterator[list[Any]]:
    """Yield a header, and then a line for each row of the original and of each imputation."""
    check_stacking(imputations[0].observations, stacking)
    observations = _without_censoring(imputations[0].observations)
    data_sets = [_original(observations)]
    data_sets += [np.concatenate([block.filled for block in each.blocks()]) for each in imputations]
    for number, values in enumerate(data_sets):
        sheet = _plain_sheet(_Values(observations, values))
        names, lines = sheet.names_and_body()
        if number == 0:
            names += [""] * (sheet.shape[1] - len(names))
            yield _INDEX_NAMES[stacking] + [name or f"v{place}" for place, name in enumerate(names, 1)]
        yield from ([number, row, *line] for row, line in enumerate(lines, 1))


def _without_censoring(observations: Observations) -> Observations:
    """Treat a cell such as "<0.5" as a gap. Both programs need a number there, which each imputation has."""
    return Observations(
        observations.rows,
        observations.columns,
        observations.values,
        shape=observations.shape,
        row_labels=observations.row_labels,
        column_labels=observations.column_labels,
        origin=observations.origin,
        annotations=replace(observations.annotations, censored=Censored.none()),
    )


def _original(observations: Observations) -> Floats:
    """Return the matrix with NaN in its gaps. A cell that was measured more than once has its mean."""
    (height, width), cells = observations.shape, observations.rows * observations.shape[1]
    cells = cells + observations.columns
    sums, counts = (np.bincount(cells, weights, height * width) for weights in (observations.values, None))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).reshape(height, width)


def _plain_sheet(result: Completed) -> Sheet:
    """Lay out one line for each row, with the columns that the input carried along."""
    layout = origin_of(result.observations).layout
    sheet = layout.sheet(result, verbatim=False) if layout else None
    return wide_sheet(result) if sheet is None or sheet.long else sheet
