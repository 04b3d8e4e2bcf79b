"""Turn a formula and a table's columns into an outcome and a design matrix.

Categories get treatment contrasts by R's rule: within a term, a category omits its reference level if the
rest of the term is in the model too, and otherwise has an indicator for every level.
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from subspan.analysis.formula import INTERCEPT, MAX_COEFFICIENTS, Factor, Family, Formula
from subspan.analysis.table import ImputedTable, Variable
from subspan.arrays import Booleans, Floats
from subspan.errors import InputError
from subspan.expressions.evaluation import evaluate, find_level
from subspan.expressions.parsing import Expression

Values = Mapping[str, Floats]
"""The values of the formula's columns, by name."""

_Product = tuple[tuple[Factor, int | None], ...]
"""A column of the design matrix: its factors, each with its level's code if it is a category."""


class Imputation(NamedTuple):
    """One completed data set. The response is kept apart, since it is imputed on the model's own scale."""

    values: Values
    response: Floats


class ModelData(NamedTuple):
    """What is fitted: the rows of one imputation in which every term has a value."""

    matrix: Floats
    offset: Floats
    response: Floats
    time: Floats | None


class Design:
    """The coding of one formula on one table, which is the same for every imputation.

    Attributes:
        variables: The formula's columns.
        names: The name of each coefficient.
        references: The reference level of each category.
        event: The level of a yes/no outcome that counts as 1, unless it is 1.
        eligible: The rows that may be analysed. A Cox model leaves out those without a time or an event.
        is_recoded: Whether some imputations had to be rounded to a level, or have a level that is left out.
        warnings: About levels and rows that are left out.
    """

    def __init__(self, formula: Formula, family: Family, table: ImputedTable) -> None:
        self.formula, self.family = formula, family
        self.variables = {name: table.variable(name) for name in formula.columns}
        numbered = [f.label for f in formula.factors if f.is_category and not self.variables[f.label].levels]
        self.variables |= {name: self.variables[name].as_category() for name in numbered}
        self.is_recoded = any(self.variables[name].gaps.any() for name in numbered)
        self.warnings: list[str] = []
        self.eligible = self._eligible_rows(table.height)
        self.event, self._event_code = self._find_event()
        categories = [f for f in formula.factors if (own := self._bare(f.expression)) and own.levels]
        self._levels = {factor: self._choose_levels(factor) for factor in categories}
        self.references = {f.label: self._level_name(f, codes[0]) for f, codes in self._levels.items()}
        self._products = self._expand()
        self.names = tuple(map(self._name, self._products))
        if len(set(self.names)) < len(self.names):
            raise InputError("Two terms have the same name. Rename the column that is named like a term.")
        self._check_observed()
        self.warnings += self._unknown_levels()

    @property
    def observed(self) -> Values:
        return {name: variable.observed for name, variable in self.variables.items()}

    def imputation(self, values: Values) -> Imputation:
        """Compute the response from the values, with 1 for the event if it is a yes/no outcome."""
        if self._event_code is None:
            return Imputation(values, self.evaluate(self.formula.response, values))
        codes = values[str(self.formula.response.value)]
        return Imputation(values, np.where(np.isnan(codes), np.nan, codes == self._event_code))

    def evaluate(self, expression: Expression, values: Values) -> Floats:
        return evaluate(
            expression, {name: self.variables[name].decode(values[name]) for name in expression.columns}
        )

    def predictors(self, values: Values) -> tuple[Floats, Floats]:
        """Compute the design matrix and the offset. The values may be any arrays that broadcast together."""
        shape = np.broadcast_shapes(*(array.shape for array in values.values()))
        parts: dict[tuple[Factor, int | None], Floats] = {}
        for factor in self.formula.factors:
            if factor in self._levels:
                codes = values[factor.label]
                unknown = np.where(np.isin(codes, self._levels[factor]), 0.0, np.nan)
                parts |= {(factor, code): unknown + (codes == code) for code in self._levels[factor]}
            else:
                parts[factor, None] = self.evaluate(factor.expression, values)
        matrix = np.empty((*shape, len(self._products)))
        for position, product in enumerate(self._products):
            matrix[..., position] = math.prod(parts[part] for part in product)
        return matrix, sum(
            (self.evaluate(offset, values) for offset in self.formula.offsets), np.zeros(shape)
        )

    def usable_rows(self, imputation: Imputation) -> Booleans:
        """Find the eligible rows in which the response and every term have a value."""
        matrix, offset = self.predictors(imputation.values)
        return np.asarray(self.eligible & np.isfinite(matrix.sum(axis=1) + offset + imputation.response))

    def model_data(self, imputation: Imputation) -> ModelData:
        (matrix, offset), rows = self.predictors(imputation.values), self.usable_rows(imputation)
        time = self.evaluate(self.formula.time, imputation.values)[rows] if self.formula.time else None
        return ModelData(matrix[rows], offset[rows], imputation.response[rows], time)

    def terms_using(self, columns: set[str]) -> tuple[str, ...]:
        """Name the coefficients whose terms use any of these columns."""
        return tuple(
            name
            for name, product in zip(self.names, self._products, strict=True)
            if any(columns.intersection(factor.expression.columns) for factor, _ in product)
        )

    def group_sizes(self) -> dict[str, int]:
        """Count the observed rows at each reference level, and those off each term's commonest value."""
        sizes = {
            self._name(((factor, codes[0]),)): int(np.sum(variable.observed[self.eligible] == codes[0]))
            for factor, codes in self._levels.items()
            if (variable := self.variables[factor.label]).is_measured
        }
        for name, column in zip(self.names, self.predictors(self.observed)[0][self.eligible].T, strict=True):
            counts = np.unique(column[~np.isnan(column)], return_counts=True)[1]
            if len(counts):
                sizes[name] = int(counts.sum() - (name != INTERCEPT) * counts.max())
        return sizes

    def _bare(self, expression: Expression) -> Variable | None:
        """Give the column that an expression consists of, if it is nothing more than a column."""
        return self.variables[str(expression.value)] if expression.kind == "column" else None

    def _eligible_rows(self, height: int) -> Booleans:
        eligible = np.ones(height, bool)
        for name in self.formula.outcome_columns:
            if not self.variables[name].is_measured:
                raise InputError(
                    f"The outcome {name!r} was never measured here, so this table says nothing about it. "
                    "Analyse it at the sites that measured it."
                )
            if self.family == "cox":
                eligible &= ~self.variables[name].gaps
        if not eligible.all():
            self.warnings.append(
                f"Rows left out because their time or event is missing: {np.sum(~eligible):,}."
            )
        for name, variable in self.variables.items():
            blank = np.isnan(variable.imputed).all(axis=0) & eligible
            if blank.any():
                self.warnings.append(
                    f"Column {name!r} does not apply, or cannot be filled, in {blank.sum():,} of the rows. "
                    "They are left out, so the result describes only the other rows. To keep them, give the "
                    "column a value there, such as 0."
                )
                eligible &= ~blank
        return eligible

    def _find_event(self) -> tuple[str | None, float | None]:
        """Find the event's name and code: the later of two levels, or the greater of two numbers."""
        variable = self._bare(self.formula.response)
        if variable is None or self.family not in ("binomial", "cox"):
            return None, None
        if len(variable.levels) == 2:
            return variable.levels[1], 1.0
        if not variable.levels and len(variable.distinct) == 2 and variable.distinct.tolist() != [0, 1]:
            return f"{variable.distinct[1]:g}", float(variable.distinct[1])
        return None, None

    def _choose_levels(self, factor: Factor) -> list[int]:
        """List the codes of the levels that have data in every imputation, with the reference first."""
        variable = self.variables[factor.label]
        imputed = variable.imputed[:, self.eligible]
        sources = variable.observed[None, self.eligible] if variable.is_measured else imputed
        if len(variable.levels) > MAX_COEFFICIENTS:
            raise InputError(f"Column {factor.label!r} has too many values to be a category. Remove the C().")
        codes = [code for code in range(len(variable.levels)) if (sources == code).any(axis=1).all()]
        for code, level in enumerate(variable.levels):
            if code not in codes and (found := int((imputed == code).any(axis=1).sum())):
                self.is_recoded = True
                self.warnings.append(
                    f"The level {level!r} of {factor.label!r} is never observed in the analysed rows, and is "
                    f"only imputed, in {found} of {len(imputed)} imputations. It gets no coefficient."
                )
        present = [variable.levels[code] for code in codes]
        if len(codes) < 2:
            raise InputError(
                f"Column {factor.label!r} has fewer than two levels in the analysed rows, so its effect "
                "cannot be estimated. Leave it out of the formula."
            )
        first = 0 if factor.reference is None else find_level(present, factor.reference)
        if first is None:
            raise InputError(
                f"The reference level {factor.reference!r} does not occur in column {factor.label!r}. "
                f"Choose one of {', '.join(map(repr, present))}."
            )
        return [codes.pop(first), *codes]

    def _expand(self) -> list[_Product]:
        is_cox = self.family == "cox"  # The baseline hazard takes the place of an intercept.
        products: list[_Product] = [()] if self.formula.has_intercept and not is_cox else []
        spanned: set[frozenset[Factor]] = {frozenset()} if products or is_cox else set()
        for term in self.formula.terms:
            choices: list[list[tuple[Factor, int | None]]] = []
            for factor in term:
                if factor not in self._levels:
                    choices.append([(factor, None)])
                    continue
                rest = frozenset(term) - {factor}
                choices.append([(factor, code) for code in self._levels[factor][rest in spanned :]])
                spanned.add(rest)
            spanned.add(frozenset(term))
            if len(products) + math.prod(map(len, choices)) > MAX_COEFFICIENTS:
                raise InputError(
                    f"The model has more than {MAX_COEFFICIENTS} coefficients. Use fewer levels or "
                    "interactions."
                )
            products += itertools.product(*choices)
        return products

    def _level_name(self, factor: Factor, code: int) -> str:
        return self.variables[factor.label].levels[code]

    def _name(self, product: _Product) -> str:
        parts = (
            f.label if code is None else f"{f.label}[{self._level_name(f, code)}]" for f, code in product
        )
        return ":".join(parts) or INTERCEPT

    def _unknown_levels(self) -> list[str]:
        """Warn of each quoted level that its column lacks. It may be misspelled, or another site's."""
        expressions = [self.formula.response, *(factor.expression for factor in self.formula.factors)]
        return [
            f"Column {variable.name!r} has no level {level}, so no row equals it in {node}. Check its "
            "spelling."
            for node in dict.fromkeys(node for expression in expressions for node in expression.walk())
            for variable in filter(None, map(self._bare, node.operands))
            for level in node.operands
            if level.kind == "level" and variable.levels and find_level(variable.levels, level.value) is None
        ]

    def _check_observed(self) -> None:
        """Refuse observed values that the formula or the family cannot take."""
        formula, observed = self.formula, self.observed
        expressions = [f.expression for f in formula.factors if f not in self._levels] + [*formula.offsets]
        expressions += [formula.time] if formula.time else []
        for expression in expressions + ([formula.response] if self._event_code is None else []):
            is_given = np.all([~self.variables[name].gaps for name in expression.columns], axis=0)
            if count := np.sum(self.eligible & is_given & np.isnan(self.evaluate(expression, observed))):
                raise InputError(
                    f"{expression} is undefined in {count:,} of the rows, as the logarithm of 0 or a "
                    "division by 0 is. Correct those values, or use a term that allows them, such as "
                    "log1p(x)."
                )
        response = self.imputation(observed).response
        response = response[self.eligible & ~np.isnan(response)]
        if self.family in ("binomial", "cox") and not np.isin(response, (0, 1)).all():
            raise InputError(
                f"{formula.response} must have two values to be the event of a {self.family} model. Write "
                f"the event as a comparison, such as {formula.response} == 1, or choose another family."
            )
        if self.family == "poisson" and np.any((response < 0) | (response % 1 != 0)):
            raise InputError(
                f"{formula.response} must hold counts to be the outcome of a poisson model. For a rate, use "
                "the count as the outcome and add offset(log(exposure))."
            )
        if len(np.unique(response)) < 2 and not (self.family == "cox" and response.any()):
            raise InputError(f"The outcome {formula.response} does not vary, so there is nothing to explain.")
        if formula.time and np.any(self.evaluate(formula.time, observed) < 0):
            raise InputError(f"The time {formula.time} is negative in some rows. Correct those values.")
