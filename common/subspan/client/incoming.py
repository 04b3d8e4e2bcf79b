"""An answer about what was sent, made into one about the whole target."""

from typing import Any

import numpy as np

from subspan.estimation.report import ColumnReport, Report
from subspan.protocol.completion_schemas import CompletionResponse, Intervals, Rows
from subspan.protocol.json_values import Speller
from subspan.protocol.outgoing import Outgoing


def put_back(response: CompletionResponse, outgoing: Outgoing) -> CompletionResponse:
    """Give `response` the labels, the columns and the reader's warnings that stayed at home."""
    target, changes = outgoing.target, {"report": _report(response.report, outgoing)}
    if response.matrix is not None:
        changes |= {f"{side[:-1]}_labels": _listed(target.labels(side)) for side in ("rows", "columns")}
        if len(outgoing.kept) < target.shape[1]:
            changes |= _widened(response, outgoing)
    return response.model_copy(update=changes)


def _listed(labels: tuple[str, ...] | None) -> Any:
    return labels and list(labels)


def _widened(response: CompletionResponse, outgoing: Outgoing) -> dict[str, Any]:
    target, speller = outgoing.target, Speller(outgoing.target)
    observed = np.full(target.shape, np.nan)
    observed[target.rows, target.columns] = target.values
    untouched = np.array(speller.rows(observed), dtype=object)

    def widen(rows: Rows, around: Any) -> Any:
        whole = around.copy()
        whole[:, outgoing.kept] = np.array(rows, dtype=object)
        return whole.tolist()

    empty = np.full(target.shape, None)
    parts = {"matrix": untouched, "estimated": untouched, "lower": empty, "upper": empty}
    changes = {
        name: widen(rows, around) for name, around in parts.items() if (rows := getattr(response, name))
    }
    changes["intervals"] = [
        Intervals(level=each.level, lower=widen(each.lower, empty), upper=widen(each.upper, empty))
        for each in response.intervals
    ]
    if response.drawn:
        changes["drawn"] = [widen(rows, untouched) for rows in response.drawn]
    return changes | {"levels": speller.listed_levels()}


def _report(report: Report, outgoing: Outgoing) -> Any:
    target = outgoing.target
    changes: dict[str, Any] = {
        "shape": target.shape,
        "warnings": [*target.annotations.notes, *report.warnings],
    }
    if report.columns:
        changes["columns"] = _columns(report, outgoing)
    if outgoing.hides_rows:
        labels = target.labels("rows") or ()
        changes["unknown_rows"] = [labels[int(row)] for row in report.unknown_rows]
        changes["outliers"] = [
            each.model_copy(update={"row": labels[int(each.row)]}) for each in report.outliers
        ]
    return report.model_copy(update=changes)


def _columns(report: Report, outgoing: Outgoing) -> list[ColumnReport]:
    """The coordinator lists the columns that were sent, and after them the rows' fields."""
    places = {name: at for at, name in enumerate(outgoing.target.annotations.field_names)}
    columns = report.columns[: len(outgoing.kept)]
    for name, reason, cells in outgoing.left_behind:
        if not places or name in places:
            gaps = 0 if cells is None else sum(cell is None for cell in cells)
            columns.append(ColumnReport(name=name, kind="carried", gaps=gaps, note=reason))
    return sorted(columns, key=lambda column: places.get(column.name, len(places)))
