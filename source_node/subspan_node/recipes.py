"""A recipe is a hash of all that a summary is made from, by which the summary is found again.

It is data, in effect, so it never leaves. Defaults are left out, so that an option added by a later release
does not look like a change.
"""

import hashlib
import json
from collections.abc import Iterable

import numpy as np

from subspan.data.conversion import as_matrices
from subspan.data.labels import label_text
from subspan.data.observations import Observations
from subspan.io.reading import Matrices
from subspan.protocol.schemas import StudySettings
from subspan.settings import SIDE_NAMES
from subspan_node.provenance import shaping_settings
from subspan_node.site import Site

_RELEASE_1_SETTINGS = {
    *("sides", "transform", "standardize", "lower", "upper", "grid"),
    *("row_labels", "column_labels", "row_count", "column_count"),
}


def data_hash(data: Matrices) -> str:
    """Of the cells and the labels, and of the levels and limits of a table. Carried columns play no part."""
    hashed = hashlib.sha256(json.dumps(isinstance(data, list)).encode())
    for matrix in as_matrices(data):
        levels, censored = matrix.annotations.levels, matrix.annotations.censored
        coded = [
            [int(column), list(map(label_text, each.names)), bool(each.ordered)]
            for column, each in sorted(levels.items())
        ]
        hashed.update(json.dumps([coded, len(censored.rows)]).encode())
        for part in (*_cells(matrix), *(np.ascontiguousarray(array, "<f8").data for array in censored)):
            hashed.update(part)
    return hashed.hexdigest()


def recipe(site: Site, hashed_data: str, study: StudySettings, is_table: bool | None) -> str:
    """`is_table` is the way that was imposed on the site, and None where it found out for itself."""
    choices = {
        "policy": site.policy.model_dump(exclude_defaults=True),
        # What the policy rules out anyway is no change, and must draw no new noise.
        "study": shaping_settings(study) | {"sides": site.sides(study)},
        "fit": [site.rank, site.solver, site.seed, is_table],
        "data": hashed_data,
    }
    return hashlib.sha256(json.dumps(choices, sort_keys=True).encode()).hexdigest()


def release_1_recipe(site: Site, data: Matrices, study: StudySettings) -> str:
    """Fixed by the state that release 1 wrote."""
    choices = {
        "policy": site.policy.model_dump(exclude_defaults=True),
        "study": study.model_dump(include=_RELEASE_1_SETTINGS, exclude_defaults=True),
        "fit": [site.rank, site.solver, site.seed, isinstance(data, list)],
    }
    hashed = hashlib.sha256(json.dumps(choices, sort_keys=True).encode())
    for matrix in as_matrices(data):
        for part in _cells(matrix):
            hashed.update(part)
    return hashed.hexdigest()


def _cells(matrix: Observations) -> Iterable[bytes | memoryview]:
    axes = [matrix.shape, len(matrix.values), matrix.grid, *map(matrix.labels, SIDE_NAMES)]
    yield json.dumps(axes).encode()
    for array, kind in ((matrix.rows, "<i8"), (matrix.columns, "<i8"), (matrix.values, "<f8")):
        yield np.ascontiguousarray(array, dtype=kind).data
