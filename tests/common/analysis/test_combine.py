import numpy as np
import pytest

from subspan import InputError, combine
from subspan.analysis.record import SiteEstimates


def site(terms=None, **changes):
    terms = terms or {"Intercept": 1.0, "x": 0.5, "arm[b]": -1.0}
    fields = {
        "formula": "y ~ x + arm",
        "family": "gaussian",
        "terms": tuple(terms),
        "references": {"arm": "a"},
        "coefficients": tuple(terms.values()),
        "covariance": (0.01 * np.eye(len(terms))).tolist(),
        "rows": 100,
        "imputations": 20,
    }
    return SiteEstimates(**fields | changes)


def test_terms_are_matched_by_name_whatever_their_order_and_spelling():
    south = site(
        {"Intercept": 1.0, "arm[B]": -1.1, "arm[C]": 3.0, "x": 0.6},
        formula="y~C(arm, ref='a')+x",
        references={"arm": "A"},
    )
    combined = combine({"north": site(), "south": south})
    assert combined.to_frame().estimate.to_dict() == pytest.approx(
        {"Intercept": 1, "x": 0.55, "arm[b]": -1.05}
    )
    assert combined.sites["south"]["arm[b]"][:2] == (-1.1, 0.1)
    assert "fewer than 2 sites have them: arm[C]" in str(combined)
    assert "2 sites, 200 rows" in combined._repr_html_()


def test_a_site_adds_nothing_to_a_term_that_it_never_measured():
    borrowed = site({"Intercept": 1.0, "x": 9.0, "arm[b]": -1.0}, unmeasured=["x"])
    combined = combine([borrowed, site(), site()])
    assert (combined.terms["x"].estimate, combined.heterogeneity["x"].sites) == (pytest.approx(0.5), 2)
    assert "never measured" in combined.warnings[0]
    assert "x" not in combine([borrowed, site(), site()], minimum_sites=3).terms


def test_different_baselines_do_not_bias_the_common_slope():
    def at(intercept, mean):
        covariance = 0.01 * np.array([[1 + mean**2, -mean], [-mean, 1]])
        return site({"Intercept": intercept, "x": 0.5}, covariance=covariance.tolist())

    assert combine([at(0, 1), at(10, 4)]).common["x"].estimate == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (site(references={"arm": "b"}), r"different reference levels.*C\(arm, ref='b'\)"),
        (site(references={}), "levels or numbers"),
        (site(formula="y ~ x + arm + age"), "different models"),
        (site(formula="log(y) ~ x + arm"), "different models"),
        (site(family="poisson"), "different models"),
        (site(formula=None), "different models"),
        (site(event="alive"), "different values as the event"),
        ({"x": 0.5}, "is a dict"),
    ],
)
def test_estimates_that_mean_different_things_are_not_combined(other, message):
    with pytest.raises(InputError, match=message):
        combine([site(), other])


def test_one_site_is_too_few():
    with pytest.raises(InputError, match="at least 2 sites"):
        combine(site())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coefficients": [1, 2]}, "for each term"),
        ({"coefficients": [1, 2, float("nan")]}, "coefficients.2"),
        ({"covariance": np.ones((3, 3)).tolist()}, "positive definite"),
        ({"covariance": (np.eye(3) + 0.5 * np.eye(3, k=1)).tolist()}, "symmetric"),
        ({"formula": "y ~ open(x)"}, "no function"),
        ({"unmeasured": ["z"]}, "only those terms"),
        ({"patients": [1]}, "Extra inputs"),
    ],
)
def test_a_faulty_record_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        site(**changes)
