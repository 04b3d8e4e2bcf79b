import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from subspan.protocol.problems import RefusedError
from tests.support.federation import as_cells, problem, stored_bytes
from tests.support.processes import wait_until


def test_a_study_is_created_listed_shown_and_deleted_with_its_tokens(coordinator):
    created = coordinator.http.post("/v1/studies", json={"name": "lifecycle"})
    assert created.status_code == 201
    assert created.json()["settings"]["minimum_sites"] == 3
    token = coordinator.http.post("/v1/studies/lifecycle/tokens", json={"name": "north", "role": "site"})
    member = coordinator.client(token.json()["token"])
    assert "lifecycle" in [study.name for study in coordinator.admin.studies()]
    assert [study.name for study in member.studies()] == ["lifecycle"]
    assert "needs summaries from 3 and has 0" in member.study("lifecycle").waiting
    assert "exists" in problem(coordinator.http.post("/v1/studies", json={"name": "lifecycle"}), 409)

    first_id = member.identity().study_id
    coordinator.admin.delete_study("lifecycle")
    assert "no study" in problem(coordinator.http.get("/v1/studies/lifecycle"), 404)
    assert coordinator.admin.audit("lifecycle")[0].action == "study.deleted"
    again = coordinator.study(name="lifecycle")
    assert again.client("north").identity().study_id != first_id
    with pytest.raises(RefusedError, match="not valid"):
        member.identity()


@pytest.mark.parametrize(
    "name", ["Zürich 東京", "a?b#c&d=%2F", "<b onclick='x'>\"", "-x; DROP TABLE studies"]
)
def test_any_printable_name_stays_itself(coordinator, case, name):
    study = coordinator.study(name=name)
    assert study.deliver(name, case.summaries[0]).site == name
    assert study.client(name).add_observations(name, name, case.target).name == name
    assert [delivery.site for delivery in coordinator.admin.study(name).sites] == [name]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"", "name: Field required"),
        (b"{", "line 1"),
        (b"[" * 5000, "nesting"),
        (b'{"name": "a/b"}', "no slash"),
        (b'{"name": ".."}', "another name"),
        (b'{"name": "a\\u0000"}', "printable"),
        (b'{"name": "\\ud800"}', "half"),
        (b'{"name": "a", "\\ud800": 1}', "half"),
        (b'{"name": "a", "setings": {}}', "setings"),
        (b'{"name": "a", "settings": {"lower": 2, "upper": 1}}', "below"),
        (b'{"name": "a", "settings": {"tau": NaN}}', "tau"),
        (b'{"name": "a", "settings": {"row_labels": ["x", "X"]}}', "twice"),
        (b'{"name": "a", "settings": {"row_labels": ["\\ud800"]}}', "half"),
        (b'{"name": "a", "settings": {"row_count": 2000000000}}', "limit"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_study_is_refused_and_changes_nothing(coordinator, body, words):
    before = coordinator.admin.studies()
    response = coordinator.http.post("/v1/studies", content=body)
    assert words in problem(response, 413 if words in ("nesting", "limit") else 422)
    assert coordinator.admin.studies() == before


def test_of_simultaneous_invitations_under_one_name_one_succeeds(coordinator):
    study = coordinator.study()
    with ThreadPoolExecutor(6) as pool:
        answers = pool.map(lambda _: study.request("POST", "/tokens", json={"name": "north"}), range(6))
    assert sorted(answer.status_code for answer in answers) == [201, *[409] * 5]


def test_tokens_are_stored_hashed_and_listed_without_their_secret(coordinator):
    study = coordinator.study()
    token = study.token("north")
    assert token not in study.request("GET", "/tokens").text
    assert study.name.encode() in stored_bytes(coordinator.state)
    assert token.encode() not in stored_bytes(coordinator.state)
    assert coordinator.admin_token.encode() not in stored_bytes(coordinator.state)


def test_a_token_expires_and_rotation_replaces_it(coordinator):
    study, admin = coordinator.study(), coordinator.admin
    brief = coordinator.client(admin.invite(study.name, "north", expires_in=0.01).token)
    wait_until(lambda: admin.members(study.name)[0].status == "expired")
    with pytest.raises(RefusedError, match="expired"):
        brief.identity()

    second = admin.rotate(study.name, "north", expires_in=3600)
    assert coordinator.client(second.token).identity().name == "north"
    third = admin.rotate(study.name, "north")
    assert third.expires_at.timestamp() == pytest.approx(time.time() + 3600, abs=300)
    with pytest.raises(RefusedError, match="replaced"):
        coordinator.client(second.token).identity()


def test_revoking_keeps_what_a_member_stored_unless_it_is_purged(coordinator, study, case):
    admin = coordinator.admin
    study.request("POST", "/targets/t/observations", "site-0", json={"observations": as_cells(case.target)})
    admin.revoke(study.name, "site-0")
    with pytest.raises(RefusedError, match="Invite"):
        admin.rotate(study.name, "site-0")
    with pytest.raises(RefusedError, match="purge"):
        admin.invite(study.name, "site-0", "analyst")
    back = coordinator.client(admin.invite(study.name, "site-0").token)
    assert back.identity().delivery is not None
    assert [target.name for target in back.targets(study.name)] == ["t"]

    admin.revoke(study.name, "site-0", purge=True)
    assert "site-0" not in admin.representation(study.name).sites
    assert coordinator.client(admin.invite(study.name, "site-0").token).targets(study.name) == []


def test_the_audit_log_says_who_did_what(coordinator, study, case):
    analyst = study.client("reader", "analyst")
    version = analyst.representation(study.name).version
    analyst.complete(study.name, case.target, "oracle")
    digest = study.deliver("site-0", case.summaries[1]).digest
    study.request("DELETE", "/sites/site-0/summary", "site-0", headers={"X-Request-ID": "ticket-7"})

    log = coordinator.admin.audit(study.name)
    assert [(entry.actor, entry.action, entry.detail) for entry in log[:5]] == [
        ("site-0", "summary.withdrawn", f"summary {digest}"),
        ("site-0", "summary.replaced", f"summary {digest}"),
        ("reader", "target.completed", f"representation {version}"),
        ("reader", "representation.downloaded", f"representation {version}"),
        ("admin", "token.created", "analyst reader"),
    ]
    assert log[0].request_id == "ticket-7"
    assert sum(entry.action == "summary.sent" for entry in log) == len(case.summaries)
    assert coordinator.admin.audit(study.name, before=log[1].id, limit=2) == log[2:4]
