import pytest

from subspan.analysis.formula import family_of, parse_formula
from subspan.errors import InputError


@pytest.mark.parametrize(
    ("text", "terms", "has_intercept"),
    [
        ("y ~ x * arm + log(z) + I(x^2)", "x, arm, log(z), I(x ** 2), x:arm", True),
        ("y ~ (a + b) * c - b:c", "a, b, c, a:c", True),
        ("y ~ a:b + b:a + a:a - 1", "a, a:b", False),
        ("log(y) ~ 0 + `body weight` + I(age > 65)", "body weight, I(age > 65)", False),
        ("y ~ 1", "", True),
    ],
)
def test_terms_expand_as_in_r(text, terms, has_intercept):
    formula = parse_formula(text)
    assert ", ".join(":".join(factor.label for factor in term) for term in formula.terms) == terms
    assert formula.has_intercept == has_intercept


@pytest.mark.parametrize("category", ["C(arm, ref='b')", "C(arm, Treatment(reference='b'))", "C(arm, 'b')"])
def test_a_stated_reference_holds_wherever_the_column_occurs(category):
    formula = parse_formula(f"y ~ x:arm + {category} + C(arm):z")
    assert {f.reference for term in formula.terms for f in term if f.label == "arm"} == {"b"}


def test_a_survival_outcome_and_an_offset_count_among_the_columns():
    formula = parse_formula("Surv(days / 365, status == 'dead') ~ x + offset(log(w))")
    assert (formula.outcome_columns, formula.predictor_columns) == (("days", "status"), ("x", "w"))
    assert family_of(formula, None) == "cox"


@pytest.mark.parametrize(
    ("text", "family", "message"),
    [
        ("x + arm", None, "a ~ and then"),
        ("y ~", None, "ends where a column"),
        ("y ~ .", None, "where a column belongs"),
        ("y ~ x ** 2", None, r"inside I\(\)"),
        ("y ~ x + (1 | clinic)", None, "Random effects"),
        ("y ~ y + x", None, "both the outcome and a term"),
        ("'y' ~ x", None, "backticks"),
        ("y ~ C(arm, ref=b)", None, "in quotes"),
        ("y ~ C(a, 'x') + C(a, 'y'):b", None, "two reference levels"),
        ("y ~ " + "*".join("abcdefghij"), None, "more than 200 terms"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, None, "inside one another"),
        ("y ~ x", "gamma", "no family 'gamma'"),
        ("y ~ x", "cox", "Surv"),
        ("Surv(t, d) ~ x", "Logistic", "needs the family cox, not binomial"),
        ("Surv(t, d) ~ 1", None, "no coefficient"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_wrong_formula_is_refused_with_the_fix(text, family, message):
    with pytest.raises(InputError, match=message):
        family_of(parse_formula(text), family)
