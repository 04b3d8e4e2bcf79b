import hashlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import subspan
from subspan.integration.members import for_member
from subspan.io.subspace_files import encode
from subspan.protocol.problems import RefusedError
from subspan.protocol.schemas import StudySettings
from tests.support.federation import (
    as_json,
    assert_same,
    integrated,
    near,
    problem,
    random_summary,
    stored_bytes,
)

INTEGRATIONS = 'subspan_jobs_total{kind="integration"'


def test_the_answer_after_the_last_delivery_includes_it(coordinator, case):
    study = coordinator.study(case.summaries[:2])
    assert "has 2" in problem(study.request("GET", "/representation", "site-0"), 409)
    assert "has 2" in problem(study.request("POST", "/completions", json=as_json(case.target)), 409)
    for count in (3, 4, 5):
        study.deliver(f"site-{count - 1}", case.summaries[count - 1])
        assert_same(coordinator.admin.representation(study.name), integrated(case.summaries[:count]))


def test_the_same_bytes_twice_change_nothing(coordinator, study, case):
    before = coordinator.admin.study(study.name), coordinator.admin.audit(study.name)
    integrations = coordinator.metric(INTEGRATIONS)
    delivery = study.deliver("site-0", case.summaries[0])
    assert delivery.digest == hashlib.sha256(encode(case.summaries[0])).hexdigest()
    assert (coordinator.admin.study(study.name), coordinator.admin.audit(study.name)) == before
    assert coordinator.metric(INTEGRATIONS) == integrations


def test_an_etag_saves_the_download_until_something_changes(study, case):
    first = study.request("GET", "/representation", "site-0")
    known = {"If-None-Match": f'"other", W/{first.headers["ETag"]}'}
    assert study.request("GET", "/representation", "site-0", known).status_code == 304
    client = study.client("site-0")
    assert client.representation(study.name) is client.representation(study.name)
    study.deliver("site-1", near(case.summaries[1], 1))
    assert study.request("GET", "/representation", "site-0", known).status_code == 200
    assert f'"{client.representation(study.name).version}"' != first.headers["ETag"]


def test_after_a_withdrawal_nothing_served_or_stored_depends_on_the_summary(coordinator, case):
    leaving = near(case.summaries[0], 99)
    study = coordinator.study([*case.summaries[:3], leaving])
    old = coordinator.admin.representation(study.name)
    traces = [leaving.rows.tobytes()[:64], old.rows.vectors.tobytes()[:64]]
    assert all(trace in stored_bytes(coordinator.state) for trace in traces)

    study.client("site-3").withdraw_summary(study.name, "site-3")
    assert not any(trace in stored_bytes(coordinator.state) for trace in traces)
    rest = integrated(case.summaries[:3])
    assert_same(coordinator.admin.representation(study.name), rest)
    assert coordinator.admin.complete(study.name, case.target, "oracle").report.representation == rest.version
    study.client("site-2").withdraw_summary(study.name, "site-2")
    assert "Too few" in problem(study.request("GET", "/representation"), 409)


def edited(summary, factor):
    return encode(summary).replace(summary.rows.tobytes(), (summary.rows * factor).tobytes())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda case: b"", "Subspan"),
        (lambda case: b"a,b\n1,2\n", "Subspan"),
        (lambda case: encode(case.summaries[0])[:-9], "cut short"),
        (lambda case: encode(case.representation), "representation"),
        (lambda case: encode(random_summary(0, (31, 21))), "31"),
        (lambda case: encode(random_summary(0, (20, 30))), "transposed"),
        (lambda case: encode(random_summary(0, settings=subspan.Settings(transform="log"))), "transform"),
        (lambda case: edited(case.summaries[0], 1.1), "orthonormal"),
        (lambda case: edited(case.summaries[0], np.nan), "finite"),
    ],
)
def test_a_bad_summary_is_refused_and_changes_nothing(coordinator, case, make, words):
    study = coordinator.study(case.summaries[:2])
    before = coordinator.admin.study(study.name)
    assert words in problem(study.request("PUT", "/sites/site-0/summary", "site-0", content=make(case)), 422)
    assert coordinator.admin.study(study.name) == before


def test_a_side_that_the_study_does_not_share_is_refused(coordinator, case):
    with pytest.raises(RefusedError, match="only its columns"):
        coordinator.study(case.summaries[:1], sides="columns")


def test_members_get_no_side_with_too_few_sites_and_no_digest_but_their_own(coordinator, case):
    one_sided = [replace(summary, rows=None) for summary in case.summaries[2:]]
    study = coordinator.study([*case.summaries[:2], *one_sided])
    member = study.client("site-4")
    representation, shown = member.representation(study.name), member.study(study.name)
    assert representation.rows is None
    assert representation.columns.selected.tolist() == [True] * 4 + [False]
    assert list(shown.representation.sides) == ["columns"]
    withheld = shown.representation.withheld["rows"]
    assert withheld.reason == representation.withheld["rows"].reason
    assert [site.selected for site in withheld.sites] == [True] * 2 + [False] * 3
    assert [delivery.site for delivery in shown.sites if delivery.digest] == ["site-4"]
    assert all(delivery.digest for delivery in coordinator.admin.study(study.name).sites)
    problem(study.request("GET", "/sites/site-0/summary", "site-4"), 405)


def test_sites_that_disagree_do_not_count_towards_the_minimum(coordinator, case):
    study = coordinator.study([*case.summaries, random_summary(1)], minimum_sites=6)
    assert "agree" in problem(study.request("GET", "/representation"), 409)
    assert "agree" in coordinator.admin.study(study.name).waiting


def test_a_huge_count_does_not_outvote_the_others(coordinator, case):
    study = coordinator.study([*case.summaries, random_summary(1, count=2**53)])
    rows, honest = coordinator.admin.representation(study.name).rows, case.representation.rows.basis
    assert rows.selected.tolist() == [True] * 5 + [False]
    assert np.linalg.norm(rows.basis.T @ honest) ** 2 > 0.99 * honest.shape[1]


def test_200_sites_at_once_all_land_and_cost_one_integration(coordinator, case):
    study = coordinator.study()
    summaries = {f"site-{k}": near(case.summaries[0], k) if k % 10 else random_summary(k) for k in range(200)}
    for site in summaries:
        study.token(site)
    before = coordinator.metric(INTEGRATIONS)

    def deliver(site):
        return study.request("PUT", f"/sites/{site}/summary", site, content=encode(summaries[site]))

    with ThreadPoolExecutor(200) as pool:
        assert {answer.status_code for answer in pool.map(deliver, summaries)} == {200}
        readers = [study.client(site) for site in list(summaries)[:8]]
        served = list(pool.map(lambda reader: reader.representation(study.name), readers))
    assert coordinator.metric(INTEGRATIONS) == before + 1
    whole = integrated(summaries)
    assert_same(coordinator.admin.representation(study.name), whole)
    for site, representation in zip(summaries, served, strict=False):
        assert representation.without == (site if site != "site-0" else None)
        assert_same(representation, for_member(whole, site, summaries, StudySettings()))
