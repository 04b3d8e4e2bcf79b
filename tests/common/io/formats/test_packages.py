import gzip
import io
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import subspan
from subspan.data.annotations import Levels
from tests.common.io.helpers import GAP, Numbered, assert_matrix, dense, parse, written

DAYS = [date(2024, 1, 5), date(1950, 2, 1), None, date(2024, 1, 5)]


def test_spss_labels_and_missing_codes_are_obeyed_and_go_back(tmp_path):
    frame = pd.DataFrame(
        {
            "age": [61.5, -7, 48, 70],
            "stage": [10, 20, 9, 10.0],
            "pain": [1, 3, 999, 5.0],
            "sex": ["f", "", "m", "m"],
            "seen": DAYS,
        }
    )
    details = {
        "variable_value_labels": {
            "stage": {9: "Refused", 10: "None", 20: "Advanced"},
            "pain": {1: "least", 5: "most", 999: "Not measured"},
            "sex": {"f": "Female", "m": "Male"},
        },
        "missing_ranges": {"age": [{"lo": -9, "hi": -1}], "stage": [{"lo": 9, "hi": 9}]},
    }
    about = {"column_labels": {"age": "Âge"}, "variable_measure": {"stage": "ordinal"}, "file_label": "Ward"}
    pyreadstat.write_sav(frame, tmp_path / "x.zsav", compress=True, **about, **details)
    observations = subspan.read(tmp_path / "x.zsav")
    expected = [[61.5, 0, 1, 0], [GAP, 1, 3, GAP], [48, GAP, GAP, 1], [70, 0, 5, 1]]
    assert_matrix(observations, expected, None, ["age", "stage", "pain", "sex"])
    assert observations.annotations.levels[1] == Levels(("None", "Advanced"), ordered=True)
    assert "999 is labelled 'Not measured'" in observations.annotations.notes[0]
    result, again = pyreadstat.read_sav(
        io.BytesIO(written(observations)), user_missing=True, output_format="dict"
    )
    assert result == {
        "age": [61.5, 100.5, 48, 70],
        "stage": [10, 20, 20, 10],
        "pain": [1, 3, 202.5, 5],
        "sex": ["f", "m", "m", "m"],
        "seen": DAYS,
    }
    assert {name: getattr(again, name) for name in details} == details
    assert (again.column_labels[0], again.variable_measure["stage"], again.file_label) == (
        "Âge",
        "ordinal",
        "Ward",
    )


def test_statas_lettered_gaps_are_filled_and_stay_in_a_column_that_is_left_out(tmp_path):
    columns = {"dose": [1.5, "a", 2.5], "arm": [1, 2, "b"], "visits": [3, "a", 4], "beds": [7, 8, 12]}
    labels = {"arm": {1: "placebo", 2: "drug", "b": "lost"}}
    gaps = {"dose": ["a"], "arm": ["b"], "visits": ["a"]}
    pyreadstat.write_dta(
        pd.DataFrame(columns, dtype=object),
        tmp_path / "x.dta",
        variable_value_labels=labels,
        missing_user_values=gaps,
    )
    content = written(subspan.read(tmp_path / "x.dta", ignore="visits"))
    result, about = pyreadstat.read_dta(io.BytesIO(content), user_missing=True, output_format="dict")
    assert result == columns | {"dose": [1.5, 100.5, 2.5], "arm": [1, 2, 2]}
    assert about.variable_value_labels == labels
    assert about.readstat_variable_types["beds"].startswith("int")
    assert pd.read_stata(io.BytesIO(content)).arm.tolist() == ["placebo", "drug", "drug"]


@pytest.mark.parametrize("kind", ["sas7bdat", "xport", "por"])
def test_the_other_files_keep_their_labels_and_dates(tmp_path, kind):
    columns = {"A": [1.5, None, 2.5, 3], "B": [4.5, 5, 6, 7], "SEEN": DAYS}
    getattr(pyreadstat, f"write_{kind}")(
        pd.DataFrame(columns), tmp_path / "x", column_labels={"A": "Albumin"}
    )
    reader = getattr(pyreadstat, f"read_{kind.replace('por', 'sav') if kind == 'por' else kind}")
    result, about = reader(io.BytesIO(written(subspan.read(tmp_path / "x"))), output_format="dict")
    assert (result, about.column_labels[0]) == (columns | {"A": [1.5, 100.5, 2.5, 3]}, "Albumin")


def test_a_long_table_gains_lines_with_dates_and_codes_of_its_own_kind(tmp_path):
    frame = pd.DataFrame({"day": DAYS[:2], "site": [1, 2], "value": [5.5, 6.5]})
    pyreadstat.write_dta(frame, tmp_path / "x.dta", variable_value_labels={"site": {1: "north", 2: "south"}})
    observations = subspan.read(tmp_path / "x.dta", rows="day", columns="site", values="value")
    result = pyreadstat.read_dta(io.BytesIO(written(observations)), output_format="dict")[0]
    assert sorted(zip(result["day"], result["site"], strict=True)) == [
        (day, site) for day in sorted(DAYS[:2]) for site in (1, 2)
    ]


@pytest.mark.parametrize("extension", [".sav", ".dta", ".sas7bdat", ".xpt"])
def test_a_name_that_a_package_forbids_becomes_a_label(extension):
    observations = parse("id,PM2.5,pm2 5,2020,in\nx,1.5,,3,4\ny,5.5,6,7,9\n")
    content = written(observations, extension)
    again = parse(content, "x")
    assert again.column_labels == ("PM2_5", "pm2_5_3", "v_2020", "v_in")
    np.testing.assert_array_equal(dense(again), Numbered(observations).filled)
    assert b"PM2.5" in content


@pytest.mark.parametrize(
    ("kind", "display", "labels"),
    [
        ("dta", "%tm", ["1961-01", "1961-02"]),
        ("dta", "%tdnn/dd/CCYY", ["1960-01-13", "1960-01-14"]),
        ("sas7bdat", "MONYY7.", ["1960-01-13", "1960-01-14"]),
    ],
)
def test_times_in_a_rarer_format_are_not_measurements(tmp_path, kind, display, labels):
    columns = {"t": [12.0, 13], "a": [1.5, None], "b": [2.5, 4]}
    getattr(pyreadstat, f"write_{kind}")(
        pd.DataFrame(columns), tmp_path / "x", variable_format={"t": display}
    )
    content = written(subspan.read(tmp_path / "x"))
    assert_matrix(parse(content, "x"), [[1.5, 2.5], [100.5, 4]], labels, ["a", "b"])


def test_a_file_in_another_encoding_is_not_called_damaged(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"town": ["Zxrich", "Bern"], "a": [1.5, 2], "b": [3.5, 4]}), tmp_path / "x"
    )
    content = (tmp_path / "x").read_bytes().replace(b"Zxrich", "Zürich".encode("cp1252"))
    with pytest.raises(subspan.InputError, match="encoding='cp1252'"):
        parse(content, "x.dta")
    assert parse(content, "x.dta", encoding="cp1252").row_labels == ("Zürich", "Bern")


def test_sas_takes_its_value_labels_from_a_catalog_beside_it_or_in_its_zip(tmp_path):
    # Written by ReadStat, which pyreadstat cannot ask for. Its format ARMF has 1 "placebo" and 2 "drug".
    catalog = gzip.decompress((Path(__file__).parent / "fixtures/formats.sas7bcat.gz").read_bytes())
    columns, path = (
        {"dose": [1.5, 2.5, 4], "age": [61.0, 48, 70], "arm": [1, None, 2]},
        tmp_path / "x.sas7bdat",
    )
    pyreadstat.write_sas7bdat(pd.DataFrame(columns), path, variable_format={"arm": "ARMF8."})
    assert not subspan.read(path).annotations.levels
    (tmp_path / "formats.sas7bcat").write_bytes(catalog)
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as archive:
        archive.write(path, "d/x.sas7bdat")
        archive.writestr("d/x.sas7bcat", catalog)
    for given in path, tmp_path / "x.zip":
        assert subspan.read(given).annotations.levels == {2: Levels(("placebo", "drug"))}
    assert pyreadstat.read_sas7bdat(io.BytesIO(written(subspan.read(path))))[0].arm.tolist() == [1, 2, 2]


NUMBERS = pd.DataFrame({"a": [1.5, None, 3.5, 4], "b": [2.5, 1, None, 8]})


def completed(source, result):
    subspan.write(Numbered(subspan.read(source)), result)
    return result


@pytest.mark.parametrize(
    ("given", "label", "start"),
    [
        (114, "Age", bytes([114])),
        (117, "Age", b"<stata_dta><header><release>117"),
        (117, "Âge", b"<stata_dta><header><release>118"),
        (118, "Age", b"<stata_dta><header><release>118"),
        (119, "Age", b"<stata_dta><header><release>118"),
    ],
)
def test_a_stata_result_opens_in_the_stata_that_opened_its_input(tmp_path, given, label, start):
    NUMBERS.to_stata(tmp_path / "x.dta", version=given, write_index=False, variable_labels={"a": label})
    result = completed(tmp_path / "x.dta", tmp_path / "y.dta")
    assert result.read_bytes().startswith(start)
    with pd.read_stata(result, iterator=True) as reader:
        assert reader.variable_labels()["a"] == label
        pd.testing.assert_frame_equal(reader.read().where(NUMBERS.notna()), NUMBERS)


def test_a_transport_file_keeps_its_version_and_a_new_one_is_version_5_if_its_names_fit(tmp_path):
    for version in (5, 8):
        pyreadstat.write_xport(NUMBERS, tmp_path / f"{version}.xpt", file_format_version=version)
    NUMBERS.to_csv(tmp_path / "5.csv", index=False)
    NUMBERS.add_suffix("_at_baseline").to_csv(tmp_path / "8.csv", index=False)
    for source in ("5.xpt", "5.csv"):
        result = pd.read_sas(completed(tmp_path / source, tmp_path / "y.xpt"))
        pd.testing.assert_frame_equal(result.where(NUMBERS.notna()), NUMBERS)
    for source in ("8.xpt", "8.csv"):
        assert b"LIBV8" in completed(tmp_path / source, tmp_path / "y.xpt").read_bytes()[:40]


@pytest.mark.parametrize(
    ("extension", "kind", "display", "units"),
    [("sav", "sav", "TIME8", 1), ("xpt", "xport", "TIME8", 1), ("dta", "dta", "%tcHH:MM:SS", 1000)],
)
def test_durations_do_not_wrap_at_24_hours(tmp_path, extension, kind, display, units):
    frame = NUMBERS.assign(stay=units * np.array([3600, 86_400, 108_000.5, -60]))
    source = tmp_path / f"x.{extension}"
    getattr(pyreadstat, f"write_{kind}")(frame, source, variable_format={"stay": display})
    stays = pd.read_csv(completed(source, tmp_path / "y.csv")).stay
    # The apostrophe keeps a spreadsheet from taking text with a leading minus for a formula.
    assert list(stays) == ["01:00:00", "24:00:00", "30:00:00.5", "'-00:01:00"]
    result = completed(source, tmp_path / f"y.{extension}")
    stored = getattr(pyreadstat, f"read_{kind}")(result, disable_datetime_conversion=True)[0]
    assert list(stored.stay) == list(frame.stay)


def test_writing_a_sas7bdat_file_warns_that_sas_may_refuse_it(tmp_path):
    NUMBERS.to_csv(tmp_path / "x.csv", index=False)
    with pytest.warns(UserWarning, match="SAS itself may refuse"):
        completed(tmp_path / "x.csv", tmp_path / "y.sas7bdat")
