"""What every picture shares: the figure, its colours, and users' text made safe to draw."""

import io
import threading
import warnings
from typing import Any

from matplotlib.figure import Figure

from subspan.data.labels import tidy

OBSERVED, FILLED = "#5b6b82", "#d95f02"  # told apart in grey and by the colour-blind too
_RULE = "#888888"
# Matplotlib shares its fonts between figures, and they are not safe to use from two threads.
_DRAWING = threading.Lock()


class Picture(Figure):
    """A Matplotlib figure that a notebook shows without `pyplot`."""

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(width: float, height: float) -> Figure:
    """Its size is in inches."""
    return Picture(figsize=(width, height), dpi=110, layout="constrained")


def png(figure: Figure) -> bytes:
    file = io.BytesIO()
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", metadata={"Software": None})
    return file.getvalue()


def restyle(plot: Any, *spines: str) -> None:
    """Small ticks, and no frame but these `spines`."""
    for name, spine in plot.spines.items():
        spine.set(visible=name in spines, color=_RULE)
    plot.tick_params(labelsize=8, length=2, color=_RULE)


def short(label: str, most: int = 20) -> str:
    """A label on one line. Draw it with `parse_math=False`, lest a $ in it start a formula."""
    text = "".join(letter for letter in tidy(label[:200]) if letter.isprintable())
    return text if len(text) <= most else text[: most - 1] + "…"
