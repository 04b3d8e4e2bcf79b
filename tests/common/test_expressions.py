import contextlib
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subspan.analysis.formula import parse_formula
from subspan.errors import InputError
from subspan.expressions.evaluation import CodedColumn, evaluate
from subspan.expressions.parsing import FUNCTIONS, parse_expression

NAN = np.nan
COLUMNS = {
    "a": np.array([1.0, 2.0, NAN, 0.0]),
    "b.c": np.array([4.0, NAN, 1.0, -1.0]),
    "body weight": np.array([80.0, 60.0, 70.0, 90.0]),
    "smoker": CodedColumn(np.array([0, 1, NAN, 1]), ["No", "Yes"]),
    "pain": CodedColumn(np.array([0, 1, 2, NAN]), ["none", "mild", "bad"], ordered=True),
    "flag": CodedColumn(np.array([0, 1, 1, NAN]), [False, True]),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("`body weight` / 10 - a * 2", [6, 2, NAN, 9]),
        ("-a ** 2 + 2 ^ -1", [-0.5, -3.5, NAN, 0.5]),
        ("2 ** 3 ** 2 - 8 / 4 / 2", 511),
        ("a ** 0", [1, 1, NAN, 1]),
        ("log(a) + 1 / a", [1, np.log(2) + 0.5, NAN, NAN]),
        ("np.sqrt(b.c)", [2, NAN, 1, NAN]),
        ("max(a, b.c, 0.5) + round(1.26, 1)", [5.3, NAN, NAN, 1.8]),
        ("0 < a <= 1", [1, 0, NAN, 0]),
        ("smoker == ' yes'", [0, 1, NAN, 1]),
        ("smoker != 'former'", [1, 1, NAN, 1]),
        ("pain >= 'mild'", [0, 1, 1, NAN]),
        ("pain not in ('none', \"bad\")", [0, 1, 0, NAN]),
        ("a in [0, 2]", [0, 1, NAN, 1]),
        ("flag == True and not a == 1", [0, 1, NAN, NAN]),
        ("a > 1 or b.c > 0", [1, 1, 1, 0]),
        ("a < 2 and b.c > 2", [1, 0, 0, 0]),
    ],
)
def test_an_expression_has_its_usual_value_and_gaps_propagate(text, expected):
    np.testing.assert_allclose(evaluate(parse_expression(text), COLUMNS), expected)


def test_every_listed_function_can_be_computed():
    for name, (least, _) in FUNCTIONS.items():
        call = parse_expression(f"{name}({', '.join(['`body weight`'] * least)})")
        assert np.isfinite(evaluate(call, COLUMNS)).all()


def test_an_expression_reports_its_columns_once_each():
    assert parse_expression("log(b) + `a b` * b > 1 or c == 'd'").columns == ("b", "a b", "c")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not empty"),
        ("a +", "ends where a column or a value"),
        ("(a", r"ends where '\)'"),
        ("body weight", "backticks"),
        ("a = 1", "Write =="),
        ("a > 1 & a < 2", "Write 'and'"),
        ("smoker == 'yes", "Close the quotation"),
        ("print('hello')", "no function 'print'"),
        ("a.mean()", "no function 'a.mean'"),
        ("a[0]", "Character 2"),
        ("lambda: 1", "Character 7"),
        ("log(a, 2)", "at most 1"),
        ("1e999", "too large"),
        ("a+" * 1000 + "a", "2,001 characters"),
        ("a+" * 900 + "a", "inside one another"),
        ("(" * 900 + "a" + ")" * 900, "inside one another"),
        ("abs(" * 300 + "a" + ")" * 300, "inside one another"),
        ("-" * 1900 + "a", "inside one another"),
        ("0<(" * 40 + "a" + ")<1" * 40, "chain of comparisons"),
        ("smokr == 'yes'", "Did you mean 'smoker'"),
        ("smoker + 1", "as in smoker == 'Yes'"),
        ("smoker > 'no'", "holds levels"),
        ("pain > 'awful'", "not one of the ordered levels"),
        ("'a' * 2", "backticks, not quotes"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused_with_the_reason(text, message):
    with pytest.raises(InputError, match=message):
        evaluate(parse_expression(text), COLUMNS)


PIECES = [
    "a",
    "`b.c`",
    "smoker",
    "'yes'",
    "2",
    "(",
    ")",
    "(",
    ")",
    "log(",
    "max(",
    ",",
    "+",
    "-",
    "*",
    "/",
    "**",
]
PIECES += ["<", "==", "and", "or", "not", "in", "~", ":", "I(", "C(", "1", "`", "é"]
EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "`body weight`", "`not`", "2.5", "1e30", '"it\'s"']),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "/", "**", "<", "and", "or"]), inner)
        | st.builds(str.format, st.sampled_from(["(-{})", "(not {})", "exp({})", "({} in (1, a))"]), inner)
    ),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(EXPRESSIONS)
def test_the_standard_spelling_parses_to_the_same_tree(text):
    expression = parse_expression(text)
    assert parse_expression(str(expression)) == expression


def test_any_text_is_either_computed_or_refused_as_input():
    random, computed = np.random.default_rng(0), 0
    for _ in range(3000):
        text = " ".join(random.choice(PIECES, random.integers(1, 7)))
        with contextlib.suppress(InputError):
            parse_formula(f"y ~ {text}")
        with contextlib.suppress(InputError):
            computed += evaluate(parse_expression(text), COLUMNS).dtype == float
    assert computed > 50


def test_formulas_and_records_are_checked_without_numpy():
    program = "import sys, subspan.analysis.record; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
