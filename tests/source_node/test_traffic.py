"""Every byte that a real node sends, set against what the manual says that it sends."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import subspan
from subspan.io.subspace_files import decode_summary
from tests.source_node.harness import NodeProcess, Relay, access, running, table, write

MANUAL = (Path(__file__).parents[2] / "docs" / "privacy.md").read_text()
DOCUMENTED = set(re.findall(r"`([^`]+)`", MANUAL.partition("## What leaves")[2].partition("\n## ")[0]))


def record(coordinator, data, *flags):
    study = coordinator.study()
    with (
        running(Relay(coordinator.url)) as relay,
        NodeProcess(data, access(study, url=relay.url), "--once", *flags) as node,
    ):
        assert node.wait() == 0, node.stderr
    return study, relay


def bodies(relay):
    return [body for _, body in relay.requests() if body]


@pytest.fixture(scope="module")
def recorded(coordinator, tmp_path_factory):
    data = write(tmp_path_factory.mktemp("traffic") / "ward-seven.csv", table())
    return record(coordinator, data, "--sides", "columns", "--rank", 2)


def test_the_requests_hold_the_documented_headers_and_no_more(recorded):
    study, relay = recorded
    (body,) = bodies(relay)
    expected = {
        "host": relay.url.removeprefix("http://"),
        "authorization": f"Bearer {study.token('north')}",
        "user-agent": f"subspan/{subspan.__version__}",
        "subspan-protocol": "1",
        "subspan-format": "3",
        "accept": "*/*",
        "connection": "keep-alive",
        "content-type": "application/octet-stream",
        "content-length": str(len(body)),
    }
    requests = [request for request, _ in relay.requests()]
    assert {(request.method.decode(), request.target.decode()) for request in requests} == {
        ("GET", "/v1/identity"),
        ("PUT", f"{study.path}/sites/north/summary"),
    }
    for request in requests:
        assert {name.decode() for name, _ in request.headers.raw_items()} <= DOCUMENTED
        headers = {name.decode(): value.decode() for name, value in request.headers}
        assert set(headers.pop("accept-encoding").split(", ")) <= {"gzip", "deflate", "br", "zstd"}
        assert headers.items() <= expected.items()


def test_the_body_holds_the_documented_fields_and_no_more(recorded):
    (body,) = bodies(recorded[1])
    length = int.from_bytes(body[:8], "little")
    header = json.loads(body[8 : 8 + length])
    (text,) = header.pop("__metadata__").values()
    assert header == {"columns": {"dtype": "F64", "shape": [20, 2], "data_offsets": [0, 320]}}
    assert len(body) == 8 + length + 320
    assert json.loads(text) == {
        "format": 1,
        "kind": "summary",
        "count": 600,
        "row_labels": None,
        "column_labels": list(table().columns),
        "settings": {"transform": "none", "standardize": False, "grid": "none"},
        "privacy": None,
    }
    assert {*header, *json.loads(text)} <= DOCUMENTED
    everything = b"".join(recorded[1].streams)
    assert [word for word in (b"depth", b"ward-seven", b".csv") if word in everything] == []


def test_the_numbers_tell_the_subspaces_and_nothing_else(coordinator, recorded, tmp_path):
    """Other singular values, other singular vectors and another scale leave the same numbers."""
    frame = table()
    left, _, right = np.linalg.svd(frame, full_matrices=False)
    frame[:] = left[:, :2] @ np.array([[3e6, -7e6], [1e6, 2e5]]) @ right[:2]
    _, relay = record(coordinator, write(tmp_path / "twin.csv", frame), "--rank", 2)
    twin = decode_summary(*bodies(relay))
    np.testing.assert_allclose(
        twin.columns, safetensors.numpy.load(*bodies(recorded[1]))["columns"], atol=1e-9
    )
    np.testing.assert_allclose(twin.rows, subspan.summarize(table(), 2).rows, atol=1e-9)
