"""A few rows of a result as text, each cell with its flag, for the result page."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subspan.arrays import Floats
from subspan.data.blocks import Completed
from subspan.data.flags import Flag, FlagCodes
from subspan.data.labels import label_text
from subspan.presentation.notebook import number_text

_ROWS, _COLUMNS = 10, 40  # The rows fit on a screen, and the columns scroll.
_MEASURED_DIGITS, _FILLED_DIGITS = 10, 4


class Preview(NamedTuple):
    """Some cells of a result.

    Attributes:
        columns: The labels of the columns that are shown.
        rows: For each row, its label and each cell's text and flag.
        counts: The number of cells with each flag, in the whole result.
        has_names: Whether the columns have names. If not, they are numbered from 1.
    """

    columns: list[str]
    rows: list[tuple[str, list[tuple[str, str]]]]
    counts: dict[str, int]
    has_names: bool


def preview(result: Completed, flags: FlagCodes) -> Preview:
    """Show the first rows that have a filled or flagged cell. Up to half of them are chosen for a flag."""
    observations = result.observations
    marked = flags != Flag.OBSERVED
    columns = _first(_COLUMNS, marked.any(axis=0))
    marked, shown = marked[:, columns], flags[:, columns]
    flagged = np.flatnonzero((marked & (shown != Flag.FILLED)).any(axis=1))[: _ROWS // 2]
    priority = marked.any(axis=1).astype(np.int8)
    priority[flagged] = 2
    rows = _first(_ROWS, priority)
    values: dict[int, Floats] = {}
    for block in result.blocks():
        stop = block.start + len(block.filled)
        values |= {row: block.filled[row - block.start] for row in rows if block.start <= row < stop}
        if stop > rows[-1]:
            break
    censored = observations.annotations.censored
    limits = {
        (censored.rows[k], censored.columns[k]): f"{'<' if censored.below[k] else '>'}{censored.limits[k]:g}"
        for k in np.flatnonzero(np.isin(censored.rows, rows))
    }

    def cell(row: int, column: int) -> tuple[str, str]:
        value, flag = values[row][column], Flag(flags[row, column])
        if np.isnan(value):
            return limits.get((row, column), ""), flag.word
        if levels := observations.annotations.levels.get(column):
            return label_text(levels.names[int(value)]), flag.word
        return number_text(value, _MEASURED_DIGITS if flag == Flag.OBSERVED else _FILLED_DIGITS), flag.word

    row_labels, column_labels = observations.labels("rows"), observations.labels("columns")
    return Preview(
        [column_labels[column] if column_labels else str(column + 1) for column in columns],
        [
            (row_labels[row] if row_labels else str(row + 1), [cell(row, column) for column in columns])
            for row in rows
        ],
        {flag.word: count for flag in Flag if (count := int(np.count_nonzero(flags == flag)))},
        column_labels is not None,
    )


def _first(count: int, priority: NDArray[Any]) -> list[int]:
    """Return the first `count` positions by descending priority, in their original order."""
    return sorted(np.argsort(-priority.astype(np.int8), kind="stable")[:count].tolist())
