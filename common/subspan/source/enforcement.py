"""Summarising under a site's policy."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from subspan.arrays import Floats, Progress
from subspan.data.conversion import Data, as_matrices
from subspan.data.observations import Observations
from subspan.settings import Settings, Sides
from subspan.source.leverage import singled_out
from subspan.source.policy import Policy, PolicyError
from subspan.source.preparation import prepare_site
from subspan.source.subspaces import SolverName
from subspan.source.summarize import allowed_sides, announced_sides, summarize, summarize_site
from subspan.source.summary import Summary, summary_objections
from subspan.wording import option

_PART = 3  # by default, a site releases one direction for this many lines of its smaller side


def summarize_under(
    policy: Policy,
    data: Data | Sequence[Data],
    rank: int | None = None,
    sides: Sides | None = None,
    *,
    settings: Settings | None = None,
    solver: SolverName = "als",
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Summary:
    """`summarize`, held to `policy`. `sides` and `settings` are the study's. It warns of high leverage.

    Raises:
        PolicyError: The policy forbids the release.
    """
    settings = settings or Settings()
    matrices = as_matrices(data, settings)
    sides = policy.shared_sides(allowed_sides(sides, settings))
    fitting: dict[str, Any] = {"solver": solver, "seed": seed, "executor": executor, "progress": progress}
    if (privacy := policy.privacy(many=isinstance(data, list) or len(matrices) > 1)) is not None:
        summary = summarize(matrices, rank, sides, settings=settings, privacy=privacy, **fitting)
        # The shared sides' sizes are public. The other's is not, and must not decide whether anything leaves.
        size = min(len(basis) for basis in _bases(summary))
        _allowed_rank(policy, rank, max(size, _PART) if summary.settings.standardize else size)
        return _release(policy, summary, [])

    # What counts is what is left once the study's labels have cut the data down.
    site = prepare_site(matrices, settings)
    shared = announced_sides(site, sides)
    if site.cell_count < (policy.min_observations or 1):
        raise PolicyError(
            f"The summary would rest on {site.cell_count:,} observations, and this site's policy asks for "
            f"{policy.min_observations:,}. Add data, or lower {option('min_observations')}."
        )
    is_table = site.settings.standardize and shared == "columns"
    limit = _allowed_rank(policy, rank, max(_smaller_side(each, is_table=is_table) for each in site.matrices))
    summary = summarize_site(site, rank, shared, **fitting)
    if any(basis.shape[1] > limit for basis in _bases(summary)):
        summary = summarize_site(site, limit, shared, **fitting)
    return _release(policy, summary, site.matrices)


def _release(policy: Policy, summary: Summary, prepared: list[Observations]) -> Summary:
    """Check every part of the finished summary against the policy, and warn of high leverage."""
    if objections := summary_objections(summary, policy):
        raise PolicyError(" ".join(objections))
    for warning in singled_out(summary, prepared):
        warnings.warn(warning, stacklevel=3)
    return summary


def _bases(summary: Summary) -> list[Floats]:
    return [basis for basis in (summary.rows, summary.columns) if basis is not None]


def _smaller_side(matrix: Observations, *, is_table: bool) -> int:
    """Empty lines do not count: padding a table does not make its subspaces any safer.

    A table of one or two columns may give one direction, which is no more than the sign of their correlation.
    """
    rows, columns = (int(np.count_nonzero(np.bincount(lines))) for lines in (matrix.rows, matrix.columns))
    return min(rows, max(columns, _PART) if is_table else columns)


def _allowed_rank(policy: Policy, rank: int | None, smaller_side: int) -> int:
    limit = policy.max_rank or smaller_side // _PART
    if (rank or 1) <= limit:
        return limit
    rule = (
        f"set by {option('max_rank')}" if policy.max_rank else f"a third of the smaller side, {smaller_side}"
    )
    cure = f"Give a lower {option('rank')}" if limit else "Add data"
    raise PolicyError(
        f"Rank {rank or 1} is above this site's limit of {limit} ({rule}), and would give away much of the "
        f"data. {cure}, or allow it with {option('max_rank', rank or 1)}."
    )
