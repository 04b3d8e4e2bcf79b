"""A real `subspan coordinator`, and studies on it."""

import json
import uuid
from contextlib import ExitStack, contextmanager
from urllib.parse import quote

import httpx

from subspan.client.client import Client
from subspan.protocol.schemas import StudySettings
from tests.support.processes import DEADLINE, SUBSPAN, Process, is_gone, wait_until

ADMIN_TOKEN = "an-admin-token-for-tests"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


class Coordinator(Process):
    """Keywords are flags: `Coordinator(folder, queue_size=1)`. With `admin_token=None` it makes its own.

    Attributes:
        url, admin_token: Where it is, and the admin's token.
        admin: A `Client` with that token. `http` is an `httpx.Client` with it.
    """

    def __init__(self, state, *, admin_token=ADMIN_TOKEN, env=None, ca=None, forked=True, **flags):
        flags = {"state": state, "port": 0, **flags}
        variables = {"SUBSPAN_ADMIN_TOKEN": admin_token or "", **(env or {})}
        arguments = [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]
        super().__init__([*SUBSPAN, "coordinator", "--json", *arguments], variables, forked=forked)
        self.state, self._ca, self._clients = state, ca, ExitStack()
        try:
            self.wait_for(r'"event": "started"')
        except BaseException:
            self.close()
            raise
        announced = json.loads(self.stdout)
        self.url, self.admin_token = announced["url"], admin_token or announced["admin_token"]
        self.admin = self.client(self.admin_token or "unknown")
        self.http = self._clients.enter_context(_admin_http(self.url, self.admin_token))

    def close(self):
        self._clients.close()
        super().close()

    def client(self, token, **options):
        return self._clients.enter_context(Client(self.url, token, ca=self._ca, **options))

    def study(self, summaries=(), name=None, **settings):
        """A new study, to which sites "site-0", "site-1"... have delivered `summaries`."""
        study = Study(self, name or f"study-{uuid.uuid4().hex[:8]}")
        self.admin.create_study(study.name, StudySettings(**settings))
        for index, summary in enumerate(summaries):
            study.deliver(f"site-{index}", summary)
        return study

    def logs(self):
        return [json.loads(line) for line in self.stderr.splitlines() if line.startswith("{")]

    def metric(self, name):
        """The sum of the samples whose line starts with `name`."""
        lines = self.http.get("/metrics").text.splitlines()
        return sum(float(line.rpartition(" ")[2]) for line in lines if line.startswith(name))

    def wait_for_jobs(self, count):
        wait_until(lambda: self.metric("subspan_open_jobs ") == count, f"{count} open jobs")

    def workers(self):
        children = [child for child in self.children() if not is_gone(child)]
        return [child for child in children if "--multiprocessing-fork" in child.cmdline()]

    @contextmanager
    def stalled_workers(self):
        """Hold the started workers still, which is what long work looks like from outside."""
        workers = self.workers()
        assert workers, "No worker has started."
        for worker in workers:
            worker.suspend()
        try:
            yield workers
        finally:
            for worker in workers:
                if not is_gone(worker):
                    worker.resume()


def _admin_http(url, token):
    limits = httpx.Limits(max_connections=None, keepalive_expiry=2)
    return httpx.Client(base_url=url, headers=bearer(token), timeout=DEADLINE, trust_env=False, limits=limits)


class Study:
    def __init__(self, coordinator, name):
        self.coordinator, self.name = coordinator, name
        self.path = f"/v1/studies/{quote(name, safe='')}"
        self.tokens = {}

    def token(self, member, role="site"):
        """A member's token. It is invited the first time."""
        if member not in self.tokens:
            self.tokens[member] = self.coordinator.admin.invite(self.name, member, role).token
        return self.tokens[member]

    def client(self, member, role="site"):
        return self.coordinator.client(self.token(member, role))

    def deliver(self, site, summary):
        return self.client(site).send_summary(self.name, site, summary)

    def request(self, method, path="", member=None, headers=None, **content):
        """Plain HTTP below the study's path, as a member or else as the admin."""
        headers = (bearer(self.token(member)) if member else {}) | (headers or {})
        return self.coordinator.http.request(method, self.path + path, headers=headers, **content)
