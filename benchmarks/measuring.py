"""Time and peak memory of one piece of work, in a process of its own. Needs Linux."""

import re
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import NamedTuple


class Cost(NamedTuple):
    """The median time, the whole process's peak with its input and libraries, and what the work returned."""

    seconds: float
    mebibytes: float
    outcome: object

    def __str__(self):
        return f"{self.seconds:.3g} s, {self.mebibytes:,.0f} MiB"


def measure(prepare, *arguments, runs):
    """`prepare(*arguments)` makes the input, untimed, and returns the function to time."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, prepare, arguments, runs).result()


def timed(work):
    start = time.perf_counter()
    outcome = work()
    return time.perf_counter() - start, outcome


def _measured(prepare, arguments, runs):
    work = prepare(*arguments)
    # Forget the peak of making the input.
    Path("/proc/self/clear_refs").write_text("5")
    times, outcomes = zip(*(timed(work) for _ in range(runs)), strict=True)
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
    return Cost(median(times), peak, outcomes[-1])
