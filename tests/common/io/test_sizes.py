"""An input with too many values, or an output far larger than its input, is refused before the work."""

import gzip

import pytest

import subspan
from subspan.errors import LimitError
from subspan.io.formats import counting, delimited
from tests.support.commands import run

LINES = {
    "plain": "{0},1.5,,2,\n",
    "semicolons": "{0};1,5;;2,25;\r\n",
    "quoted": '"a, ""b"",\n{0}","1.5","",2,""\n',
}


@pytest.mark.parametrize("line", LINES.values(), ids=LINES)
def test_a_compressed_file_is_refused_unparsed_exactly_when_it_passes_the_limit(tmp_path, monkeypatch, line):
    header = "id,a,b,c,d\n".replace(",", ";" if ";" in line else ",")
    path = tmp_path / "table.csv.gz"
    path.write_bytes(gzip.compress((header + "".join(map(line.format, range(200)))).encode()))
    monkeypatch.setattr(counting, "_CHUNK", 301)
    monkeypatch.setenv("SUBSPAN_MAX_VALUES", "605")
    assert len(subspan.read(path).values) == 400
    monkeypatch.setenv("SUBSPAN_MAX_VALUES", "604")
    monkeypatch.delattr(delimited, "parse")
    with pytest.raises(LimitError, match="at least 605 values"):
        subspan.read(path)


def test_an_output_far_larger_than_its_input_is_written_only_on_request(tmp_path):
    path, output = tmp_path / "long.csv", tmp_path / "filled.csv"
    path.write_text("row,column,value\n" + "".join(f"r{k},c{k},{k % 7 + 0.5}\n" for k in range(120)))
    command = ("complete", path, "--alone", "--rows", "row", "--columns", "column", "-o", output)
    message = " ".join(run(*command, status=1, max_output_cells=10_000).stderr.split())
    assert all(words in message for words in ("14,400 cells", "predict", "SUBSPAN_MAX_OUTPUT_CELLS=14400"))
    assert not output.exists()
    run(*command, max_output_cells=14_400)
    assert len(output.read_text().splitlines()) == 1 + 14_400
