"""Plots a table with one panel for each column, which compares the fills with the observed values."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from subspan.arrays import Floats
from subspan.data.blocks import Completed
from subspan.data.labels import label_text
from subspan.presentation.canvas import (
    FILLED,
    OBSERVED,
    column_name,
    columns_to_show,
    evenly,
    excerpt,
    new_figure,
    restyle,
    short,
)

_MOST_COLUMNS, _ACROSS = 24, 4  # The figure has up to 24 panels, in rows of four.
_MOST_ROWS = 20_000  # A larger sample would not change a histogram.
_MOST_FILLS, _MOST_LEVELS, _MOST_BINS = 20, 8, 30  # These fit in one panel.
_ROUNDING = 1e-12  # A range narrower than this share of its values cannot be cut into bins.
_PALE = 0.4  # The opacity of the observed values, which lie behind the fills.


def table_figure(result: Completed, level: float) -> Figure:
    """Plot each column with gaps, as a histogram with the fills on it or as its levels' shares."""
    observations = result.observations
    height, width = observations.shape
    columns = columns_to_show(observations, _MOST_COLUMNS)
    rows = np.random.default_rng(0).choice(height, min(height, _MOST_ROWS), replace=False)
    part = excerpt(result, rows, columns, level)
    counts = np.bincount(observations.columns, minlength=width)
    across = min(len(columns), _ACROSS)
    down = -(-len(columns) // across)
    figure = new_figure(max(2.9 * across, 7), 2.1 * down + 0.5)
    for place, (column, observed, fills) in enumerate(
        zip(columns, part.observed.T, part.fills.T, strict=True)
    ):
        plot, was_filled = figure.add_subplot(down, across, place + 1), np.isfinite(fills)
        observed, fills = observed[np.isfinite(observed)], fills[was_filled]
        if not len(observed) + len(fills):
            plot.set_axis_off()
        elif column in observations.annotations.levels:
            _shares(
                plot, observed, fills, list(map(label_text, observations.annotations.levels[column].names))
            )
        elif len(observed) and np.isin(np.concatenate([observed, fills]), (0, 1)).all():
            _shares(plot, observed, fills, ["0", "1"])
        else:
            _values(plot, observed, fills, part.lower[was_filled, place], part.upper[was_filled, place])
        filled = len(fills) if len(rows) == height else max(height - counts[column], 0) * bool(len(fills))
        title = f"{short(column_name(observations, column))}: {filled:,} filled"
        plot.set_title(title, fontsize=10, loc="left", parse_math=False)
    keys = {
        "observed": Patch(color=OBSERVED, alpha=_PALE, linewidth=0),
        f"filled, with {100 * level:g}% intervals": Line2D([], [], color=FILLED, marker="o", markersize=4),
    }
    if len(columns) < (with_gaps := np.count_nonzero(counts < height)):
        keys[f"The {len(columns)} with the most gaps, of {with_gaps} columns"] = Patch(visible=False)
    figure.legend(keys.values(), keys, loc="outside upper left", ncols=3, frameon=False, fontsize=9)
    return figure


def _values(plot: Any, observed: Floats, fills: Floats, lower: Floats, upper: Floats) -> None:
    """Draw a histogram, with an even sample of the fills and their intervals stacked from lowest up."""
    if len(observed):
        # A few outliers must not squeeze the rest into one bar.
        low, high = np.quantile(observed, [0.005, 0.995], method="nearest")
        slack = 0 if high - low > _ROUNDING * abs(high) else (abs(float(high)) or 1) / 2
        bins = min(_MOST_BINS, 5 + int(np.sqrt(len(observed))))
        counts, edges = np.histogram(observed, bins, (low - slack, high + slack))
        plot.stairs(counts / counts.max(), edges, fill=True, color=OBSERVED, alpha=_PALE, linewidth=0)
    shown = np.argsort(fills)[evenly(len(fills), _MOST_FILLS)]
    heights = (np.arange(len(shown)) + 0.5) / max(len(shown), 1)
    plot.hlines(heights, lower[shown], upper[shown], color=FILLED, alpha=0.55, linewidth=0.8)
    plot.plot(fills[shown], heights, "o", color=FILLED, markersize=2.5)
    plot.set(yticks=[], ylim=(0, 1.03))
    plot.xaxis.set_major_locator(MaxNLocator(5))
    restyle(plot, "bottom")


def _shares(plot: Any, observed: Floats, fills: Floats, names: list[str]) -> None:
    """Draw the commonest levels' shares of the observed cells and of the fills."""
    seen, filled = (np.bincount(codes.astype(int), minlength=len(names)) for codes in (observed, fills))
    shown = np.sort(np.argsort(-seen - filled, kind="stable")[:_MOST_LEVELS])
    places = np.arange(len(shown))
    plot.barh(places - 0.19, seen[shown] / max(len(observed), 1), 0.38, color=OBSERVED, alpha=_PALE)
    plot.barh(places + 0.19, filled[shown] / max(len(fills), 1), 0.38, color=FILLED)
    plot.set_yticks(places, [short(names[level], 12) for level in shown], parse_math=False)
    plot.invert_yaxis()
    plot.xaxis.set(
        major_locator=MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]), major_formatter=PercentFormatter(1)
    )
    restyle(plot, "bottom")
