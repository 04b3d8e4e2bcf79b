"""What all plots share: the figure, its colours, safe labels, and the part of a result that is shown."""

import io
import threading
import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from subspan.arrays import Floats, Integers
from subspan.data.blocks import Completed
from subspan.data.labels import tidy
from subspan.data.observations import Observations

OBSERVED, FILLED = "#5b6b82", "#d95f02"  # These also differ in greyscale, and for colour-blind readers.
_AXIS_COLOUR = "#888888"
# Matplotlib shares its fonts between figures, and they are not safe to use from two threads.
_DRAWING = threading.Lock()


class Picture(Figure):
    """A Matplotlib figure that a notebook shows without `pyplot`."""

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(width: float, height: float) -> Figure:
    """Create a figure with this size in inches."""
    return Picture(figsize=(width, height), dpi=110, layout="constrained")


def png(figure: Figure) -> bytes:
    file = io.BytesIO()
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", metadata={"Software": None})
    return file.getvalue()


def restyle(plot: Any, *spines: str) -> None:
    """Make the ticks small, and hide the frame except for these `spines`."""
    for name, spine in plot.spines.items():
        spine.set(visible=name in spines, color=_AXIS_COLOUR)
    plot.tick_params(labelsize=8, length=2, color=_AXIS_COLOUR)


def short(label: str, limit: int = 20) -> str:
    """Shorten a label to one line. Draw it with `parse_math=False`, or a $ in it would start a formula."""
    text = "".join(letter for letter in tidy(label[:200]) if letter.isprintable())
    return text if len(text) <= limit else text[: limit - 1] + "…"


class ResultExcerpt(NamedTuple):
    """The rows and columns of a result that a plot has room for.

    Attributes:
        filled: Every cell's value, or NaN where the cell was not filled.
        observed: The values of the observed cells, and NaN in the others.
        lower, upper: The bounds of the intervals, or NaN where there are none.
    """

    filled: Floats
    observed: Floats
    lower: Floats
    upper: Floats

    @property
    def fills(self) -> Floats:
        """The values in the gaps, and NaN in the other cells."""
        return np.where(np.isnan(self.observed), self.filled, np.nan)


def excerpt(result: Completed, rows: Integers, columns: Integers, level: float | None) -> ResultExcerpt:
    """Extract these distinct rows and columns, in the given order, reading one block at a time."""
    filled, observed, lower, upper = np.full((4, len(rows), len(columns)), np.nan)
    for block in result.blocks(level):
        end = block.start + len(block.filled)
        within = (rows >= block.start) & (rows < end)
        cells = np.ix_(rows[within] - block.start, columns)
        for part, values in ((filled, block.filled), (lower, block.lower), (upper, block.upper)):
            if values is not None:
                part[within] = values[cells]
        if end > rows.max():
            break
    observations = result.observations
    places = _places(rows, observations.shape[0]), _places(columns, observations.shape[1])
    down, across = places[0][observations.rows], places[1][observations.columns]
    shown = (down >= 0) & (across >= 0)
    observed[down[shown], across[shown]] = filled[down[shown], across[shown]]
    return ResultExcerpt(filled, observed, lower, upper)


def evenly(size: int, limit: int) -> Integers:
    """Choose up to `limit` of `size` positions, at even steps."""
    return np.linspace(0, size - 1, min(size, limit)).round().astype(np.int64)


def columns_to_show(observations: Observations, limit: int, faults: Integers | int = 0) -> Integers:
    """Choose up to `limit` columns: those with the most gaps and `faults`, or else the first ones."""
    height, width = observations.shape
    counts = np.bincount(observations.columns, minlength=width) - faults
    if (counts >= height).all():
        return np.arange(min(width, limit))
    # A column with no observation comes last, since it usually stays empty.
    order = np.argsort(np.where(counts > 0, counts, height - 0.5), kind="stable")
    return np.sort(order[counts[order] < height][:limit])


def column_name(observations: Observations, column: int) -> str:
    labels = observations.labels("columns")
    return labels[column] if labels else f"column {column}"


def _places(chosen: Integers, size: int) -> Integers:
    places = np.full(size, -1, np.int32)
    places[chosen] = np.arange(len(chosen))
    return places
