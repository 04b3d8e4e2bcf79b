"""The summary: everything that leaves a site."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from subspan.arrays import Floats
from subspan.data.axes import Axes
from subspan.errors import InputError
from subspan.presentation import notebook
from subspan.settings import SIDE_NAMES, Privacy, Settings, SideName
from subspan.source.moments import Moments
from subspan.source.parts import Part, Subspace
from subspan.source.policy import Policy

PART_KINDS: list[type[Part]] = [Subspace, Moments]
"""The kinds of part that a summary may hold. Any other kind is refused wherever a summary is handled."""

MAXIMUM_COUNT = 2**53  # This is the largest whole number that every JSON reader holds exactly.


@dataclass(frozen=True, eq=False)
class Summary:
    """A site's subspaces, and its `moments` if it shares them: what `summarize` returns for `integrate`.

    Args:
        rows: An orthonormal (rows, rank) array, or None if that side is not shared. It is zero for each row
            that the site lacks.
        columns: The same for the columns. In a table, a category has one entry for each of its levels.
        count: The number of observations behind the subspaces, which sets the site's weight.
        row_labels: The labels of the rows, if they are shared and labelled; likewise `column_labels`.
        settings: The settings that the data was prepared under.
        privacy: The differential privacy guarantee, if there is one.

    Raises:
        InputError: A basis is not orthonormal, or its labels do not fit it.

    Example:
        >>> Summary(None, np.eye(3, 1), count=120, column_labels=("age", "height", "weight")).columns.shape
        (3, 1)
    """

    rows: Floats | None = field(repr=False)
    columns: Floats | None = field(repr=False)
    _: KW_ONLY
    count: int
    row_labels: tuple[str, ...] | None = field(default=None, repr=False)
    column_labels: tuple[str, ...] | None = field(default=None, repr=False)
    settings: Settings = field(default_factory=Settings)
    privacy: Privacy | None = None
    # The subspaces have public fields of their own. `summary_from_parts` puts every other kind here.
    _other_parts: tuple[Part, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if self.rows is None and self.columns is None:
            raise InputError("The summary shares neither side. Share its rows, its columns or both.")
        if self.columns is None and self.moments is not None:
            raise InputError("The summary has moments but no subspace of the columns. Make it again.")
        if not 1 <= self.count <= MAXIMUM_COUNT:
            raise InputError("The summary's count must be from 1 to 2^53. Make the summary again.")
        for part in self.parts:
            part.validate()

    @property
    def parts(self) -> tuple[Part, ...]:
        """Every part of the summary. It raises `InputError` if one is of an unknown kind."""
        for part in self._other_parts:
            if type(part) not in PART_KINDS:
                raise InputError(
                    f"The summary holds an unknown kind of part ({type(part).__name__}), so it cannot be "
                    "shown, saved or sent. Make it again with subspan.summarize."
                )
        subspaces = (Subspace.of(side, self.labels(side), self.basis(side)) for side in SIDE_NAMES)
        return (*(part for part in subspaces if part is not None), *self._other_parts)

    @property
    def moments(self) -> Moments | None:
        """The means, standard deviations and correlations of the columns, or None if they are not shared."""
        return next((part for part in self._other_parts if isinstance(part, Moments)), None)

    def basis(self, side: SideName) -> Floats | None:
        """Return `rows` or `columns` by name."""
        return self.rows if side == "rows" else self.columns

    def labels(self, side: SideName) -> tuple[str, ...] | None:
        """Return `row_labels` or `column_labels` by the name of the side."""
        return self.row_labels if side == "rows" else self.column_labels

    def _repr_html_(self) -> str:
        parts = [
            (part.title, " x ".join(map(str, part.shape)), notebook.abbreviate_labels(part.labels))
            for part in self.parts
        ]
        privacy = "No differential privacy."
        if (given := self.privacy) is not None:
            budget = f"ε = {given.epsilon:g}, δ = {given.delta:g}"
            privacy = f"Differentially private for each {given.unit}: {budget}."
        return notebook.view(
            f"Summary of {self.count:,} observations",
            notebook.table(("part", "numbers", "labels"), parts),
            notebook.tag("p", f"{notebook.describe_preparation(self.settings)} {privacy}"),
        )


def summary_from_parts(
    parts: Sequence[Part], count: int, settings: Settings, privacy: Privacy | None = None
) -> Summary:
    """Assemble a summary from parts of any registered kind."""
    if len({part.title for part in parts}) < len(parts):
        raise InputError("The summary holds the same part twice. Make it again.")
    subspaces = [part for part in parts if type(part) is Subspace]
    bases = {part.side: part.basis for part in subspaces}
    labels = {part.side: part.labels for part in subspaces}
    return Summary(
        bases.get("rows"),
        bases.get("columns"),
        count=count,
        row_labels=labels.get("rows"),
        column_labels=labels.get("columns"),
        settings=settings,
        privacy=privacy,
        _other_parts=tuple(part for part in parts if type(part) is not Subspace),
    )


def with_moments(summary: Summary, moments: Moments | None) -> Summary:
    """Return the summary with these moments in place of its own. None leaves only the subspaces."""
    others = tuple(part for part in summary._other_parts if not isinstance(part, Moments))
    return replace(summary, _other_parts=others if moments is None else (*others, moments))


def summary_objections(summary: Summary, policy: Policy) -> list[str]:
    """List the reasons why `policy` does not let the summary's parts leave."""
    return list(dict.fromkeys(reason for part in summary.parts if (reason := part.objection(policy))))


def build_summary(
    bases: Mapping[SideName, Floats],
    axes: Axes,
    count: int,
    settings: Settings,
    privacy: Privacy | None = None,
) -> Summary:
    """Make the summary of freshly fitted `bases`. It holds nothing about a side that is not among them."""
    parts = [Subspace(side, axes[side].labels, _canonical_basis(basis)) for side, basis in bases.items()]
    settings = with_grids(settings, {side: axes[side] for side in bases})
    return summary_from_parts(parts, count, settings, privacy)


def _canonical_basis(basis: Floats) -> Floats:
    """Return the polar factor of P Ω, where P projects on the span of `basis` and Ω is a fixed matrix.

    The result depends only on the subspace, so it hides the order and directions of the singular vectors.
    """
    fixed = np.random.default_rng(0).standard_normal(basis.shape)
    left, _, right = np.linalg.svd(basis.T @ fixed)
    return np.ascontiguousarray(basis @ (left @ right))


def with_grids(settings: Settings, axes: Axes) -> Settings:
    """Return the settings to store in a file, marking the axes that turned out to be grids."""
    grids = [side for side in SIDE_NAMES if settings.is_grid(side) or (side in axes and axes[side].grid)]
    grid = "both" if len(grids) == 2 else grids[0] if grids else "none"
    return settings.without_axes().model_copy(update={"grid": grid})
