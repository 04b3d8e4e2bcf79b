"""Fit a model to one completed data set with statsmodels, and recognise a model that cannot be fitted."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from subspan.analysis.design import Design, Imputation, ModelData
from subspan.analysis.formula import INTERCEPT, Family
from subspan.analysis.pooling import Coefficients
from subspan.arrays import TINY, Floats
from subspan.errors import InputError

_COLLINEAR = 1e-6
"""A column is redundant if this share of its length is all that the earlier columns leave unexplained."""

_CONVERGED = 1e-4  # in squared standard errors

_SEPARATED = 1e5
"""A coefficient has diverged if the information about it is this many times less than its rows could give.

At a finite maximum the ratio is at most about the number of events, for a term that rests on a single one.
Under separation it passes 10⁸ for each row involved before the iterations stop.
"""


class ModelFit(NamedTuple):
    """The fit to one data set.

    Attributes:
        dispersion: How many times larger the variances seem to be than the model says. For counts, that is
            Pearson's statistic over its degrees of freedom. For a linear model, it is the largest ratio of a
            slope's robust (sandwich) variance to its ordinary one.
    """

    coefficients: Coefficients
    rows: int
    dispersion: float


def fit_imputations(design: Design, imputations: Sequence[Imputation]) -> list[ModelFit]:
    """Fit the model to each imputation.

    Raises:
        InputError: There are too few rows, terms are collinear, or a term separates the outcome.
    """
    fits: list[ModelFit] = []
    for imputation in imputations:
        start = fits[0].coefficients.estimates if fits else None
        try:
            fits.append(_fit(design, design.model_data(imputation), start))
        except InputError as error:
            if not fits:
                raise
            raise InputError(
                f"{error} This arises in imputation {len(fits) + 1} but not in the first, so the term rests "
                "on very few rows."
            ) from None
    return fits


def _fit(design: Design, data: ModelData, start: Floats | None) -> ModelFit:
    (height, width), family = data.matrix.shape, design.family
    # As in R's mice, a Cox model's degrees of freedom count the events and not the rows.
    count, unit = (int(data.response.sum()), "events") if family == "cox" else (height, "rows")
    if count <= width:
        raise InputError(f"The model has {width} coefficients but only {count} {unit}. Use fewer terms.")
    matrix = data.matrix - data.matrix.mean(axis=0) if family == "cox" else data.matrix
    _check_rank(design, data.matrix)
    # Scaling the columns keeps the solvers accurate whatever the units are.
    scales = np.sqrt(np.mean(matrix**2, axis=0))
    scaled = data._replace(matrix=matrix / scales)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The checks below say the same in the model's own terms.
        try:
            result = _solve(family, scaled, None if start is None else start * scales)
            estimates, covariance = np.asarray(result.params), np.asarray(result.cov_params())
        except (np.linalg.LinAlgError, ValueError):
            raise _separation([]) from None
    if family != "gaussian":
        check_separation(family, design.names, scaled.matrix, data.response, covariance)
        if not _has_converged(result):
            raise _separation([])
    elif not result.ssr > _COLLINEAR**2 * result.centered_tss:
        raise InputError(
            f"The terms determine the outcome {design.formula.response} exactly, so there is no uncertainty "
            "to estimate. Remove the term that is computed from the outcome."
        )
    covariance = (covariance + covariance.T) / (2 * np.outer(scales, scales))
    dispersion = result.pearson_chi2 / (count - width) if family == "poisson" else 1.0
    if family == "gaussian":
        is_slope = np.array(design.names) != INTERCEPT
        dispersion = float(np.max((result.HC1_se / result.bse)[is_slope] ** 2, initial=1))
    return ModelFit(
        Coefficients(design.names, estimates / scales, covariance, count - width), height, dispersion
    )


def _solve(family: Family, data: ModelData, start: Floats | None) -> Any:
    """Call statsmodels, which is imported here because loading it takes most of a second."""
    if family == "gaussian":
        from statsmodels.regression.linear_model import OLS

        return OLS(data.response - data.offset, data.matrix).fit()
    if family == "cox":
        from statsmodels.duration.hazard_regression import PHReg

        # Only the order of the times matters. Ranks start above 0, at which statsmodels lets rows enter.
        ranks = np.unique(np.asarray(data.time), return_inverse=True)[1] + 1.0
        model = PHReg(ranks, data.matrix, data.response, offset=data.offset, ties="efron")
        result = model.fit(start_params=start)
        if not _has_converged(result):
            # Newton's method can overshoot from a poor start, which a line search does not.
            result = model.fit(start_params=model.fit(method="bfgs").params)
        return result
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    distribution = families.Binomial() if family == "binomial" else families.Poisson()
    return GLM(data.response, data.matrix, distribution, offset=data.offset).fit(start_params=start)


def _has_converged(result: Any) -> bool:
    """Say whether a Newton step from the estimate would be negligible beside the standard errors."""
    score = result.model.score(result.params)
    return bool(abs(score @ result.cov_params() @ score) < _CONVERGED)


def _check_rank(design: Design, matrix: Floats) -> None:
    """Name the first term that the earlier ones determine, and the terms that determine it."""
    names = design.names
    if design.family == "cox":
        matrix, names = np.column_stack([np.ones(len(matrix)), matrix]), ("the baseline hazard", *names)
    lengths = np.linalg.norm(matrix, axis=0)
    triangle = np.asarray(np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1), mode="r"))
    for k in np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR):
        if np.ptp(matrix[:, k]) == 0:
            raise InputError(
                f"The term {names[k]} is {matrix[0, k]:g} in every analysed row, so its effect cannot be "
                "estimated. Leave it out, or merge levels that do not occur together."
            )
        weights = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
        others = [names[j] for j in np.flatnonzero(weights > np.sqrt(_COLLINEAR) * weights.max())]
        raise InputError(
            f"The term {names[k]} is collinear with {', '.join(others)}: it can be computed from them, so "
            "their effects cannot be told apart. Remove one of these terms, or centre a column that lies far "
            "from 0 before taking its powers."
        )


def check_separation(
    family: Family, names: Sequence[str], matrix: Floats, response: Floats, covariance: Floats
) -> None:
    """Refuse a logistic, Poisson or Cox fit in which a coefficient has diverged.

    Each variance is compared with what it would be if every row carried the average information.
    """
    mean, matrix = response.mean(), matrix - matrix.mean(axis=0) if family == "cox" else matrix
    information, lengths = mean * (1 - mean) if family == "binomial" else mean, np.linalg.norm(matrix, axis=0)
    unit = matrix / (lengths + TINY)
    ratios = covariance.diagonal() * lengths**2 * information / np.linalg.pinv(unit.T @ unit).diagonal()
    if not np.all(ratios > 0):
        raise _separation([])
    if np.any(ratios > _SEPARATED):
        raise _separation([name for name, ratio in zip(names, ratios, strict=True) if ratio > _SEPARATED])


def _separation(names: list[str]) -> InputError:
    which = (
        f"The estimate is infinite for {', '.join(names)}" if names else "The fit does not converge, probably"
    )
    return InputError(
        f"{which} because of separation: some values of the terms predict the outcome perfectly, as a level "
        "with no events does. Merge rare levels, or remove the term."
    )
