"""Deciding whether a site's analysis may leave it as an answer.

The formula comes from the coordinator, so it may be careless or hostile. These checks refuse a model in which
a coefficient, a level's name or a combination of coefficients describes only a few rows. The refusals name
levels and terms, and stay at the site.
"""

import numpy as np

from subspan.analysis.answers import check_counts, encode_answer
from subspan.analysis.design import Design, ModelData
from subspan.analysis.results import Analysis
from subspan.arrays import Booleans, Floats
from subspan.errors import InputError
from subspan.source.policy import FEWEST_ROWS, Policy, PolicyError
from subspan.threads import serial_blas
from subspan.wording import option

_FEWEST_EVENTS = 3
"""In each group. A group's coefficient and variance give away its count of events, and with one or two
events, a patient who had the event would learn about the other."""

_ISOLATED = 0.99
"""A few rows are singled out if they hold this share of some combination of the model's columns. Ordinary
skewed columns stay well below it, and an indicator of a few rows has a share of 1."""

_FIX = "Ask the study's administrator for a model that merges rare levels, or that leaves the term out."


def check_policy(policy: Policy) -> None:
    """Raise a `PolicyError` if a site's policy forbids every answer."""
    if policy.epsilon is not None:
        raise PolicyError(
            "The answer is refused: this site releases only with differential privacy, and an answer has "
            "none. It would reveal what the privacy budget protects."
        )
    if policy.sides == "rows":
        raise PolicyError(
            f"The answer is refused: it describes columns, which {option('sides', 'rows')} keeps at the site."
        )
    if "share" in policy.model_fields_set and policy.share == "subspaces":
        raise PolicyError(
            f"The answer is refused: {option('share', 'subspaces')} lets only subspaces leave this site."
        )


def make_answer(analysis: Analysis, policy: Policy | None = None) -> bytes:
    """Check that an analysis is safe to release, and encode it as an answer.

    Raises:
        PolicyError: The policy forbids it, or it would describe too few rows.
    """
    if not isinstance(analysis, Analysis) or analysis._model is None:
        raise InputError("An answer is made from what subspan.analyze returns, whose rows can be checked.")
    design, table, imputations = analysis._model
    check_policy(policy := policy or Policy())
    if table.has_repeated_units:
        raise PolicyError(
            "The answer is refused: the rows are repeated measurements, so many rows may describe one "
            "person, and the model's intervals would be too narrow. Answer from a table with one row each."
        )
    observed = sum(int(np.sum(~variable.gaps & design.eligible)) for variable in design.variables.values())
    if policy.min_observations and observed < policy.min_observations:
        raise PolicyError(
            f"The answer is refused: the formula's columns have {observed:,} observations, and "
            f"{option('min_observations')} asks for {policy.min_observations:,}."
        )
    check_counts(record := analysis.record())
    for name, size in analysis.group_sizes.items():
        if size < FEWEST_ROWS:
            raise PolicyError(
                f"The answer is refused: {name} rests on fewer than {FEWEST_ROWS} observed rows, which it "
                f"could single out. {_FIX}"
            )
    _check_outcomes(design)
    with serial_blas():
        is_isolating = isolates_few_rows(_columns(design.model_data(imputations[0])))
    if is_isolating:
        raise PolicyError(
            f"The answer is refused: a term, the outcome, or a combination of them depends almost wholly on "
            f"fewer than {FEWEST_ROWS} rows, which it could single out. Check the formula, and look for "
            "extreme values in its columns."
        )
    return encode_answer(record)


def isolates_few_rows(matrix: Floats) -> bool:
    """Test whether some combination of the columns is nearly zero outside fewer than `FEWEST_ROWS` rows.

    With H the hat matrix, the largest share of a combination's sum of squares that the rows G can hold is
    the largest eigenvalue of H[G, G]. Such a G contains a row whose leverage is at least its share of that
    eigenvalue. For each such row, G is taken to be the rows with the largest entries in its column of H.
    That finds the difference of two nearly equal terms, such as I(age > 70) and I(age > 71).
    """
    lengths, size = np.linalg.norm(matrix, axis=0), FEWEST_ROWS - 1
    vectors, values, _ = np.linalg.svd(matrix[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    basis = vectors[:, values > values[0] * len(matrix) * np.finfo(float).eps]
    for row in np.flatnonzero(np.sum(basis**2, axis=1) >= _ISOLATED / size):
        group = np.argsort(-np.abs(basis @ basis[row]))[:size]
        if np.linalg.norm(basis[group], 2) ** 2 > _ISOLATED:
            return True
    return False


def _columns(data: ModelData) -> Floats:
    """Gather the columns whose sums of products an answer can reveal."""
    return np.column_stack([np.ones(len(data.matrix)), data.matrix, data.offset, data.response])


def _check_outcomes(design: Design) -> None:
    """Refuse a model with too few observed outcomes, or with a group in which the event is too rare."""
    response = design.imputation(design.observed).response
    known = design.eligible & ~np.isnan(response)
    for name, group in {"the table": known, **_groups(design)}.items():
        outcomes = response[known & group]
        counts = {"observed outcomes": (len(outcomes), FEWEST_ROWS)}
        if design.family != "gaussian":
            counts["rows with the event"] = int(np.count_nonzero(outcomes)), _FEWEST_EVENTS
        if design.family == "binomial":
            counts["rows without the event"] = int(np.sum(outcomes == 0)), _FEWEST_EVENTS
        for noun, (count, needed) in counts.items():
            if count < needed:
                raise PolicyError(
                    f"The answer is refused: {name} has fewer than {needed} {noun}, which it could single "
                    f"out. {_FIX}"
                )


def _groups(design: Design) -> dict[str, Booleans]:
    """Find the observed rows at each reference level, and at each value of a term with two values."""
    groups = {}
    for column, level in design.references.items():
        if (variable := design.variables[column]).is_measured:
            groups[f"{column}[{level}]"] = variable.observed == variable.levels.index(level)
    for name, values in zip(design.names, design.predictors(design.observed)[0].T, strict=True):
        if len(distinct := np.unique(values[design.eligible & ~np.isnan(values)])) == 2:
            groups |= {f"the group in which {name} is {value:g}": values == value for value in distinct}
    return groups
