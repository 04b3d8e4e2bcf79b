"""Write the report on a completion."""

from typing import NamedTuple

import numpy as np

from subspan.data.lookup import label_or_position
from subspan.estimation.cautions import cautions
from subspan.estimation.cells import Cells
from subspan.estimation.ensemble.assessment import Assessment
from subspan.estimation.figures import Errors, column_reports, root_mean_square
from subspan.estimation.models.prior import Priors
from subspan.estimation.report import Outlier, Report, SideReport
from subspan.estimation.target import PreparedTarget
from subspan.integration.recognition import seems_member
from subspan.integration.representation import Representation
from subspan.settings import SIDE_NAMES, Method, SideName
from subspan.wording import option

_MOST_OUTLIERS = 10_000
_NO_BETTER = 0.95  # of the mean's error
_ENOUGH = 1_000_000  # values to tell their spread from


class Circumstances(NamedTuple):
    """What a completion was made with.

    Attributes:
        representation: The one that was used, which may be that of the others; `version` is the given one's.
        is_without_own: Whether the target's own summary is known not to be in it.
    """

    representation: Representation | None
    version: str | None
    priors: Priors
    method: Method
    warnings: list[str]
    is_without_own: bool


def build_report(circumstances: Circumstances, cells: Cells, assessment: Assessment) -> Report:
    target, representation = cells.target, circumstances.representation
    observations, is_table = target.observations, target.variables.is_table
    errors = assessment.held_out and Errors(cells.decoder, assessment.held_out)
    in_units = errors.in_units() if errors else None
    judged = errors.relative() if errors and is_table else in_units
    # The evidence was weighed in working units, which a transform can contradict.
    helped = assessment.helped and judged is not None and judged[0] < judged[1]
    unknown = {
        name: _unknown(target, circumstances.priors, assessment, k) for k, name in enumerate(SIDE_NAMES)
    }
    spread = _spread(target)
    report = Report(
        verdict=_verdict(assessment, representation, judged, None if is_table else spread, helped=helped),
        helped=helped,
        error=in_units and in_units[0],
        error_alone=in_units and in_units[1],
        relative_error=judged[0] if judged and is_table else None,
        relative_error_alone=judged[1] if judged and is_table else None,
        spread=spread,
        method=circumstances.method,
        models=assessment.weights,
        shape=observations.shape,
        observations=len(observations.values),
        representation=circumstances.version,
        sides=_sides(representation, assessment) if representation else {},
        unknown_rows=unknown["rows"],
        unknown_columns=unknown["columns"],
        outliers=_outliers(cells),
        columns=column_reports(cells.decoder, errors),
        warnings=[],
    )
    warnings = [*circumstances.warnings, *observations.annotations.notes]
    warnings += [
        *(representation.explanations() if representation else ()),
        *cautions(cells, assessment, report),
    ]
    changes: dict[str, object] = {"warnings": warnings}
    is_suspect = any(assessment.used) and not circumstances.is_without_own
    if representation and is_suspect and seems_member(observations, representation):
        warnings.insert(
            0,
            "The target's own summary seems to be in the representation. It has seen the held-out cells, "
            f"so the errors are too low and the intervals too narrow. Give that summary as {option('own')}.",
        )
        changes |= {"helped": False, "verdict": f"The sites' help cannot be judged: {_FLATTERED}"}
    return report.model_copy(update=changes)


_FLATTERED = (
    "the target's own summary seems to be among theirs, which flatters every figure. See the warning."
)


def _spread(target: PreparedTarget) -> float:
    values = target.observations.values
    if not len(values):
        return 0.0
    values = values[
        np.setdiff1d(np.arange(0, len(values), len(values) // _ENOUGH + 1), target.outliers, True)
    ]
    return root_mean_square(values - values.mean())


def _verdict(
    assessment: Assessment,
    representation: Representation | None,
    errors: list[float] | None,
    spread: float | None,
    *,
    helped: bool,
) -> str:
    """`spread` is None for a table, whose errors are in its columns' standard deviations."""
    if errors is None:
        result = (
            "The estimate is their mean." if "mean" in assessment.weights else "The estimate is untested."
        )
        return f"The observed values are too few, or all the same, to test a model on. {result}"
    error, alone, by_means = errors
    if spread is None:
        scale = f"that is in each column's standard deviations, and the columns' means give {by_means:.3g}"
    else:
        scale = f"the observed values' standard deviation is {spread:.3g}"
    if error > _NO_BETTER * (by_means if spread is None else spread):
        scale += (
            ", so this is little or no better than their mean"
            if spread is not None
            else ", which is about as good"
        )
    if representation is None:
        return f"Completed from the target alone. The error on held-out cells is {error:.3g}; {scale}."
    figures = f"{error:.3g} with them and {alone:.3g} without"
    sites, withheld = "The sites", ""
    for name in representation.withheld:
        sites = f"The sites' {'rows' if name == 'columns' else 'columns'}"
        withheld = f" Their {name} were withheld, and might have helped: see the warnings."
    if helped:
        gain = f"{1 - error / alone:.0%} less"
        return f"{sites} helped: the error on held-out cells is {figures} ({gain}); {scale}.{withheld}"
    if any(assessment.used):
        verdict = f"{sites} did not help beyond chance"
        return f"{verdict}: the error on held-out cells is {figures}; {scale}.{withheld}"
    return (
        f"{sites} did not help, so the target was completed alone. "
        f"Its error on held-out cells is {error:.3g}; {scale}.{withheld}"
    )


def _sides(representation: Representation, assessment: Assessment) -> dict[SideName, SideReport]:
    sites, reports = np.array(representation.sites, object), {}
    for name, used in zip(SIDE_NAMES, assessment.used, strict=True):
        shared, withheld = representation.side(name), representation.withheld.get(name)
        if (side := shared or withheld) is not None:
            reports[name] = SideReport(
                used=used,
                dimension=shared.dimension if shared else 0,
                kept=sites[side.selected].tolist(),
                left_out=sites[~side.selected & np.isfinite(side.affinity)].tolist(),
                withheld=withheld.reason if withheld else None,
            )
    return reports


def _unknown(target: PreparedTarget, priors: Priors, assessment: Assessment, side: int) -> list[int | str]:
    size, coding = target.observations.shape[side], target.variables.coding
    known = np.bincount(target.cells[side], minlength=size) > 0
    if (prior := priors[side]) is not None and assessment.used[side]:
        if side and coding:
            known[coding.fields[prior.known]] = True
        else:
            known |= prior.known[target.places[side]]
    if side and coding:
        known |= [column.kind == "carried" for column in coding.columns]
    return [
        label_or_position(target.observations, SIDE_NAMES[side], k) for k in np.flatnonzero(~known).tolist()
    ]


def _outliers(cells: Cells) -> list[Outlier]:
    observations, places = cells.target.observations, cells.target.outliers[:_MOST_OUTLIERS]
    if not len(places):
        return []
    rows, columns = observations.rows[places], observations.columns[places]
    expected = cells.values(cells.ask(rows, columns), expected=True)
    return [
        Outlier(
            row=label_or_position(observations, "rows", rows[k]),
            column=label_or_position(observations, "columns", columns[k]),
            value=observations.values[place],
            expected=expected[k],
        )
        for k, place in enumerate(places)
    ]
