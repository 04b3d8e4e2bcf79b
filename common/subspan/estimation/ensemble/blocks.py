"""Find a table's columns that go missing together, as the results of one blood sample do.

Such columns are *partners*. A gap is a *block gap* if at least half of its column's partners are missing
from its row too. It has lost its best predictors, so it is tested and weighted apart from a single gap.
"""

import numpy as np

from subspan.arrays import TINY, Booleans, Floats, Integers
from subspan.estimation.models.sample import Sample

_WIDEST, _MOST_CELLS = 300, 20_000_000  # A larger table is not examined, to bound the time and memory.
_ENOUGH_ROWS = 20_000  # This many rows give a correlation to within 0.01.
_FEWEST = 3  # A column needs this many gaps and values before its gaps are compared with another's.
_STRONG = 0.6  # Columns whose gaps are correlated more than this nearly always go missing together.
_WEAK, _STANDARD_ERRORS = 0.3, 6  # A weaker correlation counts if it is this large, and far beyond chance.


def _gap_correlations(sample: Sample) -> tuple[Floats, int]:
    """Correlate the gaps of each two variables of a table, and count the rows that were used."""
    width = sample.shape[1]
    if sample.fields is None or width > _WIDEST or sample.size > _MOST_CELLS:
        return np.zeros((0, 0)), 0
    seen = ~np.isnan(sample.dense())
    seen = seen[seen.any(axis=1)]
    seen = seen[:: len(seen) // _ENOUGH_ROWS + 1]
    centred = (seen - seen.mean(axis=0)) * (np.minimum(seen.sum(axis=0), (~seen).sum(axis=0)) >= _FEWEST)
    products = centred.T @ centred
    return products / (np.sqrt(np.outer(products.diagonal(), products.diagonal())) + TINY), len(seen)


def find_partners(sample: Sample) -> Booleans | None:
    """Mark each variable's partners in its row of a square array, or return None if no variable has any."""
    correlations, count = _gap_correlations(sample)
    if not count or sample.fields is None:
        return None
    partners = correlations > np.clip(_STANDARD_ERRORS / np.sqrt(count), _WEAK, _STRONG)
    # A category counts once, by its first indicator, and is not its own partner.
    partners &= (sample.fields != sample.fields[:, None]) & (np.diff(sample.fields, prepend=-1) > 0)
    return partners if partners.any() else None


def block_gaps(sample: Sample, partners: Booleans) -> Booleans:
    """Mark the block gaps, in an array of the sample's shape."""
    missing = np.isnan(sample.dense())
    absent = missing.astype(np.float32) @ partners.T.astype(np.float32)
    return np.asarray(missing & (2 * absent >= np.maximum(partners.sum(axis=1), 1)))


def joint_groups(sample: Sample) -> Integers:
    """Number the variables so that those that nearly always go missing together share a number.

    That number is the position of the group's first variable.
    """
    (correlations, count), width = _gap_correlations(sample), sample.shape[1]
    if not count or sample.fields is None:
        return np.arange(width) if sample.fields is None else np.searchsorted(sample.fields, sample.fields)
    linked, groups = (correlations > _STRONG) | (sample.fields == sample.fields[:, None]), np.arange(width)
    while ((joined := np.where(linked, groups, width).min(axis=1)) != groups).any():
        groups = joined
    return groups
