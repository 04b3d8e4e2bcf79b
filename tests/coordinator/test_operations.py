"""Starting, logging, TLS and the admin token."""

import json
import signal
import socket
import stat

import pytest
import trustme

from subspan.client.client import Client
from subspan.errors import InputError
from subspan.protocol.problems import RefusedError, SetupError, UnreachableError
from subspan.protocol.schemas import AdminRequest
from subspan_coordinator import maintenance
from subspan_coordinator.settings import CoordinatorSettings
from subspan_coordinator.store import admins, callers
from subspan_coordinator.store.tables import AdminRow
from tests.support.coordinator import Coordinator, bearer
from tests.support.federation import problem
from tests.support.processes import SUBSPAN, Process, wait_until


def test_the_admin_token_is_shown_once_and_can_be_reset(tmp_path):
    state = tmp_path / "state"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = [*SUBSPAN, "coordinator", "--state", state, "--port", taken.getsockname()[1]]
        with Process(command, forked=True) as failed:
            assert failed.wait() == 1
            assert "--port" in failed.stderr
    with Coordinator(state, admin_token=None) as first:
        assert first.admin.identity().role == "admin"
        assert first.admin_token not in first.stderr
        assert first.stop(signal.SIGINT) == 0
    assert stat.S_IMODE((state / "coordinator.db").stat().st_mode) == 0o600

    with Coordinator(state, admin_token=None) as second:
        assert second.admin_token is None
        assert second.client(first.admin_token).studies() == []
        new = maintenance.reset_admin_token(CoordinatorSettings(state=state))
        assert second.client(new).identity().role == "admin"
        with pytest.raises(RefusedError, match="not valid"):
            second.client(first.admin_token).studies()


def test_logs_are_json_with_request_ids_and_hold_no_token_and_no_data(coordinator, study):
    token, cells = study.token("site-0"), [{"row": "secret label", "column": 0, "value": 4242.4242}]
    study.request("POST", "/completions", "site-0", json={"observations": cells})
    study.request("GET", "/targets/t/completion?row=secret+label&column=0", "site-0")
    for kind in ("multipart/form-data", "multipart/form-data; boundary=x"):
        study.request("POST", "/completions", "site-0", {"Content-Type": kind}, content="secret")
    coordinator.http.get(f"/v1/{token}?token={token}", headers={"X-Request-ID": token})
    coordinator.http.get("/v1/studies", headers=bearer(token + "0"))
    identifier = study.request("GET", member="site-0").headers["X-Request-ID"]

    (line,) = wait_until(
        lambda: [line for line in coordinator.logs() if line.get("request_id") == identifier]
    )
    wanted = {"route": "/v1/studies/{study}", "status": 200, "caller": "site-0", "study": study.name}
    assert line.items() >= wanted.items()
    assert all(json.loads(line) for line in coordinator.stderr.splitlines())
    for secret in (token, coordinator.admin_token, "secret", "4242.4242"):
        assert secret not in coordinator.stderr + coordinator.http.get("/metrics").text


def test_unknown_routes_and_other_protocols_get_problem_documents(coordinator):
    assert "/docs" in problem(coordinator.http.get("/v2/studies"), 404)
    assert "Upgrade" in problem(coordinator.http.get("/v1/studies", headers={"Subspan-Protocol": "2"}), 400)


def test_tls_with_a_private_authority(tmp_path):
    authority, ca = trustme.CA(), tmp_path / "ca.pem"
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(ca)
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "certificate.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "key.pem")
    flags = {"tls_certificate": tmp_path / "certificate.pem", "tls_key": tmp_path / "key.pem"}
    with Coordinator(tmp_path / "state", ca=ca, **flags) as secure:
        url, token = secure.url, secure.admin_token
        assert url.startswith("https://")
        assert secure.admin.studies() == []
        for address, trusted, error, words in [
            (url, None, SetupError, r"127\.0\.0\.1.* not trusted.*ca="),
            (url.replace("127.0.0.1", "localhost"), ca, SetupError, "localhost.* mismatch"),
            (url.replace("https", "http"), None, UnreachableError, "use https://"),
        ]:
            with Client(address, token, ca=trusted, retry_for=0) as client, pytest.raises(error, match=words):
                client.studies()


def test_https_to_a_plain_coordinator_names_the_cure(coordinator):
    client = Client(coordinator.url.replace("http", "https"), "token")
    with client, pytest.raises(SetupError, match=r"TLS with 127\.0\.0\.1.*use http://"):
        client.studies()


@pytest.mark.parametrize(
    "fields", [{"port": 70000}, {"workers": 0}, {"admin_token": "pässword"}, {"tls_key": "key.pem"}]
)
def test_wrong_settings_are_named_without_their_values(fields):
    with pytest.raises(InputError, match=next(iter(fields)).partition("_")[0]) as caught:
        CoordinatorSettings(**fields)
    assert "pässword" not in str(caught.value)


def test_a_named_administrator_s_token_never_becomes_the_first_one_s(database):
    with database.write() as session:
        token = admins.add(session, AdminRequest(name="second")).token
    for is_revoked in (False, True):
        with database.write() as session:
            if is_revoked:
                # An earlier release accepted such a start.
                session.merge(AdminRow(id=1, token_hash=callers.hash_secret(token)))
                admins.revoke(session, "second")
            with pytest.raises(InputError, match="SUBSPAN_ADMIN_TOKEN"):
                callers.check_never_issued(session, token)
    with database.read() as session, pytest.raises(RefusedError, match="revoked"):
        callers.identify(session, callers.hash_secret(token))
