"""Plots a matrix whose cells share one unit, as heat maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from subspan.arrays import Floats, Integers
from subspan.data.blocks import Completed
from subspan.data.observations import Observations
from subspan.presentation.canvas import evenly, excerpt, new_figure, restyle, short

# A picture has no room for more rows or columns than this, so a larger matrix is shown by an even sample.
_MAX_SIZE = 1000


def matrix_figure(result: Completed, level: float) -> Figure:
    """Plot the observed cells, the completed matrix and the half-width of its intervals."""
    rows, columns = map(_shown, result.observations.shape)
    part = excerpt(result, rows, columns, level)
    uncertainty: dict[str, Floats] = {f"Uncertainty (± at {100 * level:g}%)": (part.upper - part.lower) / 2}
    return _draw([{"Observed": part.observed, "Completed": part.filled}, uncertainty], result.observations)


def heat_maps(panels: Mapping[str, Floats], like: Observations) -> Figure:
    """Plot titled matrices with the shape of `like` side by side, on one colour scale. NaN is blank."""
    cells = np.ix_(*map(_shown, like.shape))
    return _draw([{title: np.asarray(values, float)[cells] for title, values in panels.items()}], like)


def _shown(size: int) -> Integers:
    return evenly(size, _MAX_SIZE)


def _draw(groups: list[dict[str, Floats]], like: Observations) -> Figure:
    """Draw the panels in a row, with one colour scale for each group."""
    count = sum(map(len, groups))
    height = float(np.clip(3.3 * like.shape[0] / like.shape[1], 1.5, 6)) + 0.8 if like.grid else 4.6
    figure = new_figure(3.6 * count + 1.6, height)
    free = list(figure.subplots(1, count, sharey=True, squeeze=False)[0])
    _label(free[0].yaxis, like.labels("rows"), like.shape[0], 12)
    palettes = ("gray" if like.grid else "viridis", "magma")
    for panels, palette in zip(groups, palettes, strict=False):
        plots, free = free[: len(panels)], free[len(panels) :]
        low, high = _scale(panels)
        colours = colormaps[palette].with_extremes(bad="#b9cfe8" if like.grid else "#ececec")
        for plot, (title, values) in zip(plots, panels.items(), strict=True):
            aspect = (
                like.shape[0] / like.shape[1] * values.shape[1] / values.shape[0] if like.grid else "auto"
            )
            image = plot.imshow(values, colours, vmin=low, vmax=high, aspect=aspect, interpolation="nearest")
            plot.set_title(title, fontsize=11, parse_math=False)
            restyle(plot)
            _label(plot.xaxis, like.labels("columns"), like.shape[1], 6)
        restyle(figure.colorbar(image, ax=plots, aspect=30, pad=0.03 / len(plots)).ax)
    return figure


def _scale(panels: dict[str, Floats]) -> tuple[float, float]:
    """Choose colour limits that a few outliers cannot stretch."""
    values = np.concatenate([panel[np.isfinite(panel)] for panel in panels.values()])
    low, high = np.quantile(values, [0.005, 0.995]) if values.size else (0, 1)
    return float(low), float(high)


def _label(axis: Any, labels: tuple[str, ...] | None, size: int, limit: int) -> None:
    shown = _shown(size)
    ticks = np.arange(0, len(shown), 1 if size <= 2 * limit and labels else -(-len(shown) // limit))
    texts = [short(labels[at]) if labels else str(at) for at in shown[ticks]]
    is_crowded = axis.axis_name == "x" and len(texts) * max(map(len, texts)) > 36
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_ticks(ticks, texts, parse_math=False, **slant)
