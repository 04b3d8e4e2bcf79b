"""The report's warnings: wherever the result is less sure than its figures would suggest."""

from collections.abc import Iterator

import numpy as np

from subspan.data.axes import examples
from subspan.data.lookup import label_or_position
from subspan.estimation.cells import Cells
from subspan.estimation.ensemble.assessment import Assessment, HeldOut
from subspan.estimation.ensemble.gaps import Kind
from subspan.estimation.figures import NEVER_MEASURED
from subspan.estimation.report import Report
from subspan.wording import option

_FEW_GAPS = 25  # held out; they tell an error only to within a third or so
_FEW_VALUES = 10  # of a table's column; they tell its spread only to within a half
_TELLING = 0.9  # of the means' error
_UNTESTED = 0.05  # of the gaps
_LOOKED_AT = 200_000  # cells, in which fills that were held at zero are counted
_NOTICEABLE = 0.01  # of the data's spread: a fill less far below zero was zero all along


def cautions(cells: Cells, assessment: Assessment, report: Report) -> list[str]:
    found = [
        *_empty_lines(report, assessment.held_out),
        *_seldom_measured(cells),
        *_testing(assessment),
        *_held_at_zero(cells),
    ]
    if report.outliers:
        first = report.outliers[0]
        found.append(
            f"Outliers were left out of the fit ({len(cells.target.outliers):,} in all), such as "
            f"{first.value:g} in row {first.row!r}, column {first.column!r}, where about "
            f"{first.expected:.3g} was expected. They stay in the filled matrix: check them."
        )
    if report.columns and not any(column.gaps for column in report.columns if column.kind != "carried"):
        found.append(
            "Nothing is missing: every cell that could be filled has a value. If gaps are marked by a code, "
            "such as 0 or -999, have it read as missing."
        )
    if report.method != "auto":
        found.append(
            f"The intervals of {report.method!r} are the paper's. They take the subspaces for exact, and are "
            "too narrow."
        )
    return found


def _empty_lines(report: Report, held_out: HeldOut | None) -> Iterator[str]:
    never = [column.name for column in report.columns if column.note == NEVER_MEASURED]
    unknown = set(map(str, report.unknown_columns))
    if alone := [name for name in never if name in unknown]:
        yield (
            f"Never measured: {examples(alone)}. Subspaces carry no units, so such a column stays empty "
            "unless the dictionary gives its typical value and spread. Even then it holds just that value, "
            "if the sites do not help."
        )
    if helped := [name for name in never if name not in unknown]:
        yield (
            f"Never measured, and filled from the sites: {examples(helped)}. The level and spread there "
            "are the dictionary's, and could not be checked."
        )
    sides = (
        ("rows", Kind.EMPTY_ROW, report.unknown_rows),
        ("columns", Kind.EMPTY_COLUMN, report.unknown_columns),
    )
    for name, kind, lines in sides[: 1 if never else 2]:
        if lines and not (held_out and _is_told_by_neighbours(held_out, kind)):
            yield (
                f"Nothing is known about {len(lines):,} of the {name} ({examples(map(str, lines))}): they "
                "have no observation and no help from the sites. Their values are little more than the "
                f"other {name}' mean."
            )


def _is_told_by_neighbours(held_out: HeldOut, kind: Kind) -> bool:
    """As in a series, where time says much about a row that is empty."""
    own = held_out.kinds == kind
    error, by_means = (
        np.linalg.norm((m.mean - held_out.values)[own]) for m in (held_out.result, held_out.baseline)
    )
    return bool(error < _TELLING * by_means)


def _seldom_measured(cells: Cells) -> Iterator[str]:
    variables, height = cells.target.variables, cells.target.observations.shape[0]
    columns = variables.coding.columns if variables.coding and variables.is_table else []
    if names := [c.name for c in columns if c.is_modelled and 0 < c.count < min(_FEW_VALUES, height / 2)]:
        yield (
            f"Measured fewer than {_FEW_VALUES} times: {examples(names)}. The kind, level and spread of "
            "such a column are hardly known, so do not rely on its fills or their intervals."
        )


def _testing(assessment: Assessment) -> Iterator[str]:
    if (held_out := assessment.held_out) is None:
        return
    shares = np.bincount(held_out.gaps, held_out.weights)
    # Kish's effective number, since a few gaps may stand for most of the target's.
    if (count := round(1 / float(shares @ shares))) < _FEW_GAPS:
        yield (
            f"Too few cells could be held out to tell the error well (about {count} separate gaps). Take the "
            "error and the intervals as rough."
        )
    if assessment.untested > _UNTESTED:
        yield (
            f"{assessment.untested:.0%} of the gaps are larger than any that could be held out. The error "
            "there may be well above the reported one."
        )


def _held_at_zero(cells: Cells) -> Iterator[str]:
    target, decoder = cells.target, cells.decoder
    (height, width), columns = target.observations.shape, target.places[1]
    if not decoder.bounds.assumed.any():
        return
    lines = slice(0, min(height, max(1, _LOOKED_AT // width)))
    asked = (
        next(cells.row_blocks())[1]
        if lines.stop == height
        else cells.ask(np.arange(lines.stop)[:, None], np.arange(width))
    )
    lines = slice(0, len(asked.rows))
    is_gap = np.isnan(cells.overlaid(lines, np.full((lines.stop, width), np.nan)))
    spreads = decoder.numbers(columns, np.ones(target.variables.width), bounded=False)
    spreads -= decoder.numbers(columns, np.zeros(target.variables.width), bounded=False)
    is_held = is_gap & decoder.bounds.assumed[columns]
    is_held &= decoder.numbers(columns, asked.moments.mean, bounded=False) < -_NOTICEABLE * spreads
    if is_held.any():
        names = (
            str(label_or_position(target.observations, "columns", k))
            for k in np.flatnonzero(is_held.any(axis=0)).tolist()
        )
        where = "" if lines.stop == height else f" of the first {lines.stop:,} rows"
        yield (
            f"{np.count_nonzero(is_held):,} of the fills{where} were held at zero, in columns that are never "
            f"negative ({examples(names)}). If they can be, as a temperature can, give {option('lower')}."
        )
