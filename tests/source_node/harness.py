"""Nodes for tests, and what stands between them and their coordinator."""

import json
import re
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import h11
import httpx
import numpy as np
import pandas as pd

from tests.support.processes import DEADLINE, SUBSPAN, Process, wait_until


def table(seed=0, rows=30, seen=1.0):
    """A labelled matrix of rank 2. Every seed has the same subspaces."""
    shared, own = np.random.default_rng(99), np.random.default_rng(seed)
    core = np.diag([9, 5]) + own.normal(size=(2, 2))
    values = shared.normal(size=(rows, 2)) @ core @ shared.normal(size=(2, 20))
    values += 0.05 * own.normal(size=values.shape)
    values[own.random(values.shape) >= seen] = np.nan
    return pd.DataFrame(values, [f"depth {k}" for k in range(rows)], [f"assay {k}" for k in range(20)])


def days(count, seed=0, start="2024-01-01"):
    """Days by hours. A longer one begins with the shorter."""
    frame = table(seed, rows=200)[:count] + 200
    frame.index = pd.date_range(start, periods=count).strftime("%Y-%m-%d")
    return frame.set_axis([f"{hour:02}:00" for hour in range(20)], axis=1)


def clinic(seed=0, rows=90):
    """Patients, with an identifier, numbers in their own units, categories and free text."""
    random = np.random.default_rng(seed)
    size, age = random.normal(size=(2, rows))
    pain = np.where(age + random.normal(size=rows) > 0, "typical", "none").astype(object)
    pain[:2] = "a rare syndrome"
    columns = {
        "patient_id": [f"MRN{seed}{k:04}" for k in range(rows)],
        "age": np.round(55 + 12 * age),
        "height": np.round(1.7 + 0.09 * size + 0.02 * random.normal(size=rows), 2),
        "weight": np.round(75 + 11 * size + 4 * random.normal(size=rows), 1),
        "pressure": np.round(130 + 12 * age + 6 * random.normal(size=rows)),
        "platelets": np.round(250_000 + 20_000 * (random.normal(size=rows) - age)),
        "sex": np.where(size + 0.5 * random.normal(size=rows) > 0, "m", "f"),
        "pain": pain,
        "remark": [f"seen by doctor {k} after a long wait" for k in range(rows)],
    }
    return pd.DataFrame(columns).set_index("patient_id")


def admissions():
    """Patients who are labelled only by their dates, one on nearly every day."""
    dates = pd.date_range("2025-01-01", periods=94).delete([9, 30, 31, 70]).strftime("%Y-%m-%d")
    return clinic().select_dtypes("number").set_axis(dates.rename("date"))


def write(path, frame):
    frame.to_csv(path)
    return path


def access(study, site="north", url=None):
    return {"url": url or study.coordinator.url, "token": study.token(site)}


def held(study, site="north"):
    """The digest that the coordinator shows for a site, or None."""
    delivery = study.client(site).identity().delivery
    return delivery and delivery.digest


class NodeProcess(Process):
    """`subspan node`, with its default state under the data's own folder."""

    def __init__(self, data, access, *flags, name=None, **variables):
        variables |= {f"SUBSPAN_{key.upper()}": value for key, value in access.items()}
        variables["XDG_STATE_HOME"] = data.parent / "home"
        command = [*SUBSPAN, "node", name or data.name, "--json", *flags]
        super().__init__(command, variables, forked=True, cwd=data.parent)

    @property
    def url(self):
        self.wait_for(r'"url": .*\n')
        return json.loads(self.stdout.splitlines()[0])["url"]

    def request(self, method, path, **content):
        return httpx.request(method, self.url + path, timeout=DEADLINE, trust_env=False, **content)

    def form(self):
        """The hidden fields of its forms, as they are now."""
        shown = re.search(r'shown(?:=|" value=")(\w+)', self.request("GET", "/").text)[1]
        page = self.request("GET", "/confirm/approve", params={"shown": shown}).text
        return dict(re.findall(r'name="(csrf|shown|digest)" value="([^"]+)"', page))

    def press(self, path, **fields):
        return self.request("POST", path, data=self.form() | fields)

    def reaches(self, phase):
        def status():
            answer = self.request("GET", "/v1/status").json()
            return answer if answer["phase"] == phase else None

        return wait_until(status, f"the phase {phase}")

    @property
    def computations(self):
        return self.stderr.count("Computing the summary")


@contextmanager
def running(server):
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    with server:
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def answering(status=200, headers=(), body=""):
    """A web server that gives every request the same answer. Yields its port."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            self.send_response(status)
            for name, value in {**dict(headers), "Content-Length": len(body.encode())}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body.encode())

        do_GET = do_CONNECT = answer  # noqa: N815

    with running(ThreadingHTTPServer(("127.0.0.1", 0), Handler)) as server:
        yield server.server_port


class Relay(socketserver.ThreadingTCPServer):
    """Passes connections on to a coordinator, and records every byte that a node sends.

    `before_put` and `after_put` are called as a summary sets out, and as its answer returns. If one gives
    True, the connection is cut there.
    """

    def __init__(self, url, before_put=bool, after_put=bool):
        super().__init__(("127.0.0.1", 0), _Passage)
        self.far = ("127.0.0.1", httpx.URL(url).port)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.before_put, self.after_put, self.streams = before_put, after_put, []

    def requests(self):
        """Each request with its body. No byte is left over."""
        found = []
        for stream in filter(None, map(bytes, self.streams)):
            while stream:
                parser = h11.Connection(h11.SERVER)
                parser.receive_data(stream)
                request, body = parser.next_event(), b""
                while isinstance(event := parser.next_event(), h11.Data):
                    body += event.data
                assert event == h11.EndOfMessage()
                found.append((request, body))
                stream = parser.trailing_data[0]
        return found


class _Passage(socketserver.BaseRequestHandler):
    def handle(self):
        self.is_putting = False
        self.server.streams.append(stream := bytearray())
        with suppress(OSError), socket.create_connection(self.server.far) as far:
            threading.Thread(target=self.answer, args=(far,), daemon=True).start()
            while chunk := self.request.recv(2**16):
                stream += chunk
                if chunk.startswith(b"PUT "):
                    self.is_putting = True
                    if self.server.before_put():
                        return
                far.sendall(chunk)

    def answer(self, far):
        with suppress(OSError):
            while (chunk := far.recv(2**16)) and not (self.is_putting and self.server.after_put()):
                self.request.sendall(chunk)
            self.request.shutdown(socket.SHUT_RDWR)
