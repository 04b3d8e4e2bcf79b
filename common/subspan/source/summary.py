"""All that leaves a site."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from subspan.arrays import Floats
from subspan.data.labels import label_keys
from subspan.errors import InputError
from subspan.presentation import notebook
from subspan.settings import SIDE_NAMES, Privacy, Settings, SideName

MAXIMUM_COUNT = 2**53  # the largest whole number that every reader of JSON holds exactly
_ORTHONORMAL = 1e-5  # room for a basis that was computed in single precision


@dataclass(frozen=True, eq=False)
class Summary:
    """A site's subspaces: what `summarize` returns, and `integrate` takes.

    Args:
        rows: An orthonormal (rows, rank) array, or None if that side is not shared. A line of zeros is one
            that the site lacks.
        columns: Likewise (columns, rank). A table's lines are its variables: a category has one a level.
        count: The number of observations behind them, which weighs the site.
        row_labels: The labels of a shared, labelled side; likewise `column_labels`.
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

    def __post_init__(self) -> None:
        if self.rows is None and self.columns is None:
            raise InputError("The summary shares neither side. Share its rows, its columns or both.")
        if not 1 <= self.count <= MAXIMUM_COUNT:
            raise InputError("The summary's count must be from 1 to 2^53. Make the summary again.")
        for side in SIDE_NAMES:
            basis, labels = self.basis(side), self.labels(side)
            if basis is not None:
                check_basis(basis, labels, f"The summary's basis of the {side}")
            elif labels is not None:
                raise InputError(f"The summary has labels but no basis for its {side}. Make it again.")

    def _repr_html_(self) -> str:
        sides = [
            (side, len(basis), basis.shape[1], notebook.abbreviate_labels(self.labels(side)))
            for side in SIDE_NAMES
            if (basis := self.basis(side)) is not None
        ]
        privacy = "No differential privacy."
        if (given := self.privacy) is not None:
            budget = f"ε = {given.epsilon:g}, δ = {given.delta:g}"
            privacy = f"Differentially private for each {given.unit}: {budget}."
        return notebook.view(
            f"Summary of {self.count:,} observations",
            notebook.table(("side", "size", "rank", "labels"), sides),
            notebook.tag("p", f"{notebook.describe_preparation(self.settings)} {privacy}"),
        )

    def basis(self, side: SideName) -> Floats | None:
        """`rows` or `columns`, by name."""
        return self.rows if side == "rows" else self.columns

    def labels(self, side: SideName) -> tuple[str, ...] | None:
        """`row_labels` or `column_labels`, by the side's name."""
        return self.row_labels if side == "rows" else self.column_labels


def check_basis(basis: Floats, labels: tuple[str, ...] | None, name: str) -> None:
    """Raise `InputError` unless `basis` is a finite, orthonormal array with one distinct label a line."""
    cure = "Make the file again with Subspan, and do not edit it."
    if not isinstance(basis, np.ndarray) or basis.ndim != 2 or not 1 <= basis.shape[1] <= basis.shape[0]:
        raise InputError(f"{name} has shape {np.shape(basis)}, not (size, rank) with rank <= size. {cure}")
    if basis.dtype.kind != "f" or not np.isfinite(basis).all():
        raise InputError(f"{name} holds values that are not finite numbers. {cure}")
    if np.abs(basis).max() > 2 or np.abs(basis.T @ basis - np.eye(basis.shape[1])).max() > _ORTHONORMAL:
        raise InputError(f"{name} is not orthonormal. {cure}")
    if labels is not None and not len(labels) == len(set(label_keys(labels))) == len(basis):
        raise InputError(f"{name} has {len(basis)} lines but not as many distinct labels. {cure}")
