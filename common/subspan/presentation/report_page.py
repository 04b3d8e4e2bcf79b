"""The HTML report: one self-contained page, with no script and nothing loaded from elsewhere.

Its charts are inline SVG. Users' text is escaped by `notebook.tag`, like all text that is not `Html`.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from subspan.presentation.diagnostics import ColumnGaps, Diagnostics, Distribution
from subspan.presentation.methods import methods_paragraph
from subspan.presentation.notebook import Html, number_text, table, tag

if TYPE_CHECKING:
    from subspan.estimation.report import Report

_WIDTH, _HEIGHT, _LINE, _LABELS = 260, 90, 20, 90  # A chart's size, a level's height and its labels' width
_LONGEST_LABEL = 14
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = """
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1a1f2b; background: #fff;
  font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: break-word; print-color-adjust: exact; }
h2 { margin-top: 2.2rem; padding-top: 0.8rem; border-top: 1px solid #d9dde5; font-size: 1.2rem; }
table { display: block; overflow-x: auto; border-collapse: collapse; font-size: 0.9rem; }
th, td { padding: 0.25rem 1.2rem 0.25rem 0; text-align: left; font-variant-numeric: tabular-nums; }
thead th, small { color: #565f72; font-size: 0.8rem; }
tbody tr { border-top: 1px solid #eef0f4; }
.patterns th, .patterns td { padding: 0.15rem 0.5rem 0.15rem 0; }
.patterns td, .patterns thead th + th { text-align: center; }
.charts { display: grid; gap: 1.5rem 2rem; grid-template-columns: repeat(auto-fill, minmax(16rem, 1fr)); }
figure { margin: 0; break-inside: avoid; }
figcaption { font-weight: 600; }
small { display: block; }
svg { display: block; font-size: 11px; }
.observed { fill: #b9c2cf; color: #5b6b82; }
.imputed { fill: #d95f02; color: #b34e00; }
path.imputed { fill: none; stroke: #d95f02; stroke-width: 2; }
.notice { padding: 0.6rem 1rem; border-left: 4px solid #85500a; background: #fdf0d8; }
blockquote { margin: 0; padding: 1rem; background: #f5f6f8; user-select: all; }
"""


def report_page(report: "Report", diagnostics: Diagnostics, imputations: int = 0) -> str:
    """Render the page. `imputations` is the number that were written, which the methods paragraph states."""
    sections = {
        "Warnings": [_classed("p", "notice", text) for text in report.warnings] or [tag("p", "None.")],
        "Missing values": _missingness(diagnostics),
        "Observed and imputed values": _distributions(diagnostics),
        "Held-out errors": _errors(report),
        "Rules": _rules(report),
        "Methods": [
            tag("p", "This paragraph can be pasted into a paper. Add your analysis and how it was pooled."),
            tag("blockquote", methods_paragraph(report, diagnostics, imputations)),
        ],
    }
    head = [
        Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        tag("title", "Imputation report"),
        tag("style", Html(_STYLE)),
    ]
    body = [
        tag("h1", "Imputation report"),
        tag("p", report.verdict),
        tag("small", "This page may quote single values, so share it only as you would share the data."),
        *(tag("section", tag("h2", title), *parts) for title, parts in sections.items()),
    ]
    return "<!doctype html>\n" + tag("html", tag("head", *head), tag("body", tag("main", *body)), lang="en")


def _classed(name: str, style: str, *content: object, **attributes: object) -> Html:
    texts = {
        key: f"{value:.4g}" if isinstance(value, float) else str(value) for key, value in attributes.items()
    }
    return tag(name, *content, **{"class": style}, **texts)


def _chart(description: str, height: int, *shapes: Html) -> Html:
    size = {"width": str(_WIDTH), "height": str(height)}
    return tag("svg", tag("title", description), *shapes, role="img", **size)


def _missingness(found: Diagnostics) -> list[Html]:
    height, width = found.shape
    overview = (
        f"{found.gaps:,} of {height * width:,} cells ({found.gaps / (height * width):.1%}) have no measured "
        f"value, in {found.columns_with_gaps:,} of {width:,} columns. {found.complete_rows:,} of {height:,} "
        "rows are complete."
    )
    if found.censored:
        overview += f" Of the gaps, {found.censored:,} are censored: only a limit is known."
    if found.blank:
        overview += f" {found.blank:,} gaps stay blank, since they do not apply or cannot be filled."
    if not found.columns:
        return [tag("p", overview)]
    if len(found.columns) < found.columns_with_gaps:
        overview += f" The {len(found.columns)} columns with the most gaps are shown."
    gaps = [(own.name, own.gaps, f"{own.gaps / height:.1%}", _strip(own)) for own in found.columns]
    mark = {
        True: _classed("span", "imputed", "■", title="missing"),
        False: tag("span", "·", title="observed"),
    }
    patterns = [
        (own.name, *(mark[pattern.missing[place]] for pattern in found.patterns))
        for place, own in enumerate(found.columns)
    ]
    counts = [f"{pattern.rows:,}" for pattern in found.patterns]
    covered = sum(pattern.rows for pattern in found.patterns) / height
    return [
        tag("p", overview),
        table(("Column", "Gaps", "Share", "Where they are, from the first row to the last"), gaps),
        tag(
            "p",
            "Each column below is one of the commonest patterns of gaps (■), under the number of rows that "
            f"have it. Together they cover {covered:.0%} of the rows.",
        ),
        _classed("div", "patterns", table(("Rows", *counts), patterns)),
    ]


def _strip(column: ColumnGaps) -> Html:
    step = _WIDTH / len(column.along_rows)
    cells = (
        _classed("rect", "imputed", x=place * step, width=step, height=14, opacity=0.15 + 0.85 * share)
        for place, share in enumerate(column.along_rows)
        if share
    )
    ground = tag("rect", width=str(_WIDTH), height="14", fill="#eef0f4")
    return _chart(f"The gaps of {column.name} along the rows", 14, ground, *cells)


def _distributions(found: Diagnostics) -> list[Html]:
    if not found.distributions:
        is_large = found.gaps and not found.imputations
        return [tag("p", "The matrix is too large to impute whole." if is_large else "Nothing was imputed.")]
    explanation = tag(
        "p",
        "The ",
        _classed("strong", "observed", "observed values are grey"),
        " and the ",
        _classed("strong", "imputed", "imputed ones orange"),
        f", pooled over {found.imputations} random imputations. " if found.imputations > 1 else ". ",
        "The two may differ if the rows with gaps differ from the others. Look for values that are "
        "implausible, and for differences that you cannot explain.",
    )
    return [explanation, _classed("div", "charts", *map(_figure, found.distributions))]


def _figure(own: Distribution) -> Html:
    statistics = [
        tag("small", f"{kind}: mean {number_text(mean, 3)}, SD {number_text(deviation, 3)}")
        for kind, mean, deviation in zip(("Observed", "Imputed"), own.means, own.deviations, strict=True)
        if mean is not None and deviation is not None
    ]
    if not any(own.observed):
        statistics.append(tag("small", "No value was observed here."))
    chart = _histogram(own, own.span) if own.span else _bars(own, own.levels or ())
    return tag("figure", tag("figcaption", own.name), chart, *statistics)


def _histogram(own: Distribution, span: tuple[float, float]) -> Html:
    step, scale = _WIDTH / len(own.observed), (_HEIGHT - 4) / max(*own.observed, *own.imputed)

    def outline(shares: Sequence[float]) -> str:
        steps = "".join(f"V{_HEIGHT - share * scale:.1f}h{step:.2f}" for share in shares)
        return f"M0 {_HEIGHT}{steps}V{_HEIGHT}"

    ticks = [
        tag(
            "text",
            number_text(span[0] + share * (span[1] - span[0]), 3),
            **{"x": f"{share * _WIDTH:g}", "y": str(_HEIGHT + 14), "text-anchor": anchor},
        )
        for share, anchor in ((0, "start"), (0.5, "middle"), (1, "end"))
    ]
    paths = (
        _classed("path", "observed", d=outline(own.observed)),
        _classed("path", "imputed", d=outline(own.imputed)),
    )
    return _chart(
        f"Histograms of the observed and imputed values of {own.name}", _HEIGHT + 18, *paths, *ticks
    )


def _bars(own: Distribution, levels: Sequence[str]) -> Html:
    shapes, scale = [], (_WIDTH - _LABELS - 70) / max(*own.observed, *own.imputed)
    for place, (level, observed, imputed) in enumerate(zip(levels, own.observed, own.imputed, strict=True)):
        top, label = (
            place * _LINE,
            level if len(level) <= _LONGEST_LABEL else level[: _LONGEST_LABEL - 1] + "…",
        )
        shapes += [
            tag("text", label, tag("title", level), y=str(top + 13)),
            _classed("rect", "observed", x=_LABELS, y=top + 2, width=observed * scale, height=7),
            _classed("rect", "imputed", x=_LABELS, y=top + 9, width=imputed * scale, height=7),
            tag("text", f"{observed:.0%}", x=str(_WIDTH - 65), y=str(top + 13)),
            _classed("text", "imputed", f"{imputed:.0%}", x=_WIDTH - 32, y=top + 13),
        ]
    return _chart(
        f"Each level's share of the observed and imputed {own.name}", len(levels) * _LINE + 4, *shapes
    )


def _errors(report: "Report") -> list[Html]:
    if report.error is None and report.relative_error is None:
        return [tag("p", "There were too few observations to hold any out.")]
    explanation = (
        "Observed cells were hidden from the fit and then predicted. An error is their root mean square, in "
        "the data's unit, or for levels the share that was wrong."
    )
    has_sites = report.representation is not None
    if report.relative_error is None:
        header = ["", "Error", "Without the sites", "Standard deviation of the values"]
        rows: list[list[object]] = [["All columns", report.error, report.error_alone, report.spread]]
    else:
        explanation += " If it is not below the error of the column's mean, the others say little about it."
        header = ["Column", "Kind", "Gaps", "Error", "Without the sites", "By its mean", "Note"]
        rows = [[*column.row(), column.note] for column in report.columns]
    kept = [k for k, name in enumerate(header) if has_sites or name != "Without the sites"]
    return [
        tag("p", explanation),
        table([header[k] for k in kept], [[row[k] for k in kept] for row in rows], limit=len(rows)),
    ]


def _rules(report: "Report") -> list[Html]:
    if not report.rules:
        return [tag("p", "No rule was declared or discovered.")]
    return [
        tag("p", "The fills, the intervals and the imputations obey these rules."),
        tag("ul", *(tag("li", str(rule)) for rule in report.rules)),
    ]
