"""The forest plot of a combined analysis: each site's estimate of a term, above the combined ones."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from subspan.analysis import display
from subspan.analysis.formula import INTERCEPT
from subspan.errors import InputError
from subspan.presentation.canvas import FILLED, OBSERVED, new_figure, restyle, short

if TYPE_CHECKING:
    from subspan.analysis.combine import CombinedAnalysis

_MOST_TERMS = 6
_WIDTH, _LINE, _MARGIN = 9.0, 0.25, 0.85  # in inches; the margin holds a panel's title and axis
_TALLEST = 200  # inches, which is well within Matplotlib's limit on pixels
_LARGEST_SQUARE = 90  # in square points
_LARGEST_LOG = 20  # A ratio beyond e to this power gets no tick.


def forest_figure(combined: "CombinedAnalysis", terms: str | Sequence[str] | None = None) -> Figure:
    """Draw one panel for each of `terms`. By default these are the first few, without the intercept."""
    effects = [name for name in combined.terms if name != INTERCEPT] or [INTERCEPT]
    names = [terms] if isinstance(terms, str) else list(terms or effects[:_MOST_TERMS])
    if unknown := [name for name in names if name not in combined.terms]:
        raise InputError(f"There is no term {unknown[0]!r}. Choose from {', '.join(combined.terms)}.")
    height = len(names) * (_LINE * (len(combined.sites) + 2) + _MARGIN)
    figure = new_figure(_WIDTH, min(height + _LINE, _TALLEST))
    for place, name in enumerate(names, 1):
        _panel(figure.add_subplot(len(names), 1, place), combined, name)
    more = f" The first {len(names)} of {len(effects)} terms are shown."
    figure.supxlabel(
        f"Lines and diamonds span {100 * combined.level:g}% intervals. A square's area shows the site's "
        f"precision.{more if not terms and len(names) < len(effects) else ''}",
        fontsize=8,
    )
    return figure


def _panel(plot: Any, combined: "CombinedAnalysis", name: str) -> None:
    family, spread = combined.family, combined.heterogeneity[name]
    own = [terms.get(name) for terms in combined.sites.values()]
    totals = {"Common effect": combined.common[name], "Random effects": combined.terms[name]}
    least_error = min(term.standard_error for term in own if term)
    for line, term in enumerate(own):
        if term:
            plot.hlines(line, term.lower, term.upper, color=OBSERVED, linewidth=1.2)
            area = _LARGEST_SQUARE * (least_error / term.standard_error) ** 2
            plot.scatter(term.estimate, line, max(area, 6), OBSERVED, marker="s", linewidths=0)
    for line, term in enumerate(totals.values(), len(own)):
        corners = [term.lower, term.estimate, term.upper, term.estimate], line + np.array([0, -0.3, 0, 0.3])
        plot.fill(*corners, facecolor=FILLED if line > len(own) else "white", edgecolor=FILLED)
    plot.axvline(0, color="black", linewidth=0.7, linestyle=":")
    plot.set_ylim(len(own) + 1.6, -0.6)
    lines = range(len(own) + 2)
    plot.set_yticks(lines, [*(short(site, 28) for site in combined.sites), *totals], parse_math=False)
    figures = plot.secondary_yaxis("right")
    texts = [display.brief_text(term, family) if term else "no estimate" for term in (*own, *totals.values())]
    figures.set_yticks(lines, texts)
    for axis in (plot, figures):
        restyle(axis, "bottom")
        axis.tick_params(axis="y", labelsize=9, length=0)
        axis.get_yticklabels()[-1].set_fontweight("bold")
    if family in display.RATIO_NAMES:
        ratios = _ratio_ticks(*plot.get_xlim())
        plot.set_xticks(np.log(ratios), [f"{ratio:g}" for ratio in ratios])
    measure = display.RATIO_NAMES.get(family, "coefficient")
    title = f"{short(name, 50)}: {measure} (I² = {spread.i_squared:.0%})"
    plot.set_title(title, fontsize=10, loc="left", fontweight="bold", parse_math=False)


def _ratio_ticks(low: float, high: float) -> list[float]:
    """Choose round ratios whose logarithms lie between `low` and `high`."""
    low, high = max(low, -_LARGEST_LOG), min(high, _LARGEST_LOG)
    decades = (high - low) / math.log(10)
    if decades < 1:
        ratios = list(
            np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(math.exp(low), math.exp(high)))
        )
    else:
        digits = (1, 2, 5) if decades < 3 else (1,)
        ratios = [digit * 10.0**power for power in range(-8, 9, 1 + (decades > 8)) for digit in digits]
    return [ratio for ratio in ratios if math.exp(low) <= ratio <= math.exp(high)]
