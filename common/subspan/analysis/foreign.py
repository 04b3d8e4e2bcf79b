"""Read the coefficients out of models that the user fitted, with statsmodels or anything like it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from subspan.analysis.fitting import check_separation
from subspan.analysis.formula import Family
from subspan.analysis.pooling import Coefficients
from subspan.errors import InputError

# A generalized model is looked up by its link, which decides what the exponential of a coefficient means.
_FAMILIES: dict[str, Family] = {
    **dict.fromkeys(["OLS", "WLS", "GLS", "Gaussian Identity"], "gaussian"),
    **dict.fromkeys(["Logit", "Binomial Logit"], "binomial"),
    **dict.fromkeys(["Poisson", "Poisson Log"], "poisson"),
    "PHReg": "cox",
}


def read_fits(fits: Iterable[Any]) -> tuple[list[Coefficients], Family | None, int | None]:
    """Give each fit's coefficients in the first one's order, and the family and number of rows if known."""
    models = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(models) < 2:
        raise InputError(
            f"Pooling needs two or more fits, one for each imputation, but {len(models)} was given."
        )
    read = [_read(model, number) for number, model in enumerate(models, 1)]
    names = read[0].names
    for name in dict.fromkeys(name for fit in read for name in fit.names):
        if (found := sum(name in fit.names for fit in read)) < len(read):
            raise InputError(
                f"The term {name} is in only {found} of the {len(read)} fits, as happens when a level occurs "
                "in only some imputations. Merge that level with another, and fit the same model to each."
            )
    if len(families := set(map(_family, models))) > 1:
        raise InputError("The fits are of different kinds of model. Fit the same model to each imputation.")
    aligned = []
    for fit in read:
        order = [fit.names.index(name) for name in names]
        aligned.append(
            Coefficients(names, fit.estimates[order], fit.covariance[np.ix_(order, order)], fit.freedom)
        )
    rows = getattr(models[0], "nobs", None)
    return aligned, families.pop(), None if rows is None else int(rows)


def _read(fit: Any, number: int) -> Coefficients:
    try:
        params, model = fit.params, getattr(fit, "model", None)
        labels = list(params.keys()) if hasattr(params, "keys") else None
        estimates = np.array(params if labels is None else [params[label] for label in labels], float)
        has_covariance = hasattr(fit, "cov_params")
        covariance = (
            np.array(fit.cov_params(), float) if has_covariance else np.diag(np.array(fit.bse, float) ** 2)
        )
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"Fit {number} is a {type(fit).__name__}, which has no coefficients to pool. Give fitted models "
            "with params, and cov_params() or bse."
        ) from None
    if estimates.ndim != 1 or not len(estimates) or covariance.shape != estimates.shape * 2:
        raise InputError(f"Fit {number} must have one list of coefficients, and a variance for each of them.")
    labels = labels or getattr(model, "exog_names", None) or []
    names = tuple(map(str, labels if len(set(labels)) == len(estimates) else range(len(estimates))))
    for k in np.flatnonzero(~(np.isfinite(estimates + covariance.sum(axis=1)) & (covariance.diagonal() > 0))):
        raise InputError(
            f"Fit {number} has no finite estimate and standard error for {names[k]}. The usual causes are "
            "separation, collinear terms, and a level that this imputation lacks. Simplify the model."
        )
    freedom = float(getattr(fit, "df_resid", None) or np.inf)
    family = _family(fit)
    if model is not None and family is not None and family != "gaussian":
        response = np.asarray(model.status if family == "cox" else model.endog, float)
        check_separation(family, names, np.asarray(model.exog, float), response, covariance)
        freedom = response.sum() - len(names) if family == "cox" else freedom
    return Coefficients(names, estimates, covariance, max(freedom, 1))


def _family(fit: Any) -> Family | None:
    model = getattr(fit, "model", None)
    family = getattr(model, "family", None)
    parts = [family, family.link] if family is not None and hasattr(family, "link") else [model]
    return _FAMILIES.get(" ".join(type(part).__name__ for part in parts))
