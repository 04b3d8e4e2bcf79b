"""Each table is large enough that imputations which ignored the model would miss the full-data estimate."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import subspan
from subspan import analyze

COUNT = 1500


def error_after_imputing(table, gaps, formula, term):
    """Give the estimate's relative distance from the one without gaps."""
    whole = analyze(subspan.complete(table), formula).terms[term]
    for name, rows in gaps.items():
        table.loc[rows, name] = np.nan
    return abs(
        analyze(subspan.complete(table), formula, imputations=3).terms[term].estimate / whole.estimate - 1
    )


@pytest.mark.parametrize(("formula", "term"), [("y ~ x * arm", "x:arm[b]"), ("y ~ x + I(x^2)", "I(x ** 2)")])
def test_interactions_and_curves_survive_gaps_in_every_column(formula, term):
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, COUNT))
    arm = random.choice(["a", "b"], COUNT)
    table = pd.DataFrame({"x": x, "arm": arm, "y": x * (2 * (arm == "b") if "arm" in formula else x) + noise})
    gaps = {name: random.random(COUNT) < 0.2 for name in table}
    assert error_after_imputing(table, gaps, formula, term) < 0.07


def test_a_strong_hazard_ratio_survives():
    random = np.random.default_rng(0)
    x = random.normal(size=600)
    event, censoring = random.exponential(np.exp(-1.5 * x)), random.exponential(3, 600)
    table = pd.DataFrame({"x": x, "time": np.minimum(event, censoring), "died": event < censoring})
    assert error_after_imputing(table, {"x": random.random(600) < 0.5}, "Surv(time, died) ~ x", "x") < 0.08


def test_a_column_outside_the_formula_corrects_the_dropout_that_depends_on_it():
    random = np.random.default_rng(0)
    x, noise, own, other = random.normal(size=(4, COUNT))
    table = pd.DataFrame(
        {"x": x, "y": x**2 + 2 * noise, "earlier": noise + 0.3 * own, "other": noise + other}
    )
    gaps = {"y": random.random(COUNT) < expit(3 * table.earlier * (x**2 > 1) - 0.5), "other": own > 1}
    assert error_after_imputing(table, gaps, "y ~ I(x ** 2)", "I(x ** 2)") < 0.05


def test_censored_outcomes_stay_below_their_limit():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 300))
    y = 10 + x + noise
    table = pd.DataFrame({"x": x, "y": [f"{value:.2f}" if value > 9 else "<9" for value in y]})
    analysis = analyze(subspan.complete(table, method="fast"), "y ~ x + I(x ** 2)", imputations=3)
    assert analysis.rows == 300
    assert all(imputation.response[y <= 9].max() <= 9 for imputation in analysis._model.imputations)
