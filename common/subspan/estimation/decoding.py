"""From the models' moments back to values that the input's columns can hold.

The last axis of every array runs over the variables of some columns, as `Variables.expand` lists them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr

from subspan.arrays import TINY, Floats, Integers
from subspan.data.kinds import ColumnSchema
from subspan.data.transforms import restored
from subspan.estimation.bounds import Bounds
from subspan.estimation.ensemble.members import Moments
from subspan.estimation.target import PreparedTarget

_MOST_EXPLAINED = 0.999  # of an indicator's variance, which keeps its odds finite


class _Discrete(NamedTuple):
    """One column with levels: where its cells are among the columns asked for, and among their variables."""

    facts: ColumnSchema
    is_text: bool
    cells: Integers
    places: Integers
    variables: Integers

    @property
    def codes(self) -> Floats:
        return np.array(self.facts.codes)


@dataclass(frozen=True)
class Decoder:
    """`columns` are in the models' order. A cell that has no value, or no interval, gets NaN."""

    target: PreparedTarget

    @cached_property
    def bounds(self) -> Bounds:
        return Bounds.of(self.target)

    def numbers(self, columns: Integers, working: Floats, *, bounded: bool = True) -> Floats:
        """The cells of the continuous columns, in the data's units."""
        variables = self.target.variables
        own, owners = variables.expand(columns)
        is_number = variables.continuous[own]
        if not is_number.all():
            own, owners, working = own[is_number], owners[is_number], working[..., is_number]
        values = restored(self._unscaled(own, working), self.target.settings)
        if bounded:
            np.clip(
                values, self.bounds.lower[columns[owners]], self.bounds.upper[columns[owners]], out=values
            )
        if len(owners) == len(columns):
            return values
        cells = np.full((*working.shape[:-1], len(columns)), np.nan)
        cells[..., owners] = values
        return cells

    def values(self, columns: Integers, moments: Moments, *, expected: bool) -> Floats:
        """Numbers, and the likeliest levels. If `expected`, a binary column has its probability instead."""
        cells = self.numbers(columns, moments.mean)
        for column in self._discrete(columns):
            if column.facts.kind == "ordinal":
                cells[..., column.cells] = self._nearest(column, moments.mean[..., column.places])
                continue
            chances = self._chances(column, moments)
            is_chance = (
                expected and column.facts.kind == "binary" and (not column.is_text or column.codes.max() == 1)
            )
            cells[..., column.cells] = (
                chances @ column.codes if is_chance else column.codes[chances.argmax(axis=-1)]
            )
        return cells

    def interval(
        self, columns: Integers, moments: Moments, margins: Floats, level: float
    ) -> tuple[Floats, Floats]:
        """A numbered column's bounds hold its likely levels. Text and categories have none."""
        lower, upper = (self.numbers(columns, moments.mean + sign * margins) for sign in (-1, 1))
        for column in self._discrete(columns):
            if column.is_text or column.facts.kind == "category":
                continue
            if column.facts.kind == "ordinal":
                means, margin = moments.mean[..., column.places], margins[..., column.places]
                ends = np.stack(
                    [self._nearest(column, means + sign * margin) for sign in (-1, 0, 1)], axis=-1
                )
            else:
                chances = self._chances(column, moments)
                ends = np.where(chances >= 1 - level, column.codes, (chances @ column.codes)[..., None])
            lower[..., column.cells], upper[..., column.cells] = ends.min(axis=-1), ends.max(axis=-1)
        return lower, upper

    def drawn(self, columns: Integers, working: Floats, moments: Moments, rng: np.random.Generator) -> Floats:
        """A binary cell goes by its drawn variable's quantile, which ties it to the row's other draws."""
        cells = self.numbers(columns, working)
        for column in self._discrete(columns):
            if column.facts.kind == "ordinal":
                cells[..., column.cells] = self._nearest(column, working[..., column.places])
                continue
            chances, places = self._chances(column, moments), column.places
            if column.facts.kind == "binary":
                deviations = np.sqrt(np.broadcast_to(moments.total, working.shape)[..., places] + TINY)
                quantiles = ndtr((working[..., places] - moments.mean[..., places]) / deviations)
            else:
                quantiles = rng.random((*chances.shape[:-1], 1))
            cells[..., column.cells] = column.codes[
                (quantiles > chances.cumsum(axis=-1)[..., :-1]).sum(axis=-1)
            ]
        return cells

    def _unscaled(self, variables: Integers, working: Floats) -> Floats:
        scaling = self.target.variables.scaling
        return working * scaling.scales[variables] + scaling.centres[variables]

    def _discrete(self, columns: Integers) -> Iterator[_Discrete]:
        coding, levels = self.target.variables.coding, self.target.observations.annotations.levels
        if coding is None or (variables := self.target.variables).continuous.all():
            return
        firsts = np.cumsum(coding.widths[columns]) - coding.widths[columns]
        for position in np.unique(coding.fields[~variables.continuous]).tolist():
            if len(cells := np.flatnonzero(columns == position)):
                offsets = np.arange(coding.widths[position])
                own = firsts[cells, None] + offsets, coding.starts[position] + offsets
                yield _Discrete(coding.columns[position], position in levels, cells, *own)

    def _nearest(self, column: _Discrete, working: Floats) -> Floats:
        ranks = self._unscaled(column.variables, working)[..., 0].round()
        return np.asarray(column.codes[np.clip(ranks, 0, len(column.codes) - 1).astype(int)])

    def _chances(self, column: _Discrete, moments: Moments) -> Floats:
        """Each level's probability, along a new last axis, by linear discriminant analysis.

        An indicator that is 1 in the share π of the rows has the fitted value m, with the residual variance
        v = (1 − R²) π (1 − π). If m is normal within each class,

            logit p = logit π + (m − π − R² (½ − π)) / v.
        """
        variables, own = self.target.variables, column.variables
        shares, means = variables.shares[own], self._unscaled(own, moments.mean[..., column.places])
        residual = np.broadcast_to(moments.total, moments.mean.shape)[..., column.places]
        variances = shares * (1 - shares)
        explained = np.clip(1 - residual * variables.scaling.scales[own] ** 2 / variances, 0, _MOST_EXPLAINED)
        chances = expit(
            logit(shares) + (means - shares - explained * (0.5 - shares)) / ((1 - explained) * variances)
        )
        if column.facts.kind == "binary":
            return np.concatenate([1 - chances, chances], axis=-1)
        return np.asarray((chances + TINY) / (chances + TINY).sum(axis=-1, keepdims=True))
