import io
import json
import pickle
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from PIL import Image
from scipy import sparse

import subspan
from subspan import InputError
from subspan.data.conversion import as_observations
from subspan.io.writing import check_output
from tests.common.io.helpers import GAP, Numbered, assert_matrix, dense, parse, saved, workbook, written

VALUES = np.array([[0.1 + 0.2, GAP, 0], [GAP, -1e-300, 12345678.123456789], [GAP, GAP, GAP]])
ROWS, COLUMNS = ["NA", "007", "=é"], ["2001", "2000", "1999"]
FRAME = pd.DataFrame(VALUES, ROWS, COLUMNS)
LABELLED = [".csv", ".tsv", ".csv.gz", ".xlsx", ".parquet", ".json", ".npz"]
SOURCES = {
    "wide.csv": FRAME.to_csv(),
    "long.csv": "row,column,value\n" + FRAME.melt(ignore_index=False).to_csv(header=False),
    "wide.parquet": FRAME.to_parquet(),
    "columns.json": json.dumps(FRAME.to_dict()),
    "split.json": json.dumps(FRAME.to_dict("split")),
    "records.json": json.dumps(FRAME.reset_index().to_dict("records")),
    "lists.json": json.dumps(FRAME.reset_index().to_dict("list")),
    "arrays.npz": saved(lambda file: np.savez(file, x=VALUES, rows=ROWS, cols=np.array(COLUMNS, int))),
}


@pytest.mark.parametrize("extension", LABELLED)
@pytest.mark.parametrize("source", SOURCES)
def test_any_format_in_and_any_format_out_keeps_labels_and_every_digit(source, extension):
    observations = pickle.loads(pickle.dumps(parse(SOURCES[source], source)))
    order = slice(None, None, -1 if source == "long.csv" else 1)
    assert_matrix(observations, VALUES[:, order], ROWS, COLUMNS[order])
    result = parse(written(observations, extension), f"result{extension}")
    assert_matrix(result, Numbered(observations).filled, ROWS, COLUMNS[order])


@pytest.mark.parametrize("extension", [*LABELLED, ".npy", ".mtx", ".mtx.gz", ".npz.gz"])
def test_a_matrix_without_labels_reads_back_without_them(extension):
    observations = as_observations(VALUES)
    assert_matrix(parse(written(observations, extension), f"x{extension}"), Numbered(observations).filled)


@pytest.mark.parametrize("orient", ["columns", "split", "records"])
def test_json_keeps_its_shape(orient):
    frame = pd.DataFrame([[1, GAP], [3, 4]], pd.date_range("2024-01-01", periods=2), ["a", "b"])
    result = written(parse(frame.to_json(orient=orient, date_format="iso"), "x.json"))
    assert json.loads(result) == json.loads(frame.fillna(1.5).to_json(orient=orient, date_format="iso"))


def test_json_as_the_api_takes_it():
    assert json.loads(written(parse('{"matrix": [[1, null]], "unit": "mg"}', "x.json"))) == {
        "matrix": [[1, 1.5]],
        "unit": "mg",
    }
    cells = [{"row": 0, "column": "a", "value": 1}, {"value": 2, "row": 1, "column": "b"}]
    result = json.loads(written(parse(json.dumps({"observations": cells}), "x.json")))["observations"]
    assert result[:3] == [*cells, {"row": 0, "column": "b", "value": 1.5}]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2),
        pd.RangeIndex(2000, 2002),
        pd.MultiIndex.from_tuples([(1, 7), (1, 9)]),
        pd.Index([7, 3], name="id"),
        pd.date_range("2024-01-01 06:00", periods=2, tz="Asia/Tokyo"),
        pd.Index([time(6), time(18, 30)]),
    ],
)
def test_parquet_gives_pandas_its_frame_back(index):
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": np.float32([0.1, GAP])}, index)
    result = pd.read_parquet(io.BytesIO(written(parse(frame.to_parquet(), "x.parquet"))))
    expected = frame.astype({"a": float}).fillna({"a": 100.5, "b": 101.5})
    pd.testing.assert_frame_equal(result, expected, check_freq=False)


def test_a_workbook_keeps_its_sheet_name_titles_and_types_and_gains_a_sheet_of_intervals():
    lines = [
        ["Title"],
        [],
        [None, time(6), time(7)],
        [datetime(2024, 1, 5), 1, "#N/A"],
        [datetime(2024, 1, 6), "2,5", 4],
    ]
    observations = parse(workbook(Notes=[["Read me"]], Data=lines), "x.xlsx")
    assert_matrix(observations, [[1, GAP], [2.5, 4]], ["2024-01-05", "2024-01-06"], ["06:00", "07:00"])
    content = written(observations, intervals=True, level=0.5)
    book = openpyxl.load_workbook(io.BytesIO(content))
    assert book.sheetnames == ["Data", "Notes", "intervals"]
    assert list(book["Data"].values)[:4] == [
        ("Title", None, None),
        (None, None, None),
        (None, time(6), time(7)),
        (datetime(2024, 1, 5), 1, 1.5),
    ]
    assert list(book["intervals"].values)[2] == ("2024-01-05", "07:00", 1.5, 1, 2, 0)
    assert parse(content, "x.xlsx").shape == (2, 2)


def test_a_label_in_a_workbook_is_text_not_a_formula():
    sheet = openpyxl.load_workbook(io.BytesIO(written(as_observations(FRAME), ".xlsx"))).active
    assert (sheet["A4"].value, sheet["A4"].data_type) == ("=é", "s")


def test_one_of_several_sheets_is_chosen_by_name_or_number():
    content = workbook(First=[[1.5, 2], [3, 4]], Second=[[5.5, 6], [7, 8]])
    with pytest.raises(InputError, match="sheet='First': one of 'First', 'Second'"):
        parse(content, "x.xlsx")
    assert [parse(content, "x.xlsx", sheet=sheet).values[0] for sheet in ("first", 2)] == [1.5, 5.5]


def test_sparse_files_keep_stored_zeros_and_come_back_sparse():
    matrix = sparse.csr_array(([0.0, 2.0], ([0, 1], [0, 1])), shape=(2, 3))
    forms = [(".npz", sparse.save_npz, sparse.load_npz), (".mtx", scipy.io.mmwrite, scipy.io.mmread)]
    for extension, save, load in forms:
        file = io.BytesIO()
        save(file, matrix)
        observations = parse(file.getvalue(), f"x{extension}")
        assert_matrix(observations, [[0, GAP, GAP], [GAP, 2, GAP]])
        result = load(io.BytesIO(written(observations))).toarray()
        np.testing.assert_array_equal(result, Numbered(observations).filled)


def test_a_dense_matrix_market_file_stays_dense():
    text = "%%MatrixMarket matrix array real general\n2 2\n1.0\nnan\n3.0\n4.0\n"
    assert written(parse(text, "x.mtx")).decode() == text.replace("nan", "100.5")


def test_an_array_keeps_its_precision_and_takes_missing_codes():
    content = saved(lambda file: np.save(file, np.float32([[0.1, -999.9]])))
    result = np.load(io.BytesIO(written(parse(content, "x.npy", missing=-999.9))))
    np.testing.assert_array_equal(result, np.float32([[0.1, 1.5]]), strict=True)


PIXELS = np.array([[0, 10, 255], [30, 40, 50]], dtype=np.uint8)
HOLES = np.array([[0, 1, 0], [0, 0, 1]], dtype=bool)


@pytest.mark.parametrize("extension", [".png", ".tif"])
@pytest.mark.parametrize("mode", ["LA", "RGBA"])
def test_transparent_pixels_are_missing(tmp_path, extension, mode):
    path = tmp_path / f"scan{extension}"
    Image.fromarray(np.dstack([PIXELS, np.uint8(~HOLES * 255)])).convert(mode).save(path)
    observations = subspan.read(path)
    assert observations.grid
    assert_matrix(observations, np.where(HOLES, GAP, PIXELS))
    assert np.asarray(Image.open(io.BytesIO(written(observations)))).tolist() == [[0, 2, 255], [30, 40, 102]]


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("x.png", PIXELS.astype(np.uint16) * 257),
        ("x.tif", PIXELS / np.float32(7)),
        ("x.jpg", PIXELS * 0 + 90),
    ],
)
def test_a_mask_marks_missing_pixels_and_depth_is_kept(tmp_path, name, pixels):
    Image.fromarray(pixels).save(tmp_path / name)
    Image.fromarray(HOLES).save(tmp_path / "mask.png")
    observations = subspan.read(tmp_path / name, mask=tmp_path / "mask.png")
    assert_matrix(observations, np.where(HOLES, GAP, pixels))
    result = np.asarray(Image.open(io.BytesIO(written(observations))))
    assert result.dtype == pixels.dtype
    np.testing.assert_allclose(result[~HOLES], pixels[~HOLES], atol=2 * (name == "x.jpg"), rtol=0)
    Image.fromarray(HOLES.T).save(tmp_path / "mask.png")
    with pytest.raises(InputError, match=r"mask has shape \(3, 2\)"):
        subspan.read(tmp_path / name, mask=tmp_path / "mask.png")


def test_a_folder_or_a_stack_is_many_matrices(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(12).reshape(2, 2, 3))
    (tmp_path / "b.CSV").write_text("12,1.5,3\n4,,2\n")
    Image.fromarray(PIXELS + 13).save(
        tmp_path / "c.tif", save_all=True, append_images=[Image.fromarray(PIXELS)]
    )
    for name in "README.txt", "notes.md", ".hidden.csv", "~$open.xlsx":
        (tmp_path / name).write_text("Not data")
    assert [dense(matrix)[0, 0] for matrix in subspan.read(tmp_path)] == [0, 6, 12, 13, 0]
    (tmp_path / "d.csv").write_text("a,b\n1,x\n2,3\n")
    with pytest.raises(InputError, match=r"^'d.csv'"):
        subspan.read(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "x.xlsx",
            workbook(Data=[["id", "a", "b"], ["r", 1, "#DIV/0!"], ["s", 1, 2]]),
            "'#DIV/0!' in row 'r', column 'b'",
        ),
        ("x.xlsx", workbook(Data=[[1, 2], [3, "=A1+A2"]]), "B2 holds a formula"),
        ("x.xlsx", workbook(Data=[[1, 2]])[:-40], "damaged"),
        ("x.xlsx", "1,2\n", "not that of a .xlsx"),
        ("x.parquet", FRAME.to_parquet()[:-40], "damaged"),
        ("x.json", "[[1, 2], [3]]", "Row 2 has 1 entries"),
        ("x.json", "[[1, 2], [3, Infinity]]", "row 2, column 2 .* infinite"),
        ("x.json", "[[1, 2], [3, true]]", "not a number"),
        ("x.json", '{"a": {"x": 1, "x": 2}}', "'x' is repeated"),
        ("x.json", '{"name": "x"}', "not a matrix"),
        ("x.json", r'[["\ud83d", 1, 2]]', "unpaired surrogate"),
        ("x.json", "[[1, 2],]", "line 1, column"),
        ("x.npy", saved(lambda file: np.save(file, np.array([[{}]]))), "Python objects"),
        ("x.npz", saved(lambda file: np.savez(file, a=VALUES, b=VALUES)), "values='a': one of 'a', 'b'"),
        ("x.mtx", "%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 1\n", "pattern"),
        ("x.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1,5\n", "Line 3"),
        ("x.mtx", "%%MatrixMarket matrix coordinate real general\n%\n2 2 1\n1 1 1.2.3\n", "Line 4"),
        ("x.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1 234\n", "Line 3"),
        ("x.mtx", "%%MatrixMarket matrix coordinate integer general\n2 2 1\n1 1 1.5\n", "Line 3.*whole"),
        ("x.json", '{"a": 1, "b": 2}\n{"a": 3, "b": }\n', "line 2"),
        ("x.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 1\n", "damaged"),
        ("x.png", saved(lambda file: Image.new("RGB", (2, 2), "red").save(file, "PNG")), "in colour"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_fault_is_named(name, content, message):
    with pytest.raises(InputError, match=message):
        parse(content, name)


def test_intervals_go_to_a_second_file(tmp_path):
    result = Numbered(parse("id,a,b\nx,1,\n"))
    paths = subspan.write(result, tmp_path / "out.v1.csv", intervals=True, level=0.5)
    assert [path.name for path in paths] == ["out.v1.csv", "out.v1.intervals.csv"]
    assert paths[1].read_text() == "row,column,value,lower,upper,observed\nx,a,1,0.5,1.5,1\nx,b,1.5,1,2,0\n"
    subspan.write(result, tmp_path / "out.npy", intervals=True, level=0.5)
    assert np.load(tmp_path / "out.intervals.npy").tolist() == [[[0.5, 1]], [[1.5, 2]]]
    subspan.write(result, tmp_path / "out.json", intervals=tmp_path / "bounds.npz", level=0.5)
    assert np.load(tmp_path / "bounds.npz")["upper"].tolist() == [[1.5, 2]]
    subspan.write(result, tmp_path / "out.parquet", intervals=True, level=0.5)
    assert pd.read_parquet(tmp_path / "out.intervals.parquet").iloc[1].tolist() == ["x", "b", 1.5, 1, 2, 0]


def test_a_failed_write_leaves_the_old_files_alone(tmp_path):
    class Interrupted(Numbered):
        def blocks(self, level=None):
            yield from super().blocks(level)
            if level:
                raise KeyboardInterrupt

    path = tmp_path / "out.csv"
    path.write_text("old")
    path.chmod(0o600)
    with pytest.raises(KeyboardInterrupt):
        subspan.write(Interrupted(as_observations(VALUES)), path, intervals=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    subspan.write(Numbered(as_observations(VALUES)), path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("x.docx", "names no format"),
        ("no/x.csv", "folder that exists"),
        ("x.xlsx", "a sheet holds"),
        ("x.png", "whole"),
    ],
)
def test_an_output_that_cannot_be_written_is_refused_before_the_work(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_output(subspan.Observations([0], [0], [0.5], shape=(2, 20_000)), tmp_path / name)
