"""A site's way to summarise its data."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Literal

from subspan.arrays import Progress
from subspan.data.conversion import as_matrices
from subspan.io.reading import Matrices
from subspan.io.subspace_files import encode
from subspan.protocol.schemas import StudySettings
from subspan.serving.workers import Workers
from subspan.settings import Sides
from subspan.source.policy import Policy
from subspan_node.provenance import provenance
from subspan_node.state import Kept


@dataclass(frozen=True)
class Site:
    """`scheduler` is a Dask cluster that is trusted with the data."""

    policy: Policy
    rank: int | None = None
    solver: Literal["als", "grassmann"] = "als"
    seed: int = 0
    scheduler: str | None = None

    def sides(self, study: StudySettings) -> Sides | None:
        """None leaves it to the data. A study's "both" is its default, and no leave to name patients."""
        return self.policy.shared_sides(None if study.sides == "both" else study.sides)

    def summarize(self, data: Matrices, study: StudySettings, format: int | None, progress: Progress) -> Kept:
        """`format` is that of the file, and None the oldest that loses nothing."""
        # Loading the kernels is most of a start, and a node that restarts has no need of them.
        from subspan.source.enforcement import summarize_under

        with (
            Workers(scheduler=self.scheduler) if self.scheduler else nullcontext() as executor,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", UserWarning)
            summary = summarize_under(
                self.policy,
                data,
                self.rank,
                self.sides(study),
                settings=study,
                solver=self.solver,
                seed=self.seed,
                executor=executor,
                progress=progress,
            )
        notes = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
        return Kept(encode(summary, format), list(dict.fromkeys(notes)), provenance(as_matrices(data), study))
