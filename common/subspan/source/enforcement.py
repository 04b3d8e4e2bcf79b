"""Summarising under a site's policy, and the warnings that its steward should see first."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy import sparse

from subspan.arrays import Floats, Progress
from subspan.data.conversion import Data, as_matrices
from subspan.data.labels import quoted
from subspan.data.observations import Observations
from subspan.settings import SIDE_NAMES, Settings, SideName, Sides
from subspan.source.axes import OTHER_SIDE, Axis, axes_of, positions
from subspan.source.embedding import orthonormal, resampled
from subspan.source.policy import Policy, PolicyError
from subspan.source.preparation import Scaling, prepare
from subspan.source.private_units import on_model_scale
from subspan.source.subspaces import SolverName
from subspan.source.summarize import summarize
from subspan.source.summary import Summary

_HIGH_LEVERAGE = 0.9
_NAMED = 5


def summarize_under(
    policy: Policy,
    data: Data | Sequence[Data],
    rank: int | None = None,
    sides: Sides = "both",
    *,
    settings: Settings | None = None,
    solver: SolverName = "als",
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Summary:
    """`summarize`, held to `policy`. `sides` and `settings` are the study's.

    Raises:
        PolicyError: The policy forbids the release.
    """
    matrices, settings = as_matrices(data), settings or Settings()
    privacy = policy.privacy(many=isinstance(data, list) or len(matrices) > 1)
    run = partial(summarize, matrices, sides=policy.shared_sides(sides), settings=settings, privacy=privacy)
    run = partial(run, solver=solver, seed=seed, executor=executor, progress=progress)
    if privacy is not None:
        # The shared sides' sizes are public. The other's is not, and must not decide whether anything leaves.
        summary = run(rank)
        _allowed_rank(policy, rank, min(len(basis) for basis in _bases(summary).values()))
        return summary

    # What counts is what is left once the study's labels have cut the data down.
    names = ["the data"] if len(matrices) == 1 else [f"matrix {k + 1}" for k in range(len(matrices))]
    prepared = [prepare(matrix, settings, name) for matrix, name in zip(matrices, names, strict=True)]
    count = sum(len(matrix.values) for matrix in prepared)
    if count < (policy.min_observations or 1):
        raise PolicyError(
            f"The summary would rest on {count:,} observations, and this site's policy asks for "
            f"{policy.min_observations:,}. Add data, or lower --min-observations."
        )
    limit = _allowed_rank(policy, rank, max(map(_smaller_side, prepared)))
    summary = run(rank)
    return run(limit) if max(basis.shape[1] for basis in _bases(summary).values()) > limit else summary


def _bases(summary: Summary) -> dict[SideName, Floats]:
    return {side: basis for side in SIDE_NAMES if (basis := summary.basis(side)) is not None}


def _smaller_side(matrix: Observations) -> int:
    """Empty lines do not count: padding a table does not make its subspaces any safer."""
    return min(int(np.count_nonzero(np.bincount(lines))) for lines in (matrix.rows, matrix.columns))


def _allowed_rank(policy: Policy, rank: int | None, smaller_side: int) -> int:
    limit = policy.max_rank or smaller_side // 3
    if (rank or 1) <= limit:
        return limit
    rule = "set by --max-rank" if policy.max_rank else f"a third of the smaller side, {smaller_side}"
    cure = "Give a lower --rank" if limit else "Add data"
    raise PolicyError(
        f"Rank {rank or 1} is above this site's limit of {limit} ({rule}), and would give away much of the "
        f"data. {cure}, or allow it with --max-rank {rank or 1}."
    )


def singled_out(summary: Summary, data: Data | Sequence[Data] | None = None) -> list[str]:
    """Warnings that name each row or column with a direction to itself. They are for the site's eyes only.

    The shared basis then all but spells that line out. With `data`, an unshared side is judged too.
    """
    found = []
    for side, basis in _bases(summary).items():
        labels = summary.labels(side)
        names = [_name(side, labels, position) for position in _high_leverage(basis)]
        # Under privacy, the noise bounds what any one unit shows.
        if data is not None and summary.basis(OTHER_SIDE[side]) is None and summary.privacy is None:
            names += _behind(summary, side, basis, as_matrices(data))
        if names:
            listed = ", ".join(names[:_NAMED]) + (
                f" and {len(names) - _NAMED} more" if names[_NAMED:] else ""
            )
            found.append(
                f"The basis of the {side} singles out {listed} (leverage above {_HIGH_LEVERAGE}), so the "
                "summary says much about that alone. Check its values, leave it out, or lower the rank."
            )
    return found


def _high_leverage(basis: Floats) -> list[int]:
    return np.flatnonzero(np.square(basis).sum(axis=1) > _HIGH_LEVERAGE).tolist()


def _name(side: SideName, labels: Sequence[str] | None, position: int) -> str:
    return f"{side[:-1]} {position} (from 0)" if labels is None else f"{side[:-1]} {quoted(labels[position])}"


def _behind(summary: Summary, side: SideName, basis: Floats, matrices: list[Observations]) -> list[str]:
    """The unshared lines that alone account for a direction of `basis`: high leverage in data x basis."""
    shared, hidden = Axis(len(basis), summary.labels(side)), OTHER_SIDE[side]
    scores = [_scores(matrix, side, shared, basis, summary.settings) for matrix in matrices]
    starts = np.cumsum([0, *map(len, scores)])
    names = []
    for line in _high_leverage(orthonormal(np.vstack(scores))):
        index = int(np.searchsorted(starts, line, side="right")) - 1
        name = _name(hidden, matrices[index].labels(hidden), line - starts[index])
        names.append(f"{name} of matrix {index + 1}" if len(matrices) > 1 else name)
    return names


def _scores(matrix: Observations, side: SideName, shared: Axis, basis: Floats, settings: Settings) -> Floats:
    places = positions(axes_of(matrix, settings)[side], shared)
    size = matrix.shape[side == "columns"]
    lines = resampled(basis, size) if places is None else np.where(places[:, None] >= 0, basis[places], 0)
    values = on_model_scale(matrix.values, settings)
    usable = np.isfinite(values)
    rows, columns, values = matrix.rows[usable], matrix.columns[usable], values[usable]
    if settings.standardize:
        values = Scaling.of(columns, values, matrix.shape[1], by_column=True).apply(columns, values)
    cells = sparse.csr_array((values, (rows, columns)), shape=matrix.shape)
    scores = (cells if side == "columns" else cells.T) @ lines
    # Each matrix of a site has the same say in its summary, whatever its scale.
    return np.asarray(scores / (np.linalg.norm(scores) or 1))
