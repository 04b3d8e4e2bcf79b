"""Two coordinators on one PostgreSQL, and completions on Dask."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import subspan
from subspan.protocol.problems import RefusedError
from tests.support.coordinator import Coordinator
from tests.support.federation import assert_same, integrated, problem


@pytest.fixture(scope="module")
def pair(postgres, cluster, tmp_path_factory):
    """One computes in its own workers, the other on Dask."""
    state, url = tmp_path_factory.mktemp("unused"), {"SUBSPAN_DATABASE_URL": postgres.new_database()}
    with Coordinator(state, env=url) as local, Coordinator(state, env=url, scheduler=cluster.address) as dask:
        yield local, dask
        assert postgres.password not in local.stderr
        assert not list(state.iterdir())


def test_two_coordinators_on_one_database_serve_the_same_answers(pair, case):
    study = pair[0].study()
    for index, summary in enumerate(case.summaries):
        site = f"site-{index}"
        pair[index % 2].client(study.token(site)).send_summary(study.name, site, summary)
    owners = [coordinator.client(study.token("site-0")) for coordinator in pair]
    for owner in owners:
        owner.add_observations(study.name, "t", case.target, key="the same batch")

    for sites in (case.summaries, case.summaries[:4]):
        with ThreadPoolExecutor(2) as pool:
            files = list(pool.map(lambda each: each.http.get(f"{study.path}/representation").content, pair))
        assert files[0] == files[1]
        assert_same(pair[1].admin.representation(study.name), integrated(sites))
        assert_same(*(owner.representation(study.name) for owner in owners))
        first, second = (owner.completion(study.name, "t", "oracle") for owner in owners)
        assert first == second
        assert first.report.observations == np.count_nonzero(~np.isnan(case.target))
        study.client("site-4").withdraw_summary(study.name, "site-4")

    owners[0].delete_target(study.name, "t")
    with pytest.raises(RefusedError, match="no target"):
        owners[1].completion(study.name, "t", "oracle")
    pair[0].admin.revoke(study.name, "site-0")
    with pytest.raises(RefusedError, match="revoked"):
        owners[1].identity()


def test_a_coordinator_outlives_its_database_s_restart(pair, postgres):
    postgres.stop()
    try:
        assert "database" in problem(pair[0].http.get("/readyz"), 503)
        assert pair[0].http.get("/v1/studies").headers["Retry-After"]
        assert pair[0].http.get("/healthz").is_success
    finally:
        postgres.start()
    assert all(coordinator.http.get("/readyz").is_success for coordinator in pair)


def test_dask_gives_the_local_results_though_a_worker_is_killed_midway(pair, cluster, case):
    on_dask = pair[1]
    study, representation = on_dask.study(case.summaries), integrated(case.summaries)
    body = {"observations": [{"row": "secret label", "column": 0, "value": 1}]}
    assert "secret label" in problem(study.request("POST", "/completions", json=body), 422)
    targets = [case.target + shift for shift in range(4)]

    with ThreadPoolExecutor(4) as pool, cluster.killing_a_worker():
        answers = [pool.submit(on_dask.admin.complete, study.name, target) for target in targets]
    for answer, target in zip(answers, targets, strict=True):
        np.testing.assert_allclose(
            answer.result().matrix, subspan.complete(target, representation).filled, atol=1e-8
        )
    assert on_dask.workers() == []
    assert not any("secret" in process.stderr for process in (cluster.scheduler, *cluster.workers))
