"""Multivariate meta-analysis of coefficients that some sites may lack.

Site i reports the coefficients b_i with the covariance S_i, and b_i ~ N(β, S_i + diag(τ²)). The *common
effect* takes τ = 0. *Random effects* estimate one between-site variance τ² for each term by restricted
maximum likelihood (REML); a few sites cannot tell how the terms' variations are correlated. Given τ, with
W_i the inverse of site i's covariance, padded with zeros for the terms that it lacks,

    V = (Σ W_i)⁻¹        β = V Σ W_i b_i
    −2 log L = Σ log |S_i + diag(τ²)| − log |V| + Σ (b_i − β)' W_i (b_i − β).

With few sites τ² is poorly known, so each random effect gets Hartung and Knapp's interval: Student's t with
k − 1 degrees of freedom for k sites, and the variance Σ w (b − β)² / ((k − 1) Σ w), for w = 1 / (S + τ²).
That variance is never taken below V, since it is tiny when a few sites agree by chance.

References: Jackson, Riley and White (2011), Statistics in Medicine 30, 2481–2498; Knapp and Hartung (2003),
Statistics in Medicine 22, 2693–2710.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from subspan.arrays import Booleans, Floats


class Heterogeneity(NamedTuple):
    """How much one coefficient differs between the sites.

    Attributes:
        sites: The number of sites that estimate it.
        tau: The standard deviation of its true values between sites.
        i_squared: The share of the variation in the estimates that is beyond chance, (Q − (k − 1)) / Q.
        q: Cochran's statistic Q, and `p_value` its test of no difference.
    """

    sites: int
    tau: float
    i_squared: float
    q: float
    p_value: float


class MetaAnalysis(NamedTuple):
    """Each coefficient's estimate and variance under both models, and its heterogeneity."""

    common: Floats
    common_variances: Floats
    random: Floats
    random_variances: Floats
    heterogeneity: list[Heterogeneity]


def meta_analyze(estimates: Floats, covariances: Floats, present: Booleans) -> MetaAnalysis:
    """Combine the sites.

    Args:
        estimates: (sites, terms).
        covariances: (sites, terms, terms).
        present: Which terms each site has. The other entries are ignored. Each term needs two sites.
    """
    variances, counts = np.diagonal(covariances, axis1=1, axis2=2), present.sum(axis=0)
    # In units of each term's typical standard error, one tolerance suits every term.
    scales = np.sqrt(np.nanmedian(np.where(present, variances, np.nan), axis=0))
    sites = _Sites(np.where(present, estimates, 0) / scales, covariances / np.outer(scales, scales), present)
    variances = np.where(present, variances / scales**2, np.inf)

    between = sites.between_variances()
    common, random = sites.solve(np.zeros(len(scales))), sites.solve(between)
    weights = 1 / (variances + between)
    observed = (
        np.sum(weights * (sites.estimates - random.mean) ** 2, axis=0) / (counts - 1) / weights.sum(axis=0)
    )

    centres = np.average(sites.estimates, axis=0, weights=1 / variances)
    statistics = np.sum((sites.estimates - centres) ** 2 / variances, axis=0)
    heterogeneity = [
        Heterogeneity(k, tau, 1 - (k - 1) / max(q, k - 1), q, float(chdtrc(k - 1, q)))
        for k, tau, q in zip(
            counts.tolist(), (np.sqrt(between) * scales).tolist(), statistics.tolist(), strict=True
        )
    ]
    return MetaAnalysis(
        common.mean * scales,
        common.covariance.diagonal() * scales**2,
        random.mean * scales,
        np.maximum(observed, random.covariance.diagonal()) * scales**2,
        heterogeneity,
    )


class _Solution(NamedTuple):
    """β and V for one τ², with −2 log L and its gradient in τ²."""

    mean: Floats
    covariance: Floats
    deviance: float
    gradient: Floats


class _Sites(NamedTuple):
    estimates: Floats
    covariances: Floats
    present: Booleans

    def solve(self, between: Floats) -> _Solution:
        pairs = self.present[:, :, None] & self.present[:, None, :]
        padded = np.where(pairs, self.covariances + np.diag(between), np.eye(len(between)))
        weights = np.linalg.inv(padded) * pairs
        covariance = np.linalg.inv(weights.sum(axis=0))
        mean = covariance @ np.einsum("ijk,ik->j", weights, self.estimates)
        residuals = self.estimates - mean
        pulls = np.einsum("ijk,ik->ij", weights, residuals)
        deviance = (
            np.linalg.slogdet(padded)[1].sum() - np.linalg.slogdet(covariance)[1] + np.vdot(pulls, residuals)
        )
        gradient = np.einsum("ijj->j", weights - weights @ covariance @ weights) - np.sum(pulls**2, axis=0)
        return _Solution(mean, covariance, float(deviance), gradient)

    def between_variances(self) -> Floats:
        """Maximise the restricted likelihood over log(1 + τ²), in which large and small τ are alike to find.

        The likelihood can have two peaks, so the search starts both from 0 and from the estimates' spread.
        """
        from scipy.optimize import minimize

        def objective(logs: Floats) -> tuple[float, Floats]:
            solution = self.solve(np.expm1(logs))
            return solution.deviance, solution.gradient * np.exp(logs)

        spread = np.log1p(np.nanvar(np.where(self.present, self.estimates, np.nan), axis=0, ddof=1))
        # No peak lies far beyond the spread of the estimates themselves.
        bounds = [(0.0, 2 * float(most) + 10) for most in spread]
        searches = [
            minimize(objective, start, method="L-BFGS-B", jac=True, bounds=bounds, tol=1e-12)
            for start in (np.zeros(len(spread)), spread)
        ]
        return np.asarray(np.expm1(min(searches, key=lambda search: search.fun).x))
