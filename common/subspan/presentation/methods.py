"""The methods paragraph of the HTML report, which says in a paper's words how the gaps were imputed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from subspan.presentation.diagnostics import Diagnostics
from subspan.settings import PUBLISHED_METHODS

if TYPE_CHECKING:
    from subspan.estimation.report import Report

_MODELS = {
    "rows": "a multivariate normal model that allowed power transforms of skewed columns",
    "moments": "a hierarchical normal model of the other sites' means and covariances",
    "kronecker": "a matrix normal model",
    "low rank": "a low-rank matrix factorisation",
    "series": "a time series model",
    "trees": "gradient-boosted trees",
    "mean": "the columns' means",
}
"""What a paper would call each model. Any other is given by its name in the report."""

_NEGLIGIBLE = 0.005  # Such a weight would be written as 0%.


def methods_paragraph(report: "Report", found: Diagnostics, imputations: int) -> str:
    """Describe the data's gaps, the imputation model, and what is needed to repeat the work."""
    height, width = found.shape
    sentences = [
        f"The data had {height:,} rows and {width:,} columns; {found.gaps / (height * width):.1%} of the "
        f"values were missing, and {found.complete_rows:,} rows were complete.",
        f"Missing values were imputed with Subspan {found.version} ({_seeds(report.seed, found.seed)}), "
        "assuming that they were missing at random.",
        _model(report),
        _sites(report),
    ]
    if found.censored:
        sentences.append(f"Censored values ({found.censored:,} in all) were imputed within their limits.")
    if found.blank:
        sentences.append(
            f"Values that did not apply or could not be imputed ({found.blank:,}) were left blank."
        )
    if report.rules:
        sentences.append(
            f"Imputed values were constrained by rules that the data obeyed ({len(report.rules)} in all)."
        )
    if report.outliers:
        sentences.append(
            f"Outlying values ({len(report.outliers):,} in all) were left out of the model's fit."
        )
    if report.relative_error is not None:
        sentences.append(
            f"The root mean square error on held-out values was {report.relative_error:.2f} standard "
            "deviations."
        )
    elif report.error is not None:
        sentences.append(f"The root mean square error on held-out values was {report.error:.3g}.")
    if imputations:
        sentences.append(f"The number of imputed data sets drawn from the model was {imputations}.")
    return " ".join(filter(None, sentences))


def _seeds(fit: int | None, imputations: int) -> str:
    if fit in (None, imputations):
        return f"seed {imputations}"
    return f"seed {fit} for the fit, and {imputations} for the imputations"


def _model(report: "Report") -> str:
    if report.method in PUBLISHED_METHODS:
        return (
            f"The estimator was the {report.method} method of representational transfer learning (He et al.)."
        )
    weights: dict[str, float] = {}
    for name, weight in report.models.items():
        model = next((text for key, text in _MODELS.items() if key in name), f"the model {name!r}")
        weights[model] = weights.get(model, 0) + weight
    used = sorted(
        (model for model in weights if weights[model] > _NEGLIGIBLE), key=lambda model: -weights[model]
    )
    if len(used) < 2:
        return f"The imputation model was {used[0]}." if used else ""
    listed = _listed([f"{model} ({weights[model]:.0%})" for model in used])
    return f"The imputation model was a weighted mixture of {listed}."


def _sites(report: "Report") -> str:
    """Say whether other sites informed the model. The weights show it, since they may have been rejected."""
    if report.representation is None:
        return ""
    is_used = any(side.used for side in report.sides.values()) or any(
        weight > _NEGLIGIBLE and "with sites" in name for name, weight in report.models.items()
    )
    outcome = "informed the model" if is_used else "were available, but were not used"
    return f"Summaries from other sites (representation {report.representation}) {outcome}."


def _listed(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}"
