"""Small things that the tests of the coordinator share."""

import numpy as np

import subspan


def as_json(matrix):
    return {"matrix": np.where(np.isnan(matrix), None, matrix).tolist()}


def as_cells(matrix):
    rows, columns = np.nonzero(~np.isnan(matrix))
    return [
        {"row": int(row), "column": int(column), "value": matrix[row, column]}
        for row, column in zip(rows, columns, strict=True)
    ]


def random_summary(seed, shape=(30, 20), **fields):
    """A site that has nothing in common with `planted(seed)`."""
    generator = np.random.default_rng([seed, 1])
    rows, columns = (np.linalg.qr(generator.normal(size=(size, 2)))[0] for size in shape)
    return subspan.Summary(rows, columns, **{"count": 600, **fields})


def near(summary, seed, **fields):
    """Another site's summary of much the same subspaces."""
    generator = np.random.default_rng(seed)
    bases = [basis + 0.02 * generator.normal(size=basis.shape) for basis in (summary.rows, summary.columns)]
    return subspan.Summary(*(np.linalg.qr(basis)[0] for basis in bases), **{"count": 600, **fields})


def integrated(summaries):
    """What the library makes of the summaries of `Coordinator.study`, or of a mapping."""
    if not isinstance(summaries, dict):
        summaries = {f"site-{index}": summary for index, summary in enumerate(summaries)}
    return subspan.integrate(dict(sorted(summaries.items())), minimum_sites=3)


def assert_same(one, other):
    assert (one.version, one.sites) == (other.version, other.sites)
    for ours, theirs in ((one.rows, other.rows), (one.columns, other.columns)):
        np.testing.assert_array_equal(ours.selected, theirs.selected)
        np.testing.assert_allclose(ours.basis @ ours.basis.T, theirs.basis @ theirs.basis.T, atol=1e-9)


def problem(response, status):
    """The detail of a problem document, which must have this status."""
    assert response.status_code == status, response.text
    assert response.headers["Content-Type"] == "application/problem+json"
    document = response.json()
    assert document["status"] == status
    assert document["type"].startswith("urn:subspan:problem:")
    return document["detail"]


def stored_bytes(folder):
    return b"".join(path.read_bytes() for path in folder.iterdir())
