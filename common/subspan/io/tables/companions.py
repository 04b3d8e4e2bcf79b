"""The fields that a new line can take from its fellows, such as the code that goes with a country."""

from collections.abc import Container

import numpy as np

from subspan.arrays import Integers
from subspan.io.tables.fields import Fields

# This many lines must repeat their group's value, since a single agreement is often chance.
_FEWEST_AGREEMENTS = 2


def determined_by(fields: Fields, groups: Integers, excluded: Container[int]) -> list[int]:
    """Return the fields that are constant within each group of lines, such as a country's code.

    A new line can copy these from its group. `groups` numbers each line's group, and `excluded` fields are
    skipped.
    """
    _, firsts, places = np.unique(groups, return_index=True, return_inverse=True)
    if len(groups) - len(firsts) < _FEWEST_AGREEMENTS:
        return []
    found = []
    for field, sample in fields.sampled.items():
        texts, group_firsts = sample.texts, firsts[places[: len(sample.texts)]]
        # The sample rules out most fields cheaply. An all-zero field may be a measurement, such as rainfall.
        if field in excluded or (sample.numbers == 0).all() or (texts != texts[group_firsts]).any():
            continue
        codes = fields.distinct(field).codes
        if (codes == codes[firsts][places]).all():
            found.append(field)
    return found
