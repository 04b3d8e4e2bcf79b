"""Sites' answers to an analysis, made without fitting anything."""

from subspan.analysis.answers import encode_answer
from subspan.analysis.record import SiteEstimates

FORMULA = "y ~ x + arm"


def estimates(number, **changes):
    fields = {
        "formula": FORMULA,
        "family": "gaussian",
        "terms": ("Intercept", "x", "arm[drug]"),
        "references": {"arm": "control"},
        "coefficients": (3.0 + number, 0.5 + 0.05 * number, -1.0 + 0.2 * (-1) ** number),
        "covariance": ((0.5, 0.01, 0), (0.01, 0.01 * (1 + number), 0), (0, 0, 0.09)),
        "rows": 100 + number,
        "imputations": 20,
    }
    return SiteEstimates(**fields | changes)


def answer(number, **changes):
    return encode_answer(estimates(number, **changes))
