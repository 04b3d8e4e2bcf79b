"""The default rank of a series with few columns."""

import numpy as np
import pytest
from scipy.signal import lfilter

import subspan
from subspan.protocol.descriptions import selection_of
from tests.support.planted import thinned


def series(courses, columns=12):
    """Slow courses of falling strength, mixed into the columns, with white noise."""
    random = np.random.default_rng(0)
    slow = lfilter([1], [1, -0.9], random.normal(size=(300, courses)), axis=0) * 0.85 ** np.arange(courses)
    return slow @ random.normal(size=(courses, columns)) + 0.5 * random.normal(size=(300, columns))


@pytest.mark.parametrize(("courses", "columns", "rank"), [(9, 12, 4), (6, 6, 2), (2, 12, 2)])
@pytest.mark.parametrize("seen", [1, 0.9])
def test_every_course_in_time_is_released_up_to_a_third_of_the_columns(courses, columns, rank, seen):
    data = thinned(np.random.default_rng(1), series(courses, columns), seen)
    assert subspan.summarize(data, sides="both").rows.shape[1] == rank


def test_a_study_is_told_when_a_higher_rank_is_likely_to_help():
    def advice(courses, rank):
        site = subspan.summarize(series(courses), rank, "both")
        return " ".join(selection_of(subspan.integrate([site] * 3)).advice)

    assert "--rank 6 --max-rank 6" in advice(9, None)
    assert advice(9, 6) == advice(2, None) == ""
