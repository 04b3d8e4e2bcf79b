"""The client against what is not a healthy coordinator. Each stand-in is a real server on loopback."""

import ssl
import subprocess
import threading
import warnings
from datetime import datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import trustme

from subspan.client.client import Client
from subspan.client.retrying import retrying
from subspan.client.transport import Transport
from subspan.errors import InputError
from subspan.protocol.problems import PlainHttpWarning, RefusedError, SetupError, UnreachableError
from tests.support.processes import free_port

OURS = {"Subspan-Protocol": "1"}
EMPTY_LIST = (200, OURS, b"[]")
HANG_UP = None


class Scripted(BaseHTTPRequestHandler):
    def answer(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(self.headers)
        if step := self.server.script.pop(0):
            status, headers, body = step
            self.send_response(status)
            for name, value in {**headers, "Content-Length": len(body)}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_POST = do_CONNECT = answer  # noqa: N815

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    with HTTPServer(("127.0.0.1", 0), Scripted) as running:
        running.url, running.requests = f"http://127.0.0.1:{running.server_port}", []
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


def test_a_lost_connection_and_a_gateway_s_error_are_retried(server):
    server.script = [HANG_UP, (502, {}, b"Bad Gateway"), EMPTY_LIST]
    assert Client(server.url, "token").studies() == []


@pytest.fixture
def waits(monkeypatch):
    """The waits between attempts, which then take no time."""
    asked = []
    monkeypatch.setattr("time.sleep", asked.append)
    return asked


@pytest.mark.parametrize("status", [408, 425, 429, 503, 507, 520, 521, 522, 524, 530, 599])
def test_a_proxy_s_passing_trouble_is_waited_out(server, waits, status):
    server.script = [(status, {}, b""), EMPTY_LIST]
    assert Client(server.url, "token").studies() == []


@pytest.mark.parametrize(("status", "attempts"), [(521, 2), (429, 2), (524, 1), (502, 1)])
def test_a_change_is_repeated_only_where_the_proxy_never_passed_it_on(server, waits, status, attempts):
    server.script = [(status, {}, b""), HANG_UP]
    with pytest.raises(UnreachableError):
        Client(server.url, "token").invite("air", "north")
    assert len(server.requests) == attempts


def test_a_rotation_whose_answer_was_lost_is_not_sent_again(server, waits):
    server.script = [HANG_UP, HANG_UP]
    with pytest.raises(UnreachableError):
        Client(server.url, "token").rotate("air", "north")
    assert len(server.requests) == 1


def test_a_proxy_s_retry_after_is_obeyed_as_seconds_or_as_a_date(server, waits, monkeypatch):
    monkeypatch.setattr(Scripted, "date_time_string", lambda _: "Mon, 01 Jan 2024 00:00:00 GMT")
    asked = ("7", "Mon, 01 Jan 2024 00:00:09 GMT", "soon", "9" * 5000)
    server.script = [*((503, {"Retry-After": text}, b"") for text in asked), EMPTY_LIST]
    assert Client(server.url, "token").studies() == []
    assert waits[:2] == [7, 9]
    assert max(waits[2:]) < 2


def test_a_wait_longer_than_the_caller_s_patience_is_told_at_once(server, waits):
    server.script = [(503, {"Retry-After": "600"}, b"")]
    with pytest.raises(UnreachableError, match="wait of 600 s") as caught:
        Client(server.url, "token").studies()
    assert (caught.value.retry_after, waits) == (600, [])


def test_the_waits_do_not_overflow_however_many_attempts_it_takes(waits):
    def call():
        if len(waits) < 1100:
            raise UnreachableError("Away.")

    retrying(call, None, longest_wait=10)
    assert max(waits) == waits[-1] == 10


def test_the_newest_format_of_each_end_is_stated(server):
    server.script = [EMPTY_LIST, (200, OURS | {"Subspan-Format": "2"}, b"[]")]
    transport = Transport(server.url, "token", None, 0)
    for expected in (1, 2):
        transport.request("GET", "/")
        assert transport.coordinator_format == expected
    assert server.requests[0]["Subspan-Format"] == "3"


def test_what_may_have_taken_effect_is_not_sent_twice(server):
    server.script = [HANG_UP, EMPTY_LIST]
    with pytest.raises(UnreachableError, match=r"127\.0\.0\.1"):
        Client(server.url, "token").invite("air", "north")
    assert len(server.requests) == 1


def test_a_retried_batch_keeps_its_key(server):
    identity = b'{"name": "n", "role": "site", "study": "air", "study_id": "1", "settings": {}, '
    identity += b'"delivery": null, "expires_at": null}'
    target = b'{"name": "t", "observations": 1, "revision": 1, "updated_at": "2024-01-01T00:00:00Z"}'
    server.script = [(200, OURS, identity), HANG_UP, (200, OURS, target)]
    Client(server.url, "token").add_observations("air", "t", [[1.0]])
    first, second = (headers["Idempotency-Key"] for headers in server.requests[1:])
    assert first == second


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((200, {"Subspan-Protocol": "2"}, b"[]"), "version '2'.*Upgrade"),
        ((200, OURS, b'{"other": "shape"}'), "Upgrade"),
        ((200, {}, b"<html>Welcome</html>"), "not a Subspan coordinator.*proxy"),
        ((302, {"Location": "/login"}, b""), "redirect to '/login'"),
        ((413, {}, b""), "Raise its limit"),
        ((414, {}, b""), "Ask for less"),
        ((511, {}, b""), "sign-in page"),
    ],
)
def test_a_wrong_answer_names_the_host_and_the_cure_at_once(server, answer, words):
    server.script = [answer]
    with pytest.raises(SetupError, match=rf"127\.0\.0\.1:{server.server_port}.*{words}"):
        Client(server.url, "token").studies()


def test_a_refusal_is_final(server):
    problem = b'{"type": "urn:subspan:problem:token", "title": "", "status": 401, "detail": "No."}'
    server.script = [(401, OURS, problem)]
    with pytest.raises(RefusedError, match="No") as caught:
        Client(server.url, "token").studies()
    assert (caught.value.status, caught.value.kind) == (401, "token")


def test_an_absent_coordinator_is_named():
    port = free_port()
    with pytest.raises(UnreachableError, match=f"127.0.0.1:{port}.*Check that it runs"):
        Client(f"http://127.0.0.1:{port}", "token", retry_for=0.2).studies()


def test_a_proxy_that_refuses_or_is_absent_is_named(server, monkeypatch):
    """Only the proxy is ever dialled, so the coordinator's name need not exist."""
    server.script = [(407, {}, b"")]
    for port, error in ((server.server_port, SetupError), (free_port(), UnreachableError)):
        monkeypatch.setenv("HTTPS_PROXY", f"http://user:hunter2@127.0.0.1:{port}")
        with pytest.raises(error, match=rf"127\.0\.0\.1:{port}.*coordinator\.invalid.*NO_PROXY") as caught:
            Client("https://coordinator.invalid", "token", retry_for=0).studies()
        assert "hunter2" not in str(caught.value)


def serve_tls(server, *chain):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*chain)
    accept = server.get_request
    server.get_request = lambda: (context.wrap_socket((pair := accept())[0], server_side=True), pair[1])
    return server.url.replace("http:", "https:")


def certify(folder, name, **options):
    """A new authority's certificate, and the key and chain that it gives to `name`."""
    authority, ca, chain = trustme.CA(), folder / "ca.pem", folder / "chain.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert(name, **options).private_key_and_cert_chain_pem.write_to_path(chain)
    return ca, chain


def test_an_answer_inside_a_tunnel_is_not_blamed_on_the_tunnel(server, monkeypatch, tmp_path):
    """The server opens the tunnel, and then plays the far end of it too."""
    ca, chain = certify(tmp_path, "coordinator.invalid")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(chain)

    def open_tunnel(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
        with context.wrap_socket(handler.connection.dup(), server_side=True) as inner:
            Scripted(inner, handler.client_address, server)

    monkeypatch.setattr(Scripted, "do_CONNECT", open_tunnel)
    monkeypatch.setenv("HTTPS_PROXY", server.url)
    for status, words in ((413, "in front of coordinator.invalid refuses so large"), (404, "any path")):
        server.script = [(status, {}, b"")]
        with pytest.raises(SetupError, match=words) as caught:
            Client("https://coordinator.invalid", "token", ca=ca).studies()
        assert "HTTPS_PROXY" not in str(caught.value)


def test_an_authority_with_no_key_usage_is_trusted_on_every_python(server, tmp_path, monkeypatch):
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc"
    script = (
        f"{make} -subj /CN=authority -out ca.pem -keyout ca.key && {make} -subj /CN=server -CA ca.pem "
        "-CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -out server.pem -keyout server.key"
    )
    subprocess.run(script, shell=True, cwd=tmp_path, check=True, capture_output=True)
    usual = ssl.create_default_context

    def as_in_3_13(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_in_3_13)
    server.script = [EMPTY_LIST]
    url = serve_tls(server, tmp_path / "server.pem", tmp_path / "server.key")
    assert Client(url, "token", ca=tmp_path / "ca.pem").studies() == []


@pytest.mark.parametrize(
    ("name", "options", "is_signer", "words"),
    [
        ("127.0.0.1", {}, False, "does not vouch for it"),
        ("other.invalid", {}, True, "host name that the certificate lists"),
        ("127.0.0.1", {"not_after": datetime(2001, 1, 1)}, True, "clock.*renew"),
    ],
)
def test_a_bad_certificate_gets_its_own_cure(server, tmp_path, name, options, is_signer, words):
    ca, chain = certify(tmp_path, name, **options)
    if not is_signer:
        trustme.CA().cert_pem.write_to_path(ca)
    with pytest.raises(SetupError, match=words):
        Client(serve_tls(server, chain), "token", ca=ca).studies()


def test_a_stale_ssl_cert_file_is_named(monkeypatch, tmp_path):
    for path in (tmp_path / "gone.pem", __file__, tmp_path):
        monkeypatch.setenv("SSL_CERT_FILE", str(path))
        with pytest.raises(SetupError, match=rf"SSL_CERT_FILE names '{path}'.*unset"):
            Client("https://127.0.0.1", "token")


def test_loopback_never_goes_through_a_proxy(server, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{free_port()}")
    server.script = [EMPTY_LIST]
    assert Client(server.url, "token", retry_for=0).studies() == []


def test_plain_http_across_a_network_is_warned_of_before_anything_is_sent():
    with pytest.warns(PlainHttpWarning, match=r"coordinator\.invalid"):
        Client("http://coordinator.invalid", "token").close()
    with warnings.catch_warnings(action="error", category=PlainHttpWarning):
        for url in ("http://localhost:1", "http://[::1]:1", "https://coordinator.invalid"):
            Client(url, "token").close()


@pytest.mark.parametrize(
    ("url", "token", "ca", "words"),
    [
        ("localhost:8000", "token", None, "https://host:port"),
        ("http://127.0.0.1:99999", "token", None, "https://host:port"),
        ("http://127.0.0.1", "to\nken", None, "Copy it again"),
        ("https://127.0.0.1", "token", __file__, "PEM"),
    ],
)
def test_wrong_arguments_are_explained(url, token, ca, words):
    with pytest.raises(InputError, match=words):
        Client(url, token, ca=ca)
