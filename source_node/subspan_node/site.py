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
from subspan.io.reading import Matrices
from subspan.io.subspace_files import encode
from subspan.protocol.schemas import StudySettings
from subspan.serving.workers import Workers
from subspan.settings import SIDE_NAMES, Sides
from subspan.source.policy import Policy
from subspan_node.provenance import provenance, shaping_settings
from subspan_node.state import Kept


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

    def summarize(self, data: Matrices, study: StudySettings, format: int | None, progress: Progress) -> Kept:
        """Compute and encode a summary. A `format` of None means the oldest one that loses nothing."""
        # Loading the kernels dominates start-up, and a restarted node usually finds its summary stored.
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


def recipe(site: Site, hashed_data: str, study: StudySettings, is_table: bool | None) -> str:
    """Return the recipe of a summary. `is_table` is what the study required, or None if the site decided."""
    choices = {
        "policy": site.policy.model_dump(exclude_defaults=True),
        # A setting that the policy overrides changes nothing, and must not cause new noise to be drawn.
        "study": shaping_settings(study) | {"sides": site.sides(study)},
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
