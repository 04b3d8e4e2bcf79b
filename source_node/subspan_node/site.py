"""Summarising a site's data under its policy, and the recipe by which a stored summary is found again.

A *recipe* is a hash of everything that a summary is computed from. It could confirm a guess at the data, so
it never leaves the site. It omits default values, so that an option added in a later release does not change
it.
"""

import hashlib
import json
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Literal

import numpy as np

from subspan.arrays import Progress
from subspan.data.conversion import as_matrices
from subspan.data.labels import label_text
from subspan.data.observations import Observations
from subspan.data.schema import infer_schemas
from subspan.io.reading import Matrices
from subspan.io.subspace_files import encode
from subspan.protocol.schemas import StudySettings
from subspan.serving.provenance import Kept, provenance, shaping_settings
from subspan.serving.workers import Workers
from subspan.settings import SIDE_NAMES, Settings, Sides
from subspan.source.policy import Policy, PolicyError, rows_stay_warning


@dataclass(frozen=True)
class Site:
    """A site's policy and fitting options. `scheduler` is a Dask cluster that is trusted with the data."""

    policy: Policy
    rank: int | None = None
    solver: Literal["als", "grassmann"] = "als"
    seed: int = 0
    scheduler: str | None = None

    def sides(self, study: StudySettings) -> Sides | None:
        """Return the sides to share, or None if the data should decide.

        A study defaults to sharing both sides. That default does not permit sending patient identifiers.
        """
        return self.policy.shared_sides(None if study.sides == "both" else study.sides)

    def keeps_rows(self, data: Matrices, study: StudySettings) -> bool:
        """Tell whether the rows must stay here, because they are the site's own and it has not chosen sides.

        The study's declared rows, units and grids are ignored, since only the site may release its rows.
        """
        if "sides" in self.policy.model_fields_set or study.sides == "columns":
            return False
        matrices, neutral = as_matrices(data), Settings(columns=study.columns, transform=study.transform)
        if self.policy.epsilon is not None:
            from subspan.source.privacy.tables import header_says_private_rows

            return header_says_private_rows(matrices, study)
        return infer_schemas(matrices, neutral)[0].private_rows is not None

    def summarize(
        self, data: Matrices, study: StudySettings, keeps_rows: bool, format: int | None, progress: Progress
    ) -> Kept:
        """Compute and encode a summary. A `format` of None means the oldest one that loses nothing.

        It holds moments if `study` asks for them. Whether those may leave is decided later, in `consent`.
        """
        # Loading the kernels dominates start-up, and a restarted node usually finds its summary stored.
        from subspan.source.enforcement import summarize_under

        if keeps_rows and study.sides == "rows":
            raise PolicyError(
                "The study shares only its rows, but the rows here look like this site's own, as patients "
                "are, so they stay here. Ask the study's admin to have it share the columns instead."
            )
        with (
            Workers(scheduler=self.scheduler) if self.scheduler else nullcontext() as executor,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", UserWarning)
            summary = summarize_under(
                self.policy.model_copy(update={"share": study.share}),
                data,
                self.rank,
                "columns" if keeps_rows else self.sides(study),
                settings=study,
                solver=self.solver,
                seed=self.seed,
                executor=executor,
                progress=progress,
            )
        notes = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
        if keeps_rows and self.policy.epsilon is None:
            notes.append(rows_stay_warning())
        return Kept(encode(summary, format), list(dict.fromkeys(notes)), provenance(as_matrices(data), study))


def data_hash(data: Matrices) -> str:
    """Hash the values, labels, levels and censoring limits of the data. Carried columns are ignored."""
    hashed = hashlib.sha256(json.dumps(isinstance(data, list)).encode())
    for matrix in as_matrices(data):
        levels, censored = matrix.annotations.levels, matrix.annotations.censored
        coded = [
            [int(column), list(map(label_text, each.names)), bool(each.ordered)]
            for column, each in sorted(levels.items())
        ]
        hashed.update(json.dumps([coded, len(censored.rows)]).encode())
        for part in (*matrix_bytes(matrix), *(np.ascontiguousarray(array, "<f8").data for array in censored)):
            hashed.update(part)
    return hashed.hexdigest()


def recipe(
    site: Site, hashed_data: str, study: StudySettings, is_table: bool | None, keeps_rows: bool
) -> str:
    """Return the recipe of a summary. `is_table` is what the study required, or None if the site decided."""
    # A setting that the policy overrides changes nothing, and must not cause new noise to be drawn.
    terms = (
        shaping_settings(study) | {"sides": site.sides(study)} | ({"keeps_rows": True} if keeps_rows else {})
    )
    choices = {
        # The site's agreement does not change the moments, so a dry run shows the bytes that are approved.
        "policy": site.policy.model_dump(exclude_defaults=True, exclude={"share"}),
        "study": terms | study.model_dump(include={"share"}, exclude_defaults=True),
        "fit": [site.rank, site.solver, site.seed, is_table],
        "data": hashed_data,
    }
    return hashlib.sha256(json.dumps(choices, sort_keys=True).encode()).hexdigest()


def matrix_bytes(matrix: Observations) -> Iterable[bytes | memoryview]:
    """Yield a matrix's axes and observations as bytes to hash. Stored recipes depend on this encoding."""
    axes = [matrix.shape, len(matrix.values), matrix.grid, *map(matrix.labels, SIDE_NAMES)]
    yield json.dumps(axes).encode()
    for array, kind in ((matrix.rows, "<i8"), (matrix.columns, "<i8"), (matrix.values, "<f8")):
        yield np.ascontiguousarray(array, dtype=kind).data
