"""Times, distances and units, as the labels and the columns tell them."""

import numpy as np
import pandas as pd
import pytest

from subspan.data.annotations import Annotations, Carried, Levels
from subspan.data.conversion import from_dense
from subspan.data.times.ordering import arrange
from subspan.data.times.rows import timed_rows


def table(labels=None, *, carried=None, columns=None, levels=None):
    carried, columns = carried or {}, columns or {}
    size = len(labels if labels is not None else next(iter({**carried, **columns}.values())))
    annotations = Annotations(
        levels or {},
        tuple(Carried(name, "ignored", np.array(cells, object)) for name, cells in carried.items()),
    )
    values = np.column_stack([*columns.values(), np.arange(size)]).astype(float)
    return from_dense(values, row_labels=labels, column_labels=[*columns, "x"], annotations=annotations)


def rows_of(*labels, **parts):
    return arrange(table(*labels, **parts), "rows", None)


@pytest.mark.parametrize(
    ("labels", "times", "periods"),
    [
        (["2024-01-01", "2024-01-02", "2024-01-03", "2024-07-01"], [0, 1, 2, 182], (7, 365.2425)),
        (["30/01/2024", "31/01/2024", "01/02/2024", "03/02/2024"], [0, 1, 2, 4], (7, 365.2425)),
        (["01/01/2024", "01/02/2024", "01/03/2024", "01/05/2024"], [0, 1, 2, 4], None),
        (list(pd.date_range("2023-11-30", periods=4, freq="ME")), [0, 1, 2, 3], (12,)),
        ([202311, 202312, 202401, 202403], [0, 1, 2, 4], (12,)),
        ([(2023, 11), (2023, 12), (2024, 1), (2024, 3)], [0, 1, 2, 4], (12,)),
        (["2023Q3", "2023Q4", "2024Q1", "2024Q3"], [0, 1, 2, 4], (4,)),
        (["2020-W52", "2020-W53", "2021-W01", "2021-W03"], [0, 1, 2, 4], None),
        (["22:00", "23:00", "00:00", "02:00"], [0, 1, 2, 4], (24,)),
        (["0", "1-4", "5-9", "10-14", "15+"], [0, 1, 5, 10, 15], ()),
        (["day 1", "day 2", "day 3", "day 10"], [0, 1, 2, 9], ()),
    ],
)
def test_distance_is_what_the_labels_say(labels, times, periods):
    rows = rows_of(labels)
    assert rows.order.tolist() == list(range(len(labels)))
    assert rows.times.tolist() == times
    assert periods is None or rows.periods == pytest.approx(periods)


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.parametrize("zoned", [True, False])
def test_a_clock_change_is_no_gap_and_no_repeat(start, step, zoned):
    times = pd.date_range(start, periods=200, freq=step, tz="Europe/Berlin")
    rows = rows_of(carried={"time": list(map(str, times if zoned else times.tz_localize(None)))})
    assert rows.order.tolist() == rows.times.tolist() == list(range(200))
    per_hour = rows.periods[0] / 24
    np.testing.assert_array_equal(rows.clock % rows.periods[0] // per_hour, times.hour)


def test_late_stamps_fall_on_their_grid():
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 20, 900), "s")
    rows = rows_of(list(pd.date_range("2024-05-01", periods=900, freq="h") + late))
    assert rows.times.tolist() == list(range(900))
    assert rows.periods[:2] == (24, 168)


DAYS, UNITS = ["2024-01-01"] * 2 + ["2024-01-02"] * 2 + ["2024-01-03"] * 2, ["a", "b"] * 3


@pytest.mark.parametrize(
    "panel",
    [
        table(list(zip(DAYS, UNITS, strict=True))),
        table(list(zip([7, 9] * 3, [1, 1, 2, 2, 3, 3], strict=True))),
        table(list(zip([1, 1, 2, 2, 3, 3], ["P1", "P2"] * 3, strict=True))),
        table(carried={"when": DAYS, "where": UNITS}),
        table(carried={"when": DAYS}, columns={"where": [0, 1] * 3}, levels={0: Levels(("a", "b"))}),
        table(columns={"id": [7, 9] * 3, "visit": [1, 1, 2, 2, 3, 3]}),
    ],
)
def test_a_panel_is_arranged_unit_by_unit(panel):
    rows = arrange(panel, "rows", None)
    assert timed_rows(panel) is not None
    assert rows.order.tolist() == [0, 2, 4, 1, 3, 5]
    assert (rows.units.tolist(), rows.times.tolist()) == ([0, 0, 0, 1, 1, 1], [0, 1, 2] * 2)


@pytest.mark.parametrize(
    "people",
    [
        table([1003, 1017, 2050]),
        table(["ann", "bo", "cy"]),
        table(carried={"id": ["a", "b", "c"], "admitted": ["2024-01-05", "2024-03-01", "2024-02-11"]}),
        table(carried={"admitted": DAYS}),
        table(columns={"time": [400, 4500, 1012]}),
    ],
)
def test_people_are_not_times(people):
    assert timed_rows(people) is None
    assert arrange(people, "rows", None).order.tolist() == list(range(people.shape[0]))
