"""An input with too many values, or an output far larger than its input, is refused before the work."""

import gzip

import pytest

import subspan
from subspan.errors import LimitError
from subspan.io.formats import counting, delimited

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
