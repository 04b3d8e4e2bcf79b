"""Apply a set of rules to the models' proposals.

First everything that follows from the observed cells is deduced. Then the columns are settled one at a time,
each after those that govern it: its proposals are adjusted to the rules, kept within limits and moved to
values that the column can hold, and whatever follows from them is deduced in turn. So the last part of a sum
is always computed from the others, and a follow-up question is decided after the question before it.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from subspan.arrays import Booleans, Floats
from subspan.data.blocks import shortened
from subspan.estimation.rules.relation import Relation
from subspan.estimation.rules.support import Support
from subspan.estimation.rules.worksheet import UNDECIDED, ObservedRows, Worksheet

_MOST_ROUNDS = 20  # Deductions follow chains of this many rules. Limits could otherwise creep for ever.
_BESIDE = 1e-3  # A continuous value is moved this far past a threshold, relative to the threshold's size.


@dataclass(frozen=True)
class RuleSet:
    """The rules of one table. They are numbered: first the `relations`, and then a support for each column.

    Attributes:
        lower: Each column's lower bound, in the input's order; likewise `upper`.
        supports: What each column can hold, by its position. A column that can hold any number has none.
        relations: The rules that relate cells to each other.
        carried: The names of the carried columns that the relations read.
        leaves_blanks: Whether cells that do not apply stay blank. If not, they get the models' values.
    """

    lower: Floats = field(default_factory=lambda: np.empty(0))
    upper: Floats = field(default_factory=lambda: np.empty(0))
    supports: dict[int, Support] = field(default_factory=dict)
    relations: tuple[Relation, ...] = ()
    carried: tuple[str, ...] = ()
    leaves_blanks: bool = True

    def __bool__(self) -> bool:
        return bool(self.relations or self.supports)

    @property
    def spans_rows(self) -> bool:
        """Whether a row's fills depend on other rows, so that the whole table must be given at once."""
        return any(rule.spans_rows for rule in self.relations)

    def for_independent_rows(self) -> "RuleSet":
        """Drop the rules that relate rows to each other."""
        return replace(self, relations=tuple(rule for rule in self.relations if not rule.spans_rows))

    def worksheet(
        self, rows: ObservedRows, proposals: Floats | None = None, rng: np.random.Generator | None = None
    ) -> Worksheet:
        return Worksheet(rows, self.supports, (self.lower, self.upper), proposals, rng)

    def deduce(self, sheet: Worksheet) -> Worksheet:
        """Work out what the known cells imply. On a new worksheet, this is certain and needs no model."""
        # A rule has nothing to deduce unless one of its columns has a gap.
        sheet.changed.update(np.flatnonzero(~sheet.is_observed.all(axis=0)).tolist())
        self._propagate(sheet)
        return sheet

    def apply(self, sheet: Worksheet, centres: Floats | None = None) -> Worksheet:
        """Settle every gap. For an imputation, `centres` are the expected values of the proposals."""
        self.deduce(sheet)
        is_full = np.asarray(sheet.is_observed.all(axis=0))
        for column in self._settling_order:
            if is_full[column] or not (is_free := sheet.free(column)).any():
                continue
            for number, rule in self._rules_of[column]:
                sheet.rule = number
                if (waiting := rule.prepare(sheet, column)) is not None:
                    is_free &= ~waiting
            self._settle(sheet, column, is_free, centres)
            self._propagate(sheet)
        # What is left is the columns that no relation involves, and the blank cells.
        is_left = np.isnan(sheet.known)
        for column in np.flatnonzero(is_left.any(axis=0)).tolist():
            if column in self.supports:
                self._round(sheet, column, is_left[:, column], centres)
        np.copyto(sheet.values, np.clip(sheet.values, sheet.lower, sheet.upper), where=is_left)
        if self.leaves_blanks:
            sheet.values[sheet.blank] = np.nan
        return sheet

    def expected(self, certain: Worksheet, estimates: Floats) -> Floats:
        """Correct the gaps' estimates by what is `certain`, without rounding them."""
        limited = np.where(certain.is_observed, estimates, np.clip(estimates, certain.lower, certain.upper))
        is_deduced = ~certain.is_observed & ~np.isnan(certain.known)
        return np.where(
            certain.blank & self.leaves_blanks, np.nan, np.where(is_deduced, certain.known, limited)
        )

    def interval(
        self,
        certain: Worksheet,
        filled: Floats,
        estimates: Floats,
        bounds: tuple[Floats, Floats],
        *,
        rounds: bool,
    ) -> tuple[Floats, Floats]:
        """Correct the models' intervals. Each contains its cell's estimate, and its fill if it `rounds`."""
        is_deduced = ~certain.is_observed & ~np.isnan(certain.known)
        inner = np.where(certain.is_observed | (not rounds), estimates, filled)
        ends = []
        for bound, sign, outermost in zip(bounds, (-1, 1), (np.minimum, np.maximum), strict=True):
            end = np.where(certain.is_observed, bound, np.clip(bound, certain.lower, certain.upper))
            end = np.where(
                is_deduced, np.clip(certain.known + sign * certain.slack, self.lower, self.upper), end
            )
            reach = outermost(inner, estimates)
            for column, support in self.supports.items():
                if rounds and not support.has_levels:
                    own = ~is_deduced[:, column]
                    end[own, column] = support.snap(end[own, column])
                    outward = support.snap(reach[own, column], "up" if sign > 0 else "down")
                    reach[own, column] = outermost(reach[own, column], outward)
            end = outermost(end, reach)
            end[np.isnan(bound) & (~is_deduced | self._has_levels)] = np.nan
            ends.append(end)
        return ends[0], ends[1]

    @cached_property
    def _has_levels(self) -> Booleans:
        return np.array([k in self.supports and self.supports[k].has_levels for k in range(len(self.lower))])

    @cached_property
    def _rules_of(self) -> dict[int, list[tuple[int, Relation]]]:
        found: dict[int, list[tuple[int, Relation]]] = {}
        for number, rule in enumerate(self.relations):
            for column in rule.columns:
                found.setdefault(column, []).append((number, rule))
        return found

    @cached_property
    def _settling_order(self) -> list[int]:
        """List the related columns, each after its inputs. A cycle is entered at a column with levels."""
        inputs: dict[int, set[int]] = {column: set() for column in sorted(self._rules_of)}
        for rule in self.relations:
            inputs[rule.column].update(rule.inputs)
        order: dict[int, None] = {}
        while left := [column for column in inputs if column not in order]:
            ready = [column for column in left if inputs[column] <= order.keys()]
            order |= dict.fromkeys(ready or [max(left, key=lambda column: bool(self._has_levels[column]))])
        return list(order)

    def _propagate(self, sheet: Worksheet) -> None:
        for _ in range(_MOST_ROUNDS):
            due = {number for column in sheet.changed for number, _ in self._rules_of.get(column, ())}
            sheet.changed.clear()
            if not due:
                return
            for sheet.rule in sorted(due):
                self.relations[sheet.rule].deduce(sheet)

    def _round(self, sheet: Worksheet, column: int, where: Booleans, centres: Floats | None) -> None:
        support, proposals = self.supports[column], sheet.values[where, column]
        if sheet.rng is None or centres is None or support.has_levels or np.isnan(proposals).any():
            sheet.values[where, column] = support.snap(proposals)
        else:
            sheet.values[where, column] = support.snap_draws(proposals, centres[where, column], sheet.rng)
        is_moved = np.flatnonzero(where)[sheet.values[where, column] != proposals]
        is_moved = is_moved[sheet.decided_by[is_moved, column] == UNDECIDED]
        sheet.decided_by[is_moved, column] = len(self.relations) + column

    def _settle(self, sheet: Worksheet, column: int, where: Booleans, centres: Floats | None) -> None:
        """Give the free cells among `where` their final values."""
        if column in self.supports:
            self._round(sheet, column, where, centres)
        values, known = sheet.values[:, column], sheet.known[:, column]
        before = [rule.broken(sheet) for _, rule in self._rules_of[column]]
        np.copyto(
            values, np.clip(shortened(values), sheet.lower[:, column], sheet.upper[:, column]), where=where
        )
        np.copyto(known, values, where=where)
        sheet.changed.add(column)
        is_wrong = np.zeros(len(sheet), bool)
        for (number, rule), was_broken in zip(self._rules_of[column], before, strict=True):
            is_wrong |= (breaks := rule.broken(sheet) & ~was_broken & where)
            sheet.decided_by[breaks, column] = number
        if is_wrong.any():
            self._repair(sheet, column, is_wrong, before)

    def _repair(self, sheet: Worksheet, column: int, where: Booleans, before: list[Booleans]) -> None:
        """Replace values that break a rule by the nearest that break none, or by the commonest such level."""
        support, rules = self.supports.get(column, Support()), [rule for _, rule in self._rules_of[column]]
        options = np.array(support.codes)
        if not len(options):
            edges = np.array([number for rule in rules for number in rule.thresholds()])
            beside = support.step or _BESIDE * np.maximum(np.abs(edges), _BESIDE)
            options = support.snap(shortened(np.concatenate([edges - beside, edges, edges + beside])))
        values, known = sheet.values[:, column], sheet.known[:, column]
        proposals, best = values.copy(), np.full(len(sheet), np.inf)
        for place, option in enumerate(options):
            known[where] = option
            is_allowed = where & (sheet.lower[:, column] <= option) & (option <= sheet.upper[:, column])
            for rule, was_broken in zip(rules, before, strict=True):
                is_allowed &= was_broken | ~rule.broken(sheet)
            costs = np.abs(proposals - option)
            if support.shares:
                # The least of exponential variables with these rates is a level drawn by its share.
                waits = np.ones(len(sheet)) if sheet.rng is None else sheet.rng.exponential(size=len(sheet))
                costs = waits / support.shares[place]
            is_better = is_allowed & (costs < best)
            values[is_better], best[is_better] = option, costs[is_better]
        known[where] = values[where]
