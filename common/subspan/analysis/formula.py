"""Model formulas in the notation of Wilkinson and Rogers (1973), as R and statsmodels write them.

    y ~ x * arm + log(z) + I(x ** 2)            a * b is a + b + a:b, and I(...) is arithmetic
    y ~ C(clinic, ref='north') - 1              a category with a stated reference level, and no intercept
    falls ~ arm + offset(log(years))            a term whose coefficient is fixed at 1
    Surv(time, status == 'dead') ~ age + arm    the outcome of a Cox model

The outcome, and whatever stands inside a function, is an expression of `subspan.expressions`.
"""

from dataclasses import dataclass, field
from typing import Literal

from subspan.errors import InputError
from subspan.expressions.parsing import Expression, Parser

Family = Literal["gaussian", "binomial", "poisson", "cox"]

_FAMILIES: dict[str, Family] = {
    **dict.fromkeys(["gaussian", "linear", "normal", "ols"], "gaussian"),
    **dict.fromkeys(["binomial", "logistic", "logit"], "binomial"),
    **dict.fromkeys(["poisson", "count"], "poisson"),
    **dict.fromkeys(["cox", "coxph", "survival"], "cox"),
}

INTERCEPT = "Intercept"

MAX_COEFFICIENTS = 200
"""A product of a few columns expands to very many terms, and a site's covariance matrix must stay small."""


@dataclass(frozen=True)
class Factor:
    """One variable on the right of a formula. Two factors are the same if their expressions are.

    Attributes:
        is_category: Whether `C(...)` asks for a column of numbers to be treated as levels.
        reference: The reference level, if the formula states one.
    """

    expression: Expression
    is_category: bool = field(default=False, compare=False)
    reference: str | None = field(default=None, compare=False)

    @property
    def label(self) -> str:
        return label_of(self.expression)


@dataclass(frozen=True)
class Formula:
    """A parsed model formula.

    Attributes:
        response: The outcome. In a Cox model it is the event, and `time` is the follow-up time.
        terms: Each is the product of its factors. Main effects come before interactions.
        offsets: Their sum is added to the linear predictor.
    """

    text: str
    response: Expression
    time: Expression | None
    terms: tuple[tuple[Factor, ...], ...]
    offsets: tuple[Expression, ...]
    has_intercept: bool

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        return _columns_of([self.time, self.response] if self.time else [self.response])

    @property
    def predictor_columns(self) -> tuple[str, ...]:
        return _columns_of([*(factor.expression for factor in self.factors), *self.offsets])

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.outcome_columns + self.predictor_columns))

    def is_same_model(self, other: "Formula") -> bool:
        """Say whether two formulas differ only in spelling, the order of terms, or stated references."""
        one, another = (
            (f.response, f.time, set(f.terms), set(f.offsets), f.has_intercept) for f in (self, other)
        )
        return one == another


def parse_formula(text: str) -> Formula:
    """Parse a model formula.

    Raises:
        InputError: The text is not a formula.

    Example:
        >>> formula = parse_formula("y ~ x * arm + I(x^2)")
        >>> [":".join(factor.label for factor in term) for term in formula.terms]
        ['x', 'arm', 'I(x ** 2)', 'x:arm']
    """
    return _FormulaParser(text).formula(text)


def family_of(formula: Formula, name: str | None) -> Family:
    """Resolve a family's name or alias. The default is Cox for a `Surv` outcome, and otherwise Gaussian.

    Raises:
        InputError: The family is unknown, or does not suit the formula.
    """
    if name is None:
        name = "cox" if formula.time else "gaussian"
    if (family := _FAMILIES.get(str(name).strip().lower())) is None:
        raise InputError(
            f"There is no family {name!r:.40}. Choose gaussian (linear), binomial (logistic), poisson or cox."
        )
    if family == "cox" and formula.time is None:
        raise InputError("A Cox model needs a time and an event. Write the outcome as Surv(time, event).")
    if family != "cox" and formula.time is not None:
        raise InputError(f"A Surv(...) outcome needs the family cox, not {family}.")
    if not formula.terms and (family == "cox" or not formula.has_intercept):
        raise InputError("The model has no coefficient to estimate. Add a term after the ~.")
    return family


def label_of(expression: Expression) -> str:
    """Name an expression as a table of coefficients does: a column by its plain name, arithmetic in I()."""
    if expression.kind == "column":
        return str(expression.value)
    return str(expression) if expression.kind == "function" else f"I({expression})"


def _columns_of(expressions: list[Expression]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for expression in expressions for name in expression.columns))


_Terms = list[frozenset[Expression]]


class _FormulaParser(Parser):
    noun = "formula"

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._factors: dict[Expression, Factor] = {}
        self._offsets: list[Expression] = []
        self._has_intercept = True

    def formula(self, text: str) -> Formula:
        if "~" not in text:
            self.fail("Write the outcome, a ~ and then the terms, as in 'y ~ x + arm'.")
        time = None
        if self._opens("Surv"):
            time = self._using_columns(self.expression())
            self.expect(",")
            response = self.expression()
            self.expect(")")
        else:
            response = self.atom() if self._skips("I") else self.expression()
        self.expect("~")
        products = self._sum(is_outermost=True)
        self.finish()
        if outcome := {self._using_columns(response), time} & self._factors.keys():
            self.fail(f"{outcome.pop()} is both the outcome and a term. Remove it from the terms.")
        terms = [tuple(f for key, f in self._factors.items() if key in product) for product in products]
        ordered = tuple(sorted(terms, key=len))
        return Formula(text.strip(), response, time, ordered, tuple(self._offsets), self._has_intercept)

    def _sum(self, *, is_outermost: bool = False) -> _Terms:
        self.nest(2)  # Each bracket costs twice as many Python frames here as in an expression.
        terms: _Terms = []
        is_added = not self.accept("-")
        while True:
            if is_outermost and self.peek()[:2] in (("number", "0"), ("number", "1")):
                self._has_intercept = (self.take().text == "1") == is_added
            elif is_outermost and is_added and self._opens("offset"):
                self._offsets.append(self._using_columns(self.expression()))
                self.expect(")")
            else:
                found = self._product()
                terms = self._distinct(terms + found if is_added else [t for t in terms if t not in found])
            if not (is_added := self.accept("+")) and not self.accept("-"):
                self.nest(-2)
                return terms

    def _product(self) -> _Terms:
        terms = self._interaction()
        while self.accept("*"):
            others = self._interaction()
            terms = self._distinct(terms + others + [a | b for a in terms for b in others])
        return terms

    def _interaction(self) -> _Terms:
        terms = self._group()
        while self.accept(":"):
            others = self._group()
            terms = self._distinct([a | b for a in terms for b in others])
        if self.peek().text in ("**", "/", "==", "!=", "<", "<=", ">", ">="):
            self.fail("Put arithmetic and comparisons inside I(), as in I(x ** 2) or I(age > 65).")
        return terms

    def _group(self) -> _Terms:
        if self.accept("("):
            terms = self._sum()
            self.expect(")")
            return terms
        if self.peek(1).text == "|":
            self.fail("Random effects are not supported. Use the grouping column as a category instead.")
        if self.peek().kind != "name":
            self.unexpected("a column")
        if self._opens("C") or self._opens("factor"):
            factor = self._category()
        else:
            self._skips("I")
            factor = Factor(self._using_columns(self.atom()))
        known = self._factors.setdefault(factor.expression, factor)
        if None not in (known.reference, factor.reference) and known.reference != factor.reference:
            self.fail(f"It gives {factor.label} two reference levels. State one.")
        if factor.is_category and known.reference is None:
            self._factors[factor.expression] = factor
        return [frozenset([factor.expression])]

    def _category(self) -> Factor:
        """Parse the rest of C(column), C(column, ref=level) or C(column, Treatment(level))."""
        column, reference = self.atom(), None
        if column.kind != "column":
            self.fail("C() takes the name of a column, as in C(arm, ref='placebo').")
        if self.accept(","):
            is_wrapped = self._opens("Treatment")
            if self.peek().text in ("ref", "reference") and self.peek(1).text == "=":
                self.take()
                self.take()
            sign, level = "-" * self.accept("-"), self.atom()
            if level.kind not in ("level", "number"):
                self.fail("Put the reference level in quotes, as in C(arm, ref='placebo').")
            reference = sign + str(level.value if level.kind == "level" else level)
            if is_wrapped:
                self.expect(")")
        self.expect(")")
        return Factor(column, True, reference)

    def _skips(self, function: str) -> bool:
        """Take the function's name if a call of it comes next."""
        found = (self.peek().text, self.peek(1).text) == (function, "(")
        if found:
            self.take()
        return found

    def _opens(self, function: str) -> bool:
        """Take the function's name and its opening bracket if a call of it comes next."""
        return self._skips(function) and self.accept("(")

    def _using_columns(self, expression: Expression) -> Expression:
        if not expression.columns:
            self.fail(f"{expression} uses no column. A column's name takes backticks, not quotes.")
        return expression

    def _distinct(self, terms: _Terms) -> _Terms:
        if len(distinct := list(dict.fromkeys(terms))) > MAX_COEFFICIENTS:
            self.fail(f"It expands to more than {MAX_COEFFICIENTS} terms. Use fewer interactions.")
        return distinct
