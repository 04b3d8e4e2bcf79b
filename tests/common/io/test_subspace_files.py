import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st

import subspan
from subspan.io.subspace_files import (
    as_format_1,
    decode,
    decode_representation,
    decode_summary,
    digest,
    encode,
    format_of,
)
from tests.support.planted import planted

FIXTURES = Path(__file__).parents[2] / "fixtures" / "format-1"
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 2)))[0]
SUMMARY = subspan.Summary(
    BASIS,
    BASIS[:, :1],
    count=12,
    row_labels=("NA", "007", "<b>é\n", "🙂"),
    settings=subspan.Settings(transform="log", lower=0),
    privacy=subspan.Privacy(epsilon=1, delta=1e-6, unit="matrix"),
)


def parts(content):
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    return json.loads(header["__metadata__"]["subspan"]), safetensors.numpy.load(content)


def edited(content, fields=(), arrays=(), metadata=()):
    document, tensors = parts(content)
    text = json.dumps(document | dict(fields))
    return safetensors.numpy.save(tensors | dict(arrays), {"subspan": text, **dict(metadata)})


def test_a_summary_comes_back_exactly(tmp_path):
    subspan.save(SUMMARY, tmp_path / "site")
    loaded = subspan.load(str(tmp_path / "site"))
    np.testing.assert_array_equal(loaded.rows, SUMMARY.rows)
    np.testing.assert_array_equal(loaded.columns, SUMMARY.columns)
    for field in ("count", "row_labels", "column_labels", "settings", "privacy"):
        assert getattr(loaded, field) == getattr(SUMMARY, field)
    assert digest(encode(loaded)) == hashlib.sha256((tmp_path / "site").read_bytes()).hexdigest()
    assert [path.name for path in tmp_path.iterdir()] == ["site"]


def test_a_representation_comes_back_exactly():
    original = planted(0).representation
    loaded = decode_representation(encode(original))
    assert (loaded.sites, loaded.version) == (original.sites, original.version)
    for side in ("rows", "columns"):
        for field, value in vars(original.side(side)).items():
            np.testing.assert_array_equal(getattr(loaded.side(side), field), value)


def test_the_bytes_do_not_depend_on_the_memory_layout():
    assert encode(replace(SUMMARY, rows=np.asfortranarray(BASIS))) == encode(SUMMARY)


def test_declared_labels_stay_out_of_a_file():
    summary = subspan.Summary(None, BASIS, count=1, settings=subspan.Settings(row_labels=["patient"]))
    assert b"patient" not in encode(summary)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fields": {"format": 4, "novelty": 1}}, "format 4.*Upgrade"),
        ({"fields": {"format": "1"}}, "not a Subspan summary"),
        ({"fields": {"mean": 3.5}}, "unknown part, 'mean'"),
        ({"fields": {"count": "12"}}, "count"),
        ({"fields": {"count": 10**30}}, "count must be"),
        ({"fields": {"row_labels": ["a", "a", "b", "c"]}}, "distinct labels"),
        ({"fields": {"settings": {"row_labels": ["a"]}}}, "do not belong"),
        ({"fields": {"privacy": {"epsilon": -1.0, "delta": 0.1, "unit": "row"}}}, "epsilon"),
        ({"metadata": {"file": "ward.csv"}}, "Extra"),
        ({"arrays": {"values": np.ones(3)}}, "unknown part, 'values'"),
        ({"arrays": {"rows": BASIS.astype("float32")}}, "dtype"),
        ({"arrays": {"rows": BASIS * 1.01}}, "not orthonormal"),
        ({"arrays": {"rows": BASIS * np.nan}}, "not finite"),
        ({"arrays": {"rows": np.ones(4) / 2}}, "has shape"),
    ],
)
def test_what_the_format_does_not_name_is_refused(change, message):
    with pytest.raises(subspan.InputError, match=message):
        decode(edited(encode(SUMMARY), **change))


@pytest.mark.parametrize(
    "content",
    [b"", b"a,b\n1,2\n", b"\xff" * 99, b"\xff" * 8 + b"[" * 10**5, safetensors.numpy.save({"rows": BASIS})],
    ids=range(5),
)
def test_another_file_is_refused(content):
    with pytest.raises(subspan.InputError, match="not a Subspan summary"):
        decode(content)


@pytest.mark.parametrize(
    "content", [encode(SUMMARY)[:-1], encode(SUMMARY) + b"secret"], ids=["short", "long"]
)
def test_a_file_of_the_wrong_length_is_refused(content):
    with pytest.raises(subspan.InputError, match="cut short or damaged"):
        decode(content)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["summary", "representation"]), st.integers(0, 1500), st.sampled_from(b'019-"{[ \0\xff')
)
def test_a_damaged_byte_gives_a_valid_object_or_an_input_error(kind, position, byte):
    content = bytearray((FIXTURES / f"{kind}.safetensors").read_bytes())
    content[position % len(content)] = byte
    try:
        decoded = decode(bytes(content))
    except subspan.InputError:
        return
    assert type(decoded).__name__.lower() == kind


def test_one_kind_is_not_taken_for_the_other():
    with pytest.raises(subspan.InputError, match="is a summary, not"):
        decode_representation(encode(SUMMARY))
    with pytest.raises(subspan.InputError, match="is a representation, not"):
        decode_summary((FIXTURES / "representation.safetensors").read_bytes())


def test_failures_name_the_path_and_leave_nothing_behind(tmp_path):
    with pytest.raises(subspan.InputError, match="absent cannot be read"):
        subspan.load(tmp_path / "absent")
    (tmp_path / "folder").mkdir()
    with pytest.raises(subspan.InputError, match=r"Cannot write .*folder"):
        subspan.save(SUMMARY, tmp_path / "folder")
    with pytest.raises(subspan.InputError, match="ndarray cannot be saved"):
        subspan.save(BASIS, tmp_path / "array")
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]


def test_files_of_format_1_still_open_and_complete_a_target():
    summary = subspan.load(FIXTURES / "summary.safetensors")
    representation = subspan.load(FIXTURES / "representation.safetensors")
    truth = subspan.read(FIXTURES / "site.csv")
    assert summary.column_labels == representation.columns.labels == truth.labels("columns")
    assert summary.count == len(truth.values)
    assert representation.sites == ("north", "south", "east")

    seen = np.arange(len(truth.values)) % 7 < 2
    target = replace(truth, rows=truth.rows[seen], columns=truth.columns[seen], values=truth.values[seen])
    errors = np.asarray(subspan.complete(target, representation, "oracle").estimate).ravel() - truth.values
    assert errors.std() < 0.1 * truth.values.std()


@pytest.mark.parametrize("name", ["summary.safetensors", "representation.safetensors"])
@pytest.mark.parametrize("format", [1, 2])
def test_a_stored_file_opens_whole_and_is_written_back_to_the_byte(name, format):
    content = (FIXTURES.with_name(f"format-{format}") / name).read_bytes()
    assert format_of(content) == format
    assert encode(decode(content)) == content


def test_files_of_format_2_hold_the_dictionary_and_what_was_withheld():
    representation = subspan.load(FIXTURES.with_name("format-2") / "representation.safetensors")
    assert representation.settings.columns["pain"].levels == ("none", "mild", "severe")
    assert (representation.without, representation.minimum_sites) == ("west", 3)
    assert (list(representation.set_aside), list(representation.withheld)) == (["odd"], ["rows"])
    assert (representation.columns.support.tolist(), representation.columns.withheld_lines) == ([3] * 5, 1)
    with pytest.raises(subspan.InputError, match=r"dictionary.*Upgrade"):
        encode(representation, 1)


def test_a_file_that_uses_nothing_new_has_just_the_fields_of_format_1(tmp_path):
    def fields(content):
        document, arrays = parts(content)
        sides = document.get("sides", {})
        return document["format"], *map(set, (document, document["settings"], arrays, *sides.values()))

    study = planted(0)
    merged = subspan.integrate(study.summaries, minimum_sites=3)
    for name, content in (("summary", study.summaries[0]), ("representation", merged)):
        subspan.save(content, tmp_path / name)
        assert fields((tmp_path / name).read_bytes()) == fields(
            (FIXTURES / f"{name}.safetensors").read_bytes()
        )
    assert as_format_1(encode(merged)) == (tmp_path / "representation").read_bytes()

    one_side = [study.summaries[0], replace(study.summaries[1], rows=None)]
    subspan.save(subspan.integrate(one_side, minimum_sites=2), tmp_path / "withheld")
    assert list(subspan.load(tmp_path / "withheld").withheld) == ["rows"]


def test_format_1_cannot_carry_a_field_of_format_2():
    content = (FIXTURES / "representation.safetensors").read_bytes()
    with pytest.raises(subspan.InputError, match="fields of format 2"):
        decode(edited(content, {"without": "north"}))
