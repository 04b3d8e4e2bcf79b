"""What the coordinator makes of the summaries, and all that a target needs."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from subspan.arrays import Booleans, Floats
from subspan.errors import InputError
from subspan.settings import SIDE_NAMES, Settings, SideName
from subspan.source.summary import check_basis


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedSide:
    """The barycenter of one side's subspaces, and which sites are in it.

    Attributes:
        vectors: The (size, m) leading eigenvectors of the selected sites' mean projector.
        spectrum: Their m eigenvalues, falling, in (0, 1]: the share of the sites that have each direction.
        dimension: How many of them the sites have in common (the paper's p0 or q0).
        labels: One for each line of `vectors`, or None if the side has no labels.
        selected: One bool for each summary.
        affinity: For each summary, the share of its subspace that lies in the barycenter of the other
            selected sites, from 0 to 1. NaN if it does not share this side.
        cutoff: The affinity that each summary needed. NaN likewise.
        reasons: For each summary, a sentence on why it was kept or left out.
    """

    vectors: Floats = field(repr=False)
    spectrum: Floats = field(repr=False)
    dimension: int
    labels: tuple[str, ...] | None = field(repr=False)
    selected: Booleans
    affinity: Floats = field(repr=False)
    cutoff: Floats = field(repr=False)
    reasons: tuple[str, ...] = field(repr=False)

    def __post_init__(self) -> None:
        check_basis(self.vectors, self.labels, "The representation's basis")
        width, sites = self.vectors.shape[1], (len(self.reasons),)
        if not (
            self.spectrum.shape == (width,)
            and np.all((self.spectrum > 0) & (self.spectrum <= 1))
            and 1 <= self.dimension <= width
            and self.selected.dtype == bool
            and self.selected.shape == self.affinity.shape == self.cutoff.shape == sites
        ):
            raise InputError("The parts of the representation do not fit together. Make or fetch it again.")

    @property
    def basis(self) -> Floats:
        """The orthonormal (size, dimension) basis of the shared subspace."""
        return self.vectors[:, : self.dimension]


@dataclass(frozen=True, eq=False)
class Representation:
    """The merged subspaces.

    Attributes:
        rows: The row side, or None if too few sites are in it; likewise `columns`.
        sites: The summaries' names, in the order of each side's `selected`.
        settings: The settings that a target is completed under.
        version: A digest of the content. Every result names it.
    """

    rows: SharedSide | None
    columns: SharedSide | None
    _: KW_ONLY
    sites: tuple[str, ...] = field(repr=False)
    settings: Settings
    version: str

    def __post_init__(self) -> None:
        sides = [side for side in map(self.side, SIDE_NAMES) if side is not None]
        if not sides or any(len(side.selected) != len(self.sites) for side in sides):
            raise InputError("The representation's sides do not match its sites. Make or fetch it again.")

    def side(self, name: SideName) -> SharedSide | None:
        return self.rows if name == "rows" else self.columns
