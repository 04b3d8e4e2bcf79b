"""Rubin's rules, with the small-sample degrees of freedom of Barnard and Rubin.

For m estimates with the mean Q, the mean covariance U and the covariance B between them, the total
covariance is T = U + (1 + 1/m) B. For one coefficient, with ν₀ degrees of freedom if no data were missing,

    λ = (1 + 1/m) B / T                                      the share of the variance due to the gaps
    1/ν = λ² / (m − 1) + (ν₀ + 3) / ((ν₀ + 1) ν₀ (1 − λ))    the degrees of freedom
    γ = λ + 2 (1 − λ) / (ν + 3)                              the fraction of missing information

References: Rubin (1987), Multiple Imputation for Nonresponse in Surveys; Barnard and Rubin (1999),
Biometrika 86, 948–955.
"""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.special import stdtr, stdtrit

from subspan.arrays import Floats

_NORMAL = 1e10  # With this many degrees of freedom, Student's distribution is the normal to ten digits.


class Term(NamedTuple):
    """One coefficient, on the scale of the linear predictor: a log ratio, except in a linear model.

    Attributes:
        lower: The lower end of its confidence interval, and `upper` the other.
        p_value: The two-sided p-value for a coefficient of 0.
        missing_information: The fraction of the information about it that the gaps cost. It is None where
            no imputations were pooled.
        degrees_of_freedom: Those of the t distribution behind the interval. Infinity means the normal.
    """

    estimate: float
    standard_error: float
    lower: float
    upper: float
    p_value: float
    missing_information: float | None
    degrees_of_freedom: float

    @classmethod
    def of(
        cls, estimate: float, variance: float, freedom: float, level: float, missing: float | None = None
    ) -> "Term":
        """Derive the interval and the p-value from an estimate and its variance."""
        estimate, error, finite = float(estimate), float(np.sqrt(variance)), min(freedom, _NORMAL)
        margin = float(stdtrit(finite, (1 + level) / 2)) * error
        p_value = float(2 * stdtr(finite, -abs(estimate) / error))
        return cls(estimate, error, estimate - margin, estimate + margin, p_value, missing, float(freedom))

    @property
    def excludes_zero(self) -> bool:
        return not self.lower <= 0 <= self.upper


class Terms(dict[str, Term]):
    """Coefficients by name. Asking for one that does not exist lists those that do."""

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(f"There is no term {name!r}. The terms are {', '.join(self)}.")


class Coefficients(NamedTuple):
    """The estimates from one data set. `freedom` is the residual degrees of freedom, or infinity."""

    names: tuple[str, ...]
    estimates: Floats
    covariance: Floats
    freedom: float


class Pooled(NamedTuple):
    """Each coefficient by name, and their total covariance in the same order."""

    terms: Terms
    covariance: Floats


def apply_rubins_rules(fits: Sequence[Coefficients], level: float, *, is_linear: bool) -> Pooled:
    """Pool fits that have the same terms in the same order.

    A single fit is of data without gaps, and keeps its usual interval: Student's for a linear model, and
    otherwise Wald's.
    """
    count, estimates = len(fits), np.array([fit.estimates for fit in fits])
    total = np.mean([fit.covariance for fit in fits], axis=0)
    complete = min(fit.freedom for fit in fits)
    if count == 1:
        freedom, missing = np.full(len(total), complete if is_linear else np.inf), np.zeros(len(total))
    else:
        deviations = estimates - estimates.mean(axis=0)
        between = (1 + 1 / count) * deviations.T @ deviations / (count - 1)
        total = total + between
        share = between.diagonal() / total.diagonal()
        with np.errstate(divide="ignore"):
            freedom = 1 / (share**2 / (count - 1) + (1 + 2 / (complete + 1)) / (complete * (1 - share)))
        missing = share + 2 * (1 - share) / (freedom + 3)
    terms = {
        name: Term.of(estimates[:, k].mean(), total[k, k], freedom[k], level, float(missing[k]))
        for k, name in enumerate(fits[0].names)
    }
    return Pooled(Terms(terms), total)


def imputations_needed(missing_information: float) -> int:
    """Give the number of imputations at which a standard error varies by 5% from one seed to another.

    That is m = 1 + (γ / 0.05)² / 2, from von Hippel (2020), Sociological Methods & Research 49, 699–718.
    """
    return int(np.ceil(1 + (missing_information / 0.05) ** 2 / 2))
