"""Find and report how new rows differ from the rows that an imputer was fitted on."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.annotations import CarryReason
from subspan.data.axes import examples
from subspan.data.faults.finding import Faults
from subspan.data.labels import label_text, quoted
from subspan.data.lookup import label_or_position
from subspan.estimation.predictor import Predictor
from subspan.estimation.report import Outlier, Report, RuleReport
from subspan.estimation.reporting import describe_outliers
from subspan.estimation.rule_reports import rule_reports

# A value is far out if it is beyond n training values by more than ½ + 10 / n times their range. The second
# term allows for how much of a column a few values miss.
_FAR, _FEW = 0.5, 10
_MOST_LISTED = 1000  # A report lists at most this many outliers, and as many empty rows.
_MOST_COLUMNS = 10  # Each kind of warning is given for at most this many columns.


class Ranges(NamedTuple):
    """The least and the greatest training value of each column, apart from outliers.

    A new value is far out if it is below `lower` or above `upper`. Those are NaN for a column with levels.
    """

    least: Floats
    most: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, predictor: Predictor) -> "Ranges":
        observations, is_typical = predictor.observations, ~_are_outliers(predictor)
        least, most = np.full((2, observations.shape[1]), np.nan)
        np.fmin.at(least, observations.columns[is_typical], observations.values[is_typical])
        np.fmax.at(most, observations.columns[is_typical], observations.values[is_typical])
        counts = np.bincount(observations.columns[is_typical], minlength=len(least))
        reach = (_FAR + _FEW / np.maximum(counts, 1)) * (most - least)
        if coding := predictor.encoder.variables.coding:
            reach[[column.kind != "continuous" for column in coding.columns]] = np.nan
        return cls(least, most, least - reach, most + reach)


class Oddity(NamedTuple):
    """Some of a column's cells that the training rows had nothing like: their number, and one of them."""

    cells: int
    example: str


@dataclass(frozen=True)
class Findings:
    """What some new rows hold. The findings of several batches add up to those of the whole table.

    Attributes:
        gaps: The number of each column's cells without a value. `unfilled` marks the columns that stay so.
        new_levels: For each column that has any, the cells that hold none of its training levels.
        extrapolated: Likewise the cells far outside the training range that were used as they are, and
            `held` and `ignored` those that were moved to the edge of what the models accept, or not used.
        broken: The number of rows whose observed cells contradict a rule, by the rule's sentence.
    """

    height: int
    observed: int
    gaps: Integers
    unfilled: Booleans
    new_levels: dict[int, Oddity]
    extrapolated: dict[int, Oddity]
    held: dict[int, Oddity]
    ignored: dict[int, Oddity]
    notes: tuple[str, ...]
    empty_row_count: int = 0
    empty_rows: tuple[int | str, ...] = ()
    outliers: tuple[Outlier, ...] = ()
    rules: tuple[RuleReport, ...] = ()
    broken: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, predictor: Predictor, ranges: Ranges) -> "Findings":
        """Count the gaps, and the cells that the training rows had nothing like."""
        observations, variables = predictor.observations, predictor.encoder.variables
        (height, width), columns, values = observations.shape, observations.columns, observations.values
        is_far = (values < ranges.lower[columns]) | (values > ranges.upper[columns])
        is_new, unfilled = np.zeros(len(values), bool), np.zeros(width, bool)
        if coding := variables.coding:
            is_new = ~coding.is_level(columns, values)
            unfilled = (coding.widths == 0) & [
                own.reason is not CarryReason.CONSTANT for own in coding.columns
            ]
        is_outlier = _are_outliers(predictor)
        is_ignored = _are_outliers(predictor, outer=True) if is_outlier.any() else is_outlier
        gaps = np.maximum(height - np.bincount(predictor.cells.columns, minlength=width), 0)
        return cls(
            height,
            len(values),
            gaps,
            unfilled,
            new_levels=_oddities(predictor, is_new),
            extrapolated=_oddities(predictor, is_far & ~is_outlier),
            held=_oddities(predictor, is_outlier & ~is_ignored),
            ignored=_oddities(predictor, is_ignored),
            notes=observations.annotations.notes,
        )

    def with_rows(self, predictor: Predictor, start: int = 0) -> "Findings":
        """Add the outliers, empty rows and rules, which only a report lists. The first row is `start`."""

        def named(row: int | str) -> int | str:
            return row + start if isinstance(row, int) else row

        empty = np.flatnonzero(np.bincount(predictor.cells.rows, minlength=self.height) == 0).tolist()
        labels = (label_or_position(predictor.observations, "rows", k) for k in empty[:_MOST_LISTED])
        positions = np.flatnonzero(_are_outliers(predictor))[:_MOST_LISTED]
        outliers = describe_outliers(predictor, Faults.of(predictor.observations, positions))
        return replace(
            self,
            empty_row_count=len(empty),
            empty_rows=tuple(map(named, labels)),
            outliers=tuple(each.model_copy(update={"row": named(each.row)}) for each in outliers),
            rules=tuple(rule_reports(predictor)),
            broken=_broken(predictor),
        )

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            self.height + other.height,
            self.observed + other.observed,
            self.gaps + other.gaps,
            self.unfilled,
            _merged(self.new_levels, other.new_levels),
            _merged(self.extrapolated, other.extrapolated),
            _merged(self.held, other.held),
            _merged(self.ignored, other.ignored),
            tuple(dict.fromkeys(self.notes + other.notes))[:_MOST_COLUMNS],
            self.empty_row_count + other.empty_row_count,
            (self.empty_rows + other.empty_rows)[:_MOST_LISTED],
            (self.outliers + other.outliers)[:_MOST_LISTED],
            tuple(
                own.model_copy(update={"cells": own.cells + more.cells})
                for own, more in zip(self.rules, other.rules, strict=True)
            ),
            self.broken + other.broken,
        )

    def warnings(self, names: tuple[str, ...], ranges: Ranges) -> Iterator[str]:
        """Describe the findings. `names` are the columns' names."""
        yield from self.notes
        for column, (count, example) in list(self.new_levels.items())[:_MOST_COLUMNS]:
            yield (
                f"Column {quoted(names[column])} has a level that the training rows lacked, such as "
                f"{quoted(example)}, in {_cells(count)}. Such a cell is kept, but does not inform its row's "
                "fills. To use the level, fit again on rows that have it."
            )
        for oddities, treatment in (
            (self.extrapolated, "The fills in such a row are extrapolations"),
            (self.held, "Such a value is kept, but its row is filled as if it were less extreme"),
            (self.ignored, "Such a value is kept, but is taken for an error and does not inform any fill"),
        ):
            for column, (count, example) in list(oddities.items())[:_MOST_COLUMNS]:
                yield (
                    f"Column {quoted(names[column])} is far outside its training range "
                    f"({ranges.least[column]:.6g} to {ranges.most[column]:.6g}) in {_cells(count)}, such as "
                    f"{example}. {treatment}. Check the value and its unit, or fit again on such rows."
                )
        if empty := [names[column] for column in np.flatnonzero(self.unfilled & (self.gaps > 0))]:
            yield (
                f"The gaps in {examples(empty)} stay empty, because in the training rows such a column was "
                "never measured, or only identified the rows."
            )
        for sentence, count in self.broken.most_common(_MOST_COLUMNS):
            yield (
                f"The observed cells of {count:,} of the rows break a rule that the fills still obey: "
                f"{sentence} Correct them, or fit again on such rows."
            )
        if self.empty_row_count:
            yield (
                f"Nothing is known about {self.empty_row_count:,} of the rows "
                f"({examples(map(str, self.empty_rows))}), so their fills are only typical values."
            )

    def report(self, fitted: Report, names: tuple[str, ...], ranges: Ranges) -> Report:
        """Combine the findings with the report on the fit, whose errors are those of the training rows."""
        gaps = dict(zip(names, self.gaps.tolist(), strict=True))
        return fitted.model_copy(
            update={
                "shape": (self.height, len(names)),
                "observations": self.observed,
                "unknown_rows": list(self.empty_rows),
                "outliers": list(self.outliers),
                "rules": list(self.rules),
                "columns": [
                    c.model_copy(update={"gaps": gaps[c.name]}) for c in fitted.columns if c.name in gaps
                ],
                "warnings": [*self.warnings(names, ranges), *fitted.warnings],
            }
        )


def is_ordinary(predictor: Predictor, ranges: Ranges) -> bool:
    """Tell quickly that rows hold nothing to warn of, as most do. Others need a closer look."""
    observations, coding = predictor.observations, predictor.encoder.variables.coding
    columns, values = observations.columns, observations.values
    if (
        observations.annotations.notes
        or ((values < ranges.least[columns]) | (values > ranges.most[columns])).any()
    ):
        return False
    return coding is None or bool(coding.widths.all() and coding.is_level(columns, values).all())


def _are_outliers(predictor: Predictor, *, outer: bool = False) -> Booleans:
    """Mark the observations beyond the fences, or beyond the `outer` ones."""
    variables = predictor.encoder.variables
    fences = variables.outer_fences if outer else variables.fences
    _, columns, values = predictor.cells.where(slice(len(predictor.observations.values)))
    return np.zeros(len(values), bool) if fences is None else fences.outside(columns, values)


def _broken(predictor: Predictor) -> Counter[str]:
    if not (rules := predictor.encoder.rules).relations:
        return Counter()
    sheet = rules.worksheet(predictor.observed_rows(np.arange(predictor.observations.shape[0])))
    return +Counter({rule.sentence: int(rule.broken(sheet).sum()) for rule in rules.relations})


def _oddities(predictor: Predictor, marked: Booleans) -> dict[int, Oddity]:
    if not marked.any():
        return {}
    observations, found = predictor.observations, {}
    columns, firsts, counts = np.unique(observations.columns[marked], return_index=True, return_counts=True)
    for column, value, count in zip(
        columns.tolist(), observations.values[marked][firsts], counts, strict=True
    ):
        levels = observations.annotations.levels.get(column)
        found[column] = Oddity(int(count), label_text(levels.names[int(value)]) if levels else f"{value:.6g}")
    return found


def _merged(earlier: dict[int, Oddity], later: dict[int, Oddity]) -> dict[int, Oddity]:
    both = {
        column: own._replace(cells=own.cells + later[column].cells)
        for column, own in earlier.items()
        if column in later
    }
    return dict(sorted((later | earlier | both).items()))


def _cells(count: int) -> str:
    return f"{count:,} cell{'s' * (count > 1)}"
