"""A completion over REST beside the same call in process, and what a first run costs."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from statistics import median

from generated import Simulation
from measuring import timed

import subspan

_COMMAND = [sys.executable, "-m", "subspan_cli"]
_FIRST_USE = """
import numpy as np, subspan
matrix = np.outer(np.arange(1.0, 21), np.arange(1.0, 16))
matrix.flat[::7] = np.nan
subspan.complete(matrix, subspan.integrate([subspan.summarize(matrix)])).interval()
"""


def _environment(**variables):
    return {name: value for name, value in os.environ.items() if not name.startswith("SUBSPAN_")} | variables


@contextmanager
def _coordinator():
    with tempfile.TemporaryDirectory() as state:
        command = [*_COMMAND, "coordinator", "--json", "--port=0", f"--state={state}", "--log-level=warning"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=_environment()) as process:
            try:
                started = json.loads(process.stdout.readline())
                yield started["url"], started["admin_token"]
            finally:
                process.terminate()


def rest_and_in_process(method, runs):
    """Median seconds for the simulation's target with intervals and its report, taken in turns."""
    study = Simulation(0, 24)
    target = study.targets["A"].observations
    with _coordinator() as (url, token), subspan.Client(url, token) as admin:
        admin.create_study("timing")
        for index, site in enumerate(study.sites):
            with subspan.Client(url, admin.invite("timing", f"site {index}").token) as client:
                client.send_summary("timing", f"site {index}", subspan.summarize(site))
        representation = admin.representation("timing")

        def here():
            result = subspan.complete(target, representation, method)
            return result.filled, result.interval(0.95), result.report

        with subspan.Client(url, admin.invite("timing", "reader", "analyst").token) as client:
            calls = (lambda: client.complete("timing", target, method, level=0.95), here)
            times = [[timed(call)[0] for call in calls] for _ in range(runs + 2)]
    return [median(column) for column in zip(*times[2:], strict=True)]


def start_up():
    """Seconds for `subspan --help`, and for a small program with no compiled kernels and then with them."""
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": _environment(NUMBA_CACHE_DIR=cache), "check": True, "stdout": subprocess.DEVNULL}
        commands = [*_COMMAND, "--help"], *[[sys.executable, "-c", _FIRST_USE]] * 2
        return [timed(lambda command=command: subprocess.run(command, **options))[0] for command in commands]
