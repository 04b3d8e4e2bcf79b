"""Code a table's columns as the variables that models take.

A continuous column is one variable. A binary or ordinal column is also one, which holds the rank of its
level. A category has one indicator for each level. A carried column has no variable.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.column_types import is_affirmative
from subspan.data.kinds import ColumnSchema
from subspan.data.labels import label_text
from subspan.data.schema import Schema
from subspan.errors import InputError


class Measurements(NamedTuple):
    """Cell (rows[k], columns[k]) was measured as values[k]. Unlike `Observations`, this checks nothing."""

    rows: Integers
    columns: Integers
    values: Floats

    def where(self, keep: Booleans | slice) -> "Measurements":
        return Measurements(self.rows[keep], self.columns[keep], self.values[keep])


class ByRow:
    """Looks measurements up by row, so that a tall matrix can be worked on a few rows at a time.

    Measurements that are already in order of row, as an array's are, are not copied.
    """

    def __init__(self, cells: Measurements) -> None:
        if (cells.rows[1:] < cells.rows[:-1]).any():
            order = np.argsort(cells.rows, kind="stable")
            cells = Measurements(cells.rows[order], cells.columns[order], cells.values[order])
        self._cells = cells

    def between(self, start: int, stop: int) -> Measurements:
        """Return the measurements of the rows from `start` to before `stop`, renumbered from 0."""
        inside = slice(*np.searchsorted(self._cells.rows, [start, stop]))
        rows, columns, values = self._cells.where(inside)
        return Measurements(rows - start, columns, values)

    def of(self, wanted: Integers) -> Measurements:
        """Return the measurements of the sorted and distinct rows `wanted`, renumbered from 0."""
        if len(wanted) and wanted[-1] - wanted[0] == len(wanted) - 1:
            return self.between(int(wanted[0]), int(wanted[-1]) + 1)
        starts, stops = (np.searchsorted(self._cells.rows, wanted + step) for step in (0, 1))
        rows = np.repeat(np.arange(len(wanted)), stops - starts)
        places = (stops - np.cumsum(stops - starts))[rows] + np.arange(len(rows))
        return Measurements(rows, self._cells.columns[places], self._cells.values[places])


def dense(cells: Measurements, shape: tuple[int, int]) -> Floats:
    """Build the matrix, with NaN in its gaps. A repeated cell gets its last value."""
    matrix = np.full(shape, np.nan)
    matrix.ravel()[cells.rows * shape[1] + cells.columns] = cells.values
    return matrix


def _level_label(column: ColumnSchema, level: int) -> str:
    return f"{column.name}={label_text(column.levels[level]).strip()}"


@dataclass(frozen=True, eq=False)
class Coding:
    """The correspondence between a table's columns and its variables."""

    columns: list[ColumnSchema]

    @classmethod
    def of(cls, schema: Schema) -> "Coding":
        """Code the schema's columns. Constants are carried, unless the table holds nothing else.

        Raises:
            InputError: Every column is carried, and not all are constants.
        """
        columns = list(schema.columns)
        if not any(column.count and column.is_modelled for column in columns):
            if any(column.levels or column.least < column.most for column in columns):
                raise InputError(
                    "No column holds measurements: they are all identifiers or counts of the rows. Add the "
                    "measurements, or declare a column continuous in the dictionary."
                )
            columns = [replace(column, kind="continuous", reason=None) for column in columns]
        return cls(columns)

    @cached_property
    def widths(self) -> Integers:
        """The number of each column's variables."""
        return np.array(
            [c.is_modelled * (len(c.levels) if c.kind == "category" else 1) for c in self.columns]
        )

    @cached_property
    def starts(self) -> Integers:
        """Each column's first variable."""
        return np.cumsum(self.widths) - self.widths

    @cached_property
    def fields(self) -> Integers:
        """Each variable's column."""
        return np.repeat(np.arange(len(self.columns)), self.widths)

    @property
    def left_empty(self) -> list[str]:
        """The names of the columns that cannot be filled, since nothing tells their units."""
        return [column.name for column in self.columns if column.kind != "carried" and not column.is_modelled]

    def of_kind(self, *kinds: str) -> Booleans:
        """Mark the variables that belong to a column of one of these kinds."""
        return np.array([column.kind in kinds for column in self.columns])[self.fields]

    def variables(self, column: int) -> slice:
        return slice(int(self.starts[column]), int(self.starts[column] + self.widths[column]))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A label for each variable, which means the same at every site: "age", "smoker", "sex=m"."""
        labels = []
        for column in (column for column in self.columns if column.is_modelled):
            if column.kind == "category":
                labels += [_level_label(column, level) for level in range(len(column.levels))]
            elif column.kind == "binary" and not _is_yes_or_no(column):
                labels.append(_level_label(column, 1))
            else:
                labels.append(column.name)
        return tuple(labels)

    def expand(self, columns: Integers) -> tuple[Integers, Integers]:
        """List the variables of these columns in turn, with the index in `columns` that each comes from."""
        widths = self.widths[columns]
        owners = np.repeat(np.arange(len(columns)), widths)
        return (self.starts[columns] - np.cumsum(widths) + widths)[owners] + np.arange(len(owners)), owners

    def is_level(self, columns: Integers, values: Floats) -> Booleans:
        """Mark the values that are one of their column's levels, and all those of a column without levels."""
        counts, renumbered = self._level_counts
        found = np.ones(len(values), bool)
        if len(own := np.flatnonzero(counts[columns])):
            found[own] = (values[own] >= 0) & (values[own] < counts[columns[own]]) & (values[own] % 1 == 0)
        for position in renumbered:
            own = np.flatnonzero(columns == position)
            found[own] = (values[own, None] == self.columns[position].codes).any(axis=1)
        return found

    def encode(self, cells: Measurements) -> Measurements:
        """Convert measurements of columns to measurements of variables."""
        # A new row may hold a value that is not a level, which tells the models nothing.
        if not (is_level := self.is_level(cells.columns, cells.values)).all():
            cells = cells.where(is_level)
        if renumbered := self._level_counts[1]:
            cells = cells._replace(values=cells.values.copy())
            for position in renumbered:
                codes, own = np.array(self.columns[position].codes), cells.columns == position
                cells.values[own] = (cells.values[own, None] == codes).argmax(axis=1)
        if (self.widths == 1).all() and not self._is_indicator.any():
            return cells
        variables, owners = self.expand(cells.columns)
        values, is_indicator = cells.values[owners], self._is_indicator[variables]
        values[is_indicator] = values[is_indicator] == self.offsets[variables[is_indicator]]
        return Measurements(cells.rows[owners], variables, values)

    @cached_property
    def _level_counts(self) -> tuple[Integers, list[int]]:
        """Each column's number of levels if its codes are their ranks, and the other coded columns."""
        are_ranks = [column.codes == tuple(range(len(column.codes))) for column in self.columns]
        counts = np.array([len(column.codes) for column in self.columns]) * are_ranks
        return counts, [position for position, is_so in enumerate(are_ranks) if not is_so]

    @cached_property
    def _is_indicator(self) -> Booleans:
        return self.of_kind("category")

    @cached_property
    def offsets(self) -> Integers:
        """Each variable's position among those of its column. In a category, that is its level."""
        return np.arange(len(self.fields)) - self.starts[self.fields]


def _is_yes_or_no(column: ColumnSchema) -> bool:
    """Tell whether the column's name is enough to label its variable: for 0/1, 1/2, no/yes or False/True."""
    last = column.levels[-1] if column.levels else "yes"
    return is_affirmative(last) or label_text(last).isdecimal()


def column_names(labels: tuple[str, ...]) -> tuple[str, ...]:
    """Recover the names of the columns from the labels of a table's variables.

    >>> column_names(("age", "sex=m", "pain=none", "pain=typical"))
    ('age', 'sex', 'pain')
    """
    return tuple(dict.fromkeys(label.partition("=")[0] or label for label in labels))
