"""Building blocks for the HTML views that objects show in a notebook, and the view of a result.

Any content that is not `Html` is escaped, so users' text is never taken for markup. Only the filled cells
have a fixed colour, so the views also work in a dark theme.
"""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from subspan.data.blocks import Completed
from subspan.data.labels import label_text
from subspan.data.observations import Observations
from subspan.settings import Settings, SideName

_PREVIEW_ROWS, _PREVIEW_COLUMNS, _MAX_TABLE_ROWS = 6, 12, 40  # These fit on a screen.
_FILL_STYLE = "background: rgba(217, 95, 2, 0.22); font-style: italic; padding: 0 0.25em"
# Jupyter typesets the text between two dollar signs as a formula, unless it is in one of these classes.
_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"


class Html(str):
    """Text that is already markup, and must not be escaped again."""


def tag(name: str, *content: object, **attributes: str) -> Html:
    """Wrap content in an element. Text is escaped, numbers are formatted and None is left out."""
    opening = "".join(f' {key}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{opening}>{''.join(map(_markup, content))}</{name}>")


def table(header: Sequence[str], rows: Sequence[Iterable[object]], limit: int = _MAX_TABLE_ROWS) -> Html:
    """Build a table in which each row's first cell is its heading. It is cut short after `limit` rows."""
    head = tag("thead", tag("tr", *(tag("th", name) for name in header)))
    body = [
        tag("tr", *(tag("td" if position else "th", cell) for position, cell in enumerate(row)))
        for row in rows[:limit]
    ]
    if (hidden := len(rows) - limit) > 0:
        body.append(tag("tr", tag("td", f"and {hidden:,} more", colspan=str(len(header)))))
    return tag("table", head, tag("tbody", *body))


def view(title: str, *parts: Html) -> str:
    """Put the parts under a title, as the string that `_repr_html_` returns."""
    return str(tag("div", tag("p", tag("strong", title)), *parts, **{"class": _NO_FORMULAS}))


def result_view(result: Completed, report: Iterable[Html]) -> str:
    """Show the first cells of a result with the fills marked, followed by the parts of its report."""
    height, width = result.observations.shape
    note = tag("p", "The first cells, with the ", tag("span", "fills", style=_FILL_STYLE), " marked.")
    return view(f"Completion: {height:,} x {width:,}", _preview(result), note, *report)


def abbreviate_labels(labels: Sequence[str] | None) -> str:
    """List a few labels in full, or the first two and the last of many."""
    if labels is None:
        return "none"
    return ", ".join(labels if len(labels) <= 4 else (*labels[:2], "…", labels[-1]))


def describe_preparation(settings: Settings) -> str:
    """Say in a sentence how the data was scaled and transformed."""
    kind = "a table, each column on its own scale" if settings.standardize else "a matrix in one unit"
    return f"Prepared as {kind}{'' if settings.transform == 'none' else f', after {settings.transform}'}."


def _preview(result: Completed) -> Html:
    """Tabulate the top left corner of a result."""
    observations = result.observations
    values = next(iter(result.blocks())).filled[:_PREVIEW_ROWS, :_PREVIEW_COLUMNS]
    height, width = values.shape
    within = (observations.rows < height) & (observations.columns < width)
    seen = np.zeros(values.shape, bool)
    seen[observations.rows[within], observations.columns[within]] = True

    def cell(row: int, column: int) -> object:
        if np.isnan(value := values[row, column]):
            return None
        levels = observations.annotations.levels.get(column)
        text = (
            label_text(levels.names[int(value)])
            if levels
            else number_text(value, 7 if seen[row, column] else 4)
        )
        return text if seen[row, column] else tag("span", text, style=_FILL_STYLE)

    more = ["…"] * (width < observations.shape[1])
    rows = [
        (label, *(cell(row, column) for column in range(width)), *more)
        for row, label in enumerate(_first_labels(observations, "rows", height))
    ]
    return table(("", *_first_labels(observations, "columns", width), *more), rows)


def _first_labels(observations: Observations, side: SideName, count: int) -> list[str]:
    return list(map(label_text, (observations.axis(side) or range(count))[:count]))


def number_text(value: float, digits: int) -> str:
    """Format with at least `digits` significant digits, and no exponent for a number of ordinary size."""
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:.{digits}g}"


def _markup(content: object) -> str:
    if isinstance(content, Html):
        return content
    if isinstance(content, float):
        return number_text(content, 3)
    return "" if content is None else escape(f"{content:,}" if isinstance(content, int) else str(content))
