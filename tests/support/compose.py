"""Runs compose files without a container engine: each service's own command, environment and health check.

A service gets a folder of its own in place of the image's working directory, with links to its volumes only.
All share this machine's loopback, so each gets a free port, and `service:port` in a variable is rewritten.
The `subspan` on their PATH is the real command, forked with its imports done.
"""

import json
import re
import shlex
import subprocess
import time
from contextlib import ExitStack
from graphlib import TopologicalSorter
from pathlib import Path

import yaml

from tests.support.launcher import forking_subspan
from tests.support.manual import ROOT
from tests.support.processes import Process, environment, free_port, wait_until


def instructions(keyword):
    """The arguments of each of the Dockerfile's instructions of one kind."""
    lines = (ROOT / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [line.removeprefix(keyword).strip() for line in lines if line.startswith(f"{keyword} ")]


def services(*files):
    """The services of one compose file, with those of later files laid over them."""
    merged = {}
    for file in files:
        text = (ROOT / file).read_text()
        assert "$" not in text.replace("$$", ""), "Compose would substitute a variable of the host here."
        for name, service in yaml.safe_load(text.replace("$$", "$"))["services"].items():
            earlier = merged.get(name, {})
            merged[name] = earlier | service
            for key in earlier.keys() & service.keys() & {"environment", "depends_on"}:
                merged[name][key] = earlier[key] | service[key]
            merged[name]["volumes"] = earlier.get("volumes", []) + service.get("volumes", [])
    return merged


def mounts(service):
    """The volume at each folder, relative to the working directory."""
    (home,) = instructions("WORKDIR")
    pairs = [volume.split(":")[:2] for volume in service["volumes"]]
    return {Path(path).relative_to(home): volume for volume, path in pairs}


class Stack(ExitStack):
    """One `up`. Volumes and the services' own folders stay in `folder`, for the next.

    Args:
        provided: For each service that has another image, a function that starts it and returns its port.
    """

    def __init__(self, folder, *files, provided=None):
        super().__init__()
        self.folder, self.services, self.processes = folder, services(*files), {}
        self._provided = provided or {}
        self.ports = {name: free_port() for name in self.services}
        self._path = self.enter_context(forking_subspan())

    def up(self, last):
        """Start the service `last`, after all that it depends on."""
        needs, queue = {}, [last]
        for name in queue:
            needs[name] = self.services[name].get("depends_on", ())
            queue += [other for other in needs[name] if other not in queue]
        for name in TopologicalSorter(needs).static_order():
            for other, need in self.services[name].get("depends_on", {}).items():
                if other not in self._provided:
                    self.wait(other, need["condition"])
            if name in self._provided:
                self.ports[name] = self._provided[name](self)
            else:
                process = Process(self.services[name]["command"], self._variables(name), cwd=self._home(name))
                self.processes[name] = self.enter_context(process)

    def wait(self, name, condition):
        process = self.processes[name]
        if condition == "service_completed_successfully":
            assert process.wait() == 0, f"{name}: {process.stdout}{process.stderr}"
        elif condition == "service_healthy":
            wait_until(lambda: self._is_healthy(name), f"{name} to be healthy")
        else:
            assert condition == "service_started"

    def logs(self):
        return "".join(process.stdout + process.stderr for process in self.processes.values())

    def _is_healthy(self, name):
        process = self.processes[name]
        assert process.popen.poll() is None, f"{name}: {process.stdout}{process.stderr}"
        (of_image,) = instructions("HEALTHCHECK")
        own = self.services[name].get("healthcheck")
        check = own["test"][1:] if own else json.loads(of_image.partition(" CMD ")[2])
        failed = subprocess.run(
            check, env=environment(**self._variables(name)), capture_output=True
        ).returncode
        if failed:
            # Each check starts Python, and would otherwise take a core from the service that it waits for.
            time.sleep(0.3)
        return not failed

    def _home(self, name):
        home = self.folder / "services" / name
        for path, volume in mounts(self.services[name]).items():
            (self.folder / volume).mkdir(exist_ok=True)
            (home / path).parent.mkdir(parents=True, exist_ok=True)
            if not (home / path).exists():
                (home / path).symlink_to(self.folder / volume)
        home.mkdir(parents=True, exist_ok=True)
        return home

    def _variables(self, name):
        (declared,) = instructions("ENV")
        image = dict(item.split("=") for item in shlex.split(declared) if item.startswith("SUBSPAN_"))

        def on_loopback(match):
            assert match[1] in self._provided or match[2] == image["SUBSPAN_PORT"]
            return f"127.0.0.1:{self.ports[match[1]]}"

        own = self.services[name].get("environment", {})
        own = {key: re.sub(r"\b([a-z]+):([0-9]+)", on_loopback, value) for key, value in own.items()}
        here = {"SUBSPAN_HOST": "127.0.0.1", "SUBSPAN_PORT": self.ports[name]}
        return image | own | here | {"PATH": self._path}
