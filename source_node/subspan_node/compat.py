"""The node's support for older releases: the summaries that they stored, and the formats that they read.

The layout of an older state file is upgraded by the migrations in `state.py`.
"""

import hashlib
import json

from subspan.data.conversion import as_matrices
from subspan.io.reading import Matrices
from subspan.protocol.schemas import Identity, StudySettings
from subspan.serving.provenance import Kept
from subspan_node.site import Site, matrix_bytes
from subspan_node.state import State

_RELEASE_1_SETTINGS = {
    *("sides", "transform", "standardize", "lower", "upper", "grid"),
    *("row_labels", "column_labels", "row_count", "column_count"),
}


ROWS_HAVE_LEFT = (
    "The summary that the coordinator holds has a row of numbers for each of this site's rows, with any "
    "labels. Those rows look like people, whose dates earlier releases could send unasked. Replace that "
    "summary or run `subspan withdraw`, and tell the study's admin. If the rows are not people, you may go "
    "on sharing them with --sides both."
)


def summary_format(identity: Identity | None) -> int | None:
    """Return the file format that the coordinator insists on, or None if it reads any."""
    return 1 if identity and identity.format == 1 else None


def release_1_summary(
    state: State, site: Site, data: Matrices, identity: Identity | None, approved: str | None
) -> Kept | None:
    """Find a summary of this data that release 1 stored, if it should still be used.

    Release 1 disclosed more about a table, so its summary is kept only if a new one would have a cost: its
    digest was `approved`, privacy budget was spent on it, or the coordinator already holds it.
    """
    study = (identity and identity.settings) or StudySettings()
    kept = None if study.columns else state.summary(_release_1_recipe(site, data, study))
    if kept is None:
        return None
    is_approved = approved and kept.digest.startswith(approved)
    is_spent = site.policy.epsilon is not None and state.has_released(kept.digest)
    is_held = identity and identity.delivery and identity.delivery.digest == kept.digest
    return kept if is_approved or is_spent or is_held else None


def _release_1_recipe(site: Site, data: Matrices, study: StudySettings) -> str:
    """Compute a recipe exactly as release 1 did. Any change would lose the summaries that it stored."""
    choices = {
        "policy": site.policy.model_dump(exclude_defaults=True, exclude={"share"}),
        "study": study.model_dump(include=_RELEASE_1_SETTINGS, exclude_defaults=True),
        "fit": [site.rank, site.solver, site.seed, isinstance(data, list)],
    }
    hashed = hashlib.sha256(json.dumps(choices, sort_keys=True).encode())
    for matrix in as_matrices(data):
        for part in matrix_bytes(matrix):
            hashed.update(part)
    return hashed.hexdigest()
