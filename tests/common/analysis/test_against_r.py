"""Compare with the figures that reference.R prints, from R's mice 3.15.0 and metafor 3.8.1."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import subspan
from subspan import analyze, combine, pool
from subspan.analysis.design import Design
from subspan.analysis.fitting import fit_imputations
from subspan.analysis.formula import parse_formula
from subspan.analysis.pooling import apply_rubins_rules
from subspan.analysis.record import SiteEstimates
from subspan.analysis.table import ImputedTable

FORMULAS = {
    "gaussian": "y ~ x * arm + log(z) + I(x^2)",
    "binomial": "event ~ x + C(arm, ref='c')",
    "poisson": "count ~ arm + x:arm + offset(log(z)) - 1",
    "cox": "Surv(time, event) ~ x + arm",
}
# Each has the estimate, its standard error, the interval, the p-value, the FMI and the degrees of freedom.
MICE = {
    "gaussian": {
        "x": [0.93551782, 0.34854558, 0.23314058, 1.6378951, 0.010201805, 0.10883577, 44.156302],
        "x:arm[c]": [-0.0037819791, 0.50354465, -1.0163424, 1.0087784, 0.99403864, 0.071485227, 47.787984],
    },
    "binomial": {
        "x": [1.5099121, 0.48917883, 0.5212834, 2.4985409, 0.0036651457, 0.16496869, 40.050142],
        "arm[b]": [0.29926665, 0.74931292, -1.2045395, 1.8030728, 0.69125204, 0.067043438, 51.711429],
    },
    "poisson": {
        "arm[c]:x": [0.4790108, 0.31105642, -0.14590368, 1.1039253, 0.12993486, 0.071360697, 49.554267]
    },
    "cox": {
        "x": [1.3569771, 0.4221339, 0.39590703, 2.3180472, 0.011157851, 0.5697661, 8.6379113],
        "arm[c]": [-0.066633066, 0.42988154, -0.94409183, 0.8108257, 0.8778435, 0.11508856, 30.393561],
    },
}
A, A_ERRORS = [0.10, 0.45, 0.80, 0.20, 0.95], [0.10, 0.20, 0.15, 0.30, 0.12]
B, B_ERRORS = [-1.0, -0.2, -1.9, -0.7], [0.30, 0.25, 0.40, 0.20]


def imputation(k):
    i = np.arange(1, 61)
    arm = np.array(["a", "b", "c"])[i % 3]
    signal = np.sin(i) * (1 + (arm == "b")) + 1.5 * np.cos(2.3 * i)
    return pd.DataFrame(
        {
            "x": np.sin(i) + np.where(i % 4 == 0, 0.6 * np.cos(i * k), 0),
            "arm": arm,
            "z": 2 + np.cos(0.7 * i),
            "y": signal,
            "event": (signal > -0.5).astype(float),
            "count": np.floor(np.exp(signal / 2) + 0.5),
            "time": np.ceil(10 * np.exp(-np.sin(i) / 2 + np.sin(5.1 * i))),
        }
    )


@pytest.fixture(scope="module")
def first():
    return subspan.complete(imputation(1))


@pytest.mark.parametrize("family", FORMULAS)
def test_our_fits_pool_as_mice_pools_r_s(first, family):
    design = Design(parse_formula(FORMULAS[family]), family, ImputedTable(first, 5, 0))
    imputations = [
        design.imputation({**design.observed, "x": imputation(k).x.to_numpy()}) for k in range(1, 6)
    ]
    fits = [fit.coefficients for fit in fit_imputations(design, imputations)]
    terms = apply_rubins_rules(fits, 0.95, is_linear=family == "gaussian").terms
    for name, figures in MICE[family].items():
        assert terms[name] == pytest.approx(figures, rel=2e-4)


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_pool_agrees_with_mice_on_the_user_s_own_fits(family):
    def fit(table):
        terms = table[["x"]].assign(b=table.arm == "b", c=table.arm == "c").astype(float)
        if family == "cox":
            return sm.PHReg(table.time, terms, table.event, ties="efron").fit()
        return sm.Logit(table.event, sm.add_constant(terms)).fit(disp=False)

    pooled = pool(fit(imputation(k)) for k in range(1, 6))
    assert pooled.terms["x"] == pytest.approx(MICE[family]["x"], rel=1e-5)
    assert pooled.family == family


def test_a_table_without_gaps_gets_the_ordinary_fit(first):
    table, analysis = imputation(1), analyze(first, "y ~ x")
    plain = sm.OLS(table.y, sm.add_constant(table.x)).fit()
    assert analysis.terms["x"][:6] == pytest.approx(
        [plain.params.x, plain.bse.x, *plain.conf_int().loc["x"], plain.pvalues.x, 0]
    )
    assert analysis.imputations == 1


def site(coefficients, errors):
    size = len(errors)
    covariance = np.outer(errors, errors) * (0.6 + 0.4 * np.eye(size))
    fields = {"formula": "y ~ a + b - 1", "family": "gaussian", "rows": 100, "imputations": 20}
    return SiteEstimates(
        terms=("a", "b")[:size], coefficients=coefficients, covariance=covariance.tolist(), **fields
    )


def test_two_correlated_terms_combine_as_in_metafor():
    sites = [site([A[k], B[k]], [A_ERRORS[k], B_ERRORS[k]]) for k in range(4)] + [site(A[4:], A_ERRORS[4:])]
    frame = combine(sites).to_frame()
    assert [*frame.common_estimate, *frame.common_standard_error] == pytest.approx(
        [0.53295572, -0.57182622, 0.059850374, 0.11751582]
    )
    assert [*frame.estimate, *frame.tau] == pytest.approx(
        [0.52149255, -0.88849059, 0.3676557, 0.64710263], rel=1e-4
    )
    assert frame.sites.tolist() == [5, 4]


def test_hartung_knapp_intervals_and_heterogeneity_are_metafor_s():
    combined = combine(site([a], [error]) for a, error in zip(A, A_ERRORS, strict=True))
    assert combined.terms["a"][:5] == pytest.approx(
        [0.51886628, 0.17564246, 0.031204625, 1.0065279, 0.04179845], rel=1e-4
    )
    assert combined.heterogeneity["a"] == pytest.approx(
        [5, 0.35127357, 0.886121, 35.125, 4.3786439e-07], rel=1e-4
    )
    assert "disagree about a" in combined.warnings[0]


def test_sites_that_agree_by_chance_do_not_get_a_tiny_interval():
    combined = combine(site([a], [error]) for a, error in zip([0.50, 0.52, 0.49], A_ERRORS, strict=False))
    assert combined.terms["a"][:4] == pytest.approx([0.50032787, 0.076822128, 0.16978893, 0.83086681])
