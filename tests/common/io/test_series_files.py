"""Rows labelled by time: several fields, long heads, absent rows, late stamps and clock changes."""

import io

import numpy as np
import pandas as pd
import pytest

from subspan.data.labels import match_labels
from subspan.data.times.rows import timed_rows
from tests.common.io.helpers import GAP, assert_matrix, dense, parse, written

pytestmark = pytest.mark.usefixtures("as_command")

HOURS = ["2023-05-21 18:00", "2023-05-21 19:00", "2023-05-22 18:00"]


def series(times, **more):
    return pd.DataFrame({**more, "time": times, "load": np.arange(len(times)) + 0.25}).to_csv(index=False)


def result(text, **options):
    return pd.read_csv(io.BytesIO(written(parse(text, **options))))


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        ("Date;Time", ["21/05/2023;18.00.00", "21/05/2023;19.00.00", "22/05/2023;18.00.00"]),
        ("Time;Date", ["6:00 PM;May 21, 2023", "7:00 PM;May 21, 2023", "6:00 PM;May 22, 2023"]),
        ("No;year;month;day;hour", ["1;2023;5;21;18", "2;2023;5;21;19", "3;2023;5;22;18"]),
        ("date;hour", ["45067;18", "45067;19", "45068;18"]),
        ("YEAR;DOY;HR", ["2023;141;18", "2023;141;19", "2023;142;18"]),
        ("STATIONS_ID;MESS_DATUM", ["9;202305211800", "9;202305211900", "9;202305221800"]),
    ],
)
def test_fields_that_make_a_time_label_the_rows_and_match_any_other_spelling(names, keys):
    text = f"{names};CO;NO2\n{keys[0]};1,4;71\n{keys[1]};;88\n{keys[2]};1,2;64\n"
    found = parse(text)
    np.testing.assert_array_equal(dense(found), [[1.4, 71], [GAP, 88], [1.2, 64]])
    assert match_labels(found.labels("rows"), HOURS).tolist() == [0, 1, 2]
    assert written(found).decode() == text.replace(";;", ";100,5;")


def test_the_fields_that_label_the_rows_can_be_named():
    text = "a,lot,well,b\n1,x,1,2\n,x,2,3\n4,y,1,5\n"
    assert parse(text, rows=["lot", "well"]).row_labels == (("x", "1"), ("x", "2"), ("y", "1"))
    assert parse("lot,well,b\nx,1,2\nx,2,3\ny,1,5\n", rows="lot").gathered


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ('"TOA5","Meadow","CR300","5"\n"TIMESTAMP","a","b"\n"TS","V","%"\n"","Min","Avg"\n', "ab"),
        ("time,a,b\nUTC,m/s,hPa\n,mean,max\n", "ab"),
        ("lat,lon,height,zone\n52.5,13.4,38,GMT\n\ntime,a,b\n", "ab"),
        ("# One\n# \n#\n# time,a,b\n", "ab"),
        ("Price,Close,Close\nTicker,A,B\nDate,,\n", ["Close/A", "Close/B"]),
    ],
)
def test_a_head_of_several_lines_is_kept(head, columns):
    text = f"{head}{HOURS[0]},1.5,2\n{HOURS[1]},,3\n{HOURS[2]},4,5\n"
    assert_matrix(parse(text), [[1.5, 2], [GAP, 3], [4, 5]], HOURS, columns)
    assert written(parse(text)).decode() == text.replace(",,3", ",100.5,3")


@pytest.mark.parametrize(
    "head",
    ["#1.2\n2\t2\nNAME\tDescription\tS1\tS2\n", "#1.3\n2\t2\t1\t1\nid\tkind\tS1\tS2\ndose\tna\t5\t10\n"],
)
def test_gct_says_what_describes_its_rows_and_columns(head):
    found = parse(head + "g1\t7\t10.5\t\ng2\t8\t3\t4\n", "data.gct")
    assert_matrix(found, [[10.5, GAP], [3, 4]], ["g1", "g2"], ["S1", "S2"])


@pytest.mark.parametrize(
    "text", ["load\n1.5\n\n2.5\n3\n", "1.5\nNA\n2.5\n3\n", 'Title\nload\n1.5\n""\n2.5\n3\n']
)
def test_a_single_column(text):
    assert_matrix(parse(text), [[1.5], [GAP], [2.5], [3]], None, ["load"] if "load" in text else None)
    assert written(parse(text)).decode().splitlines()[-3] == "100.5"


@pytest.mark.parametrize("order", [["time", "station"], ["station", "time"]])
def test_a_panel_is_labelled_by_unit_and_time_and_gains_rows_within_each_unit(order):
    days = pd.date_range("2024-01-01", periods=5).astype(str)
    frame = pd.DataFrame([(s, s.upper(), d, 1.5, 2) for s in "ab" for d in days])
    frame = frame.set_axis(["station", "code", "time", "x", "y"], axis=1).sort_values(order)
    text = frame.drop([2, 5]).to_csv(index=False)
    assert (
        timed_rows(parse(text)).units.tolist() == (frame.drop([2, 5])["station"] == "b").astype(int).tolist()
    )
    back = result(text, add_rows=True)
    assert sorted(back.iloc[:, :3].to_numpy().tolist()) == sorted(
        frame.drop(5).iloc[:, :3].to_numpy().tolist()
    )
    assert back[order[0]].is_monotonic_increasing


@pytest.mark.parametrize(
    "times",
    [
        ["1/9/2024 8:00", "1/9/2024 9:00", "1/9/2024 10:00", "1/9/2024 11:00", "1/9/2024 12:00"],
        [
            "2024-01-31 23:00:00",
            "2024-01-31 23:30:00",
            "2024-02-01 00:00:00",
            "2024-02-01 00:30:00",
            "2024-02-01 01:00:00",
        ],
        ["2022-04-30", "2022-03-31", "2022-02-28", "2022-01-31", "2021-12-31"],
        ["Oct 2021", "Nov 2021", "Dec 2021", "Jan 2022", "Feb 2022"],
        ["20240227", "20240228", "20240229", "20240301", "20240302"],
        [
            "2024-01-01T00:00Z",
            "2024-01-01T06:00Z",
            "2024-01-01T12:00Z",
            "2024-01-01T18:00Z",
            "2024-01-02T00:00Z",
        ],
        ["1990", "1995", "2000", "2005", "2010"],
    ],
)
def test_an_absent_row_is_warned_of_or_added_in_the_files_own_spelling(times):
    text = series(times[:2] + times[3:])
    assert "--add-rows" in parse(text).annotations.notes[0]
    assert not parse(text, add_rows=False).annotations.notes
    lines = text.splitlines()
    assert written(parse(text, add_rows=True)).decode().splitlines() == [
        *lines[:3],
        f"{times[2]},200.5",
        *lines[3:],
    ]


@pytest.mark.parametrize(
    "times",
    [
        pd.bdate_range("2024-01-01", periods=20),
        pd.date_range("2024-01-01 09:00", periods=24, freq="bh"),
        pd.Timestamp("2024-01-01") + pd.to_timedelta(np.cumsum(np.arange(1, 20) ** 2), "min"),
        pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Berlin"),
        pd.date_range("2024-03-25", periods=14, freq="D", tz="Europe/Berlin"),
        pd.date_range("2024-03-09", periods=200, freq="15min", tz="America/New_York").tz_localize(None),
        pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Berlin"),
        pd.date_range("2024-11-02", periods=200, freq="15min", tz="America/New_York").tz_localize(None),
    ],
)
def test_weekends_nights_irregular_times_and_clock_changes_are_no_gaps(times):
    found = parse(series(times), add_rows=True)
    assert (found.shape, found.annotations.notes) == ((len(times), 1), ())


def test_whole_days_that_a_folded_series_lacks_come_back_in_their_place():
    times = pd.date_range("2024-05-01", periods=28, freq="6h")
    text = series(times[~times.day.isin([3, 4])], station="north")
    back = result(text, fold="time", values="load")
    assert pd.to_datetime(back["time"]).tolist() == times.tolist()
    assert set(back["station"]) == {"north"}
    assert len(result(text, fold="time", values="load", add_rows=False)) == 20


@pytest.mark.parametrize("zoned", [True, False])
@pytest.mark.parametrize(("start", "hours"), [("2024-03-30", 71), ("2024-10-26", 73)])
def test_folding_over_a_clock_change_invents_no_instant(start, hours, zoned):
    times = pd.date_range(start, periods=hours, freq="h", tz="Europe/Berlin")
    times = times if zoned else times.tz_localize(None)
    assert result(series(times.delete([5, 40])), fold="time")["time"].tolist() == times.astype(str).tolist()


@pytest.mark.parametrize(("step", "start"), [("1h", "00:00"), ("1min", "00:00"), ("1h", "00:30")])
def test_stamps_that_are_seconds_off_fall_on_their_grid_and_stay_as_they_were(step, start):
    grid = pd.date_range(f"2024-05-01 {start}", periods=48, freq=step)
    text = series(grid + pd.to_timedelta(np.random.default_rng(0).integers(-3, 20, 48), "s"))
    assert match_labels(parse(text).labels("rows"), grid.astype(str).tolist()).tolist() == list(range(48))
    assert written(parse(text, fold="time")).decode() == text


def test_a_date_and_a_time_fold_together():
    text = "Date,Time,NO2\n21/05/2023,18.00.00,1\n21/05/2023,19.00.00,2\n22/05/2023,18.00.00,3\n"
    assert written(parse(text, fold="Date,Time")).decode() == text + "22/05/2023,19.00.00,101.5\n"
