"""The held-out errors as a reader wants them: in the data's units, overall and for each column."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.annotations import CarryReason
from subspan.data.kinds import ColumnSchema
from subspan.data.labels import label_text
from subspan.data.lookup import label_or_position
from subspan.estimation.decoding import Decoder
from subspan.estimation.ensemble.assessment import HeldOut
from subspan.estimation.ensemble.members import Moments
from subspan.estimation.report import ColumnReport

_MOST_COLUMNS = 1000  # of a matrix, beyond which they are not reported one by one
_FEWEST_HELD = 4  # cells of a column, below which its error is not given
NEVER_MEASURED = "never measured"


def root_mean_square(values: Floats, weights: Floats | None = None) -> float:
    largest = float(np.abs(values).max())
    return largest * float(np.sqrt(np.average((values / largest) ** 2, weights=weights))) if largest else 0.0


@dataclass(frozen=True)
class Errors:
    """Each figure comes three times: for the result, for the target alone, and for the columns' means."""

    decoder: Decoder
    held_out: HeldOut

    @cached_property
    def _cells(self) -> tuple[Integers, Floats, Floats]:
        """The held-out cells' columns, their weights, and (3, cells) errors. A wrong level counts 1."""
        held, coding = self.held_out, self.decoder.target.variables.coding
        is_first = slice(None) if coding is None else coding.offsets[held.columns] == 0
        columns = held.columns if coding is None else coding.fields[held.columns[is_first]]
        weights = held.weights if coding is None else held.weights[is_first] * coding.widths[columns]
        truth = self.decoder.values(columns, Moments(held.values, *np.zeros(2)), expected=False)
        numbers = self.decoder.numbers(columns, held.values, bounded=False)
        found = np.array([self.decoder.values(columns, m, expected=False) for m in held[-3:]])
        return columns, weights, np.where(np.isnan(numbers), found != truth, found - numbers)

    def in_units(self) -> list[float]:
        """Over the continuous columns, if there are any with gaps."""
        (columns, weights, errors), coding = self._cells, self.decoder.target.variables.coding
        is_number = (
            np.array([c.kind == "continuous" for c in coding.columns])[columns] if coding else weights >= 0
        )
        kept = is_number if weights[is_number].sum() else weights >= 0
        return [root_mean_square(own[kept], weights[kept]) for own in errors]

    def relative(self) -> list[float]:
        """In working units, where a table's columns count alike."""
        held = self.held_out
        return [root_mean_square(moments.mean - held.values, held.weights) for moments in held[-3:]]

    def of_column(self, column: int, *, has_levels: bool) -> list[float | None]:
        columns, weights, errors = self._cells
        own = columns == column
        if own.sum() < _FEWEST_HELD:
            return [None] * len(errors)
        shares = weights[own] if weights[own].sum() else None
        return [root_mean_square(part[own], shares) ** (2 if has_levels else 1) for part in errors]


def column_reports(decoder: Decoder, errors: Errors | None) -> list[ColumnReport]:
    """In the input's order, with the carried columns among them."""
    target = decoder.target
    observations, coding = target.observations, target.variables.coding
    (height, width), annotations = observations.shape, observations.annotations
    if width > _MOST_COLUMNS and coding is None:
        return []
    gaps, reports = height - _filled_cells(decoder), []
    for position in range(width):
        facts = coding.columns[position] if coding else None
        name = str(label_or_position(observations, "columns", position))
        has_levels = bool(facts and facts.levels)
        figures = (
            errors.of_column(target.places[1][position], has_levels=has_levels)
            if errors and width <= _MOST_COLUMNS
            else []
        )
        levels = (
            annotations.levels[position].names if position in annotations.levels else facts and facts.levels
        )
        reports.append(
            ColumnReport(
                name=name,
                kind=facts.kind if facts else "continuous",
                gaps=int(gaps[position]),
                levels=list(map(label_text, levels)) if levels else None,
                note=facts and _note(facts),
                **dict(zip(("error", "error_alone", "error_mean"), figures, strict=False)),
            )
        )
    names = {name: place for place, name in enumerate(observations.annotations.field_names)}
    for carried in annotations.carried:
        if carried.reason is not CarryReason.REPEATED_INDEX:
            empty = 0 if carried.cells is None else sum(cell is None for cell in carried.cells)
            reports.append(ColumnReport(name=carried.name, kind="carried", gaps=empty, note=carried.reason))
    return sorted(reports, key=lambda report: names.get(report.name, len(names)))


def _note(column: ColumnSchema) -> str | None:
    if column.kind == "continuous" and column.is_steps and column.declared.kind is None:
        return "declare it ordinal for whole numbers"
    return column.reason or (None if column.count else NEVER_MEASURED)


def _filled_cells(decoder: Decoder) -> Integers:
    """For each of the input's columns. A cell that repeats counts once."""
    rows, columns, _ = decoder.target.cells
    width = decoder.target.observations.shape[1]
    if ((rows[1:] < rows[:-1]) | ((rows[1:] == rows[:-1]) & (columns[1:] <= columns[:-1]))).any():
        columns = np.unique(rows * width + columns) % width
    return np.bincount(columns, minlength=width)
