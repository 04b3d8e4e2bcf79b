"""Runs the code of an earlier release, taken from the repository's history.

Where there is no history, RELEASE_1_SOURCE and RELEASE_2_SOURCE may name copies of the releases instead.
"""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.commands import Output
from tests.support.manual import ROOT
from tests.support.processes import DEADLINE, environment, missing

COMMITS = {1: "6c5e27a1b76459202bdb9e8049bdf1c53c3e7524", 2: "187deef80202a8fdc6af2d2aed53afdd6d29d39c"}
_FOLDERS = ("common", "coordinator", "source_node", "cli")

# This server imports the release once, and forks for each piece of work.
_SERVER = """
import gc, json, os, signal, sys, traceback
import subspan, subspan.source.enforcement, subspan_node.node
subspan.read, subspan.write
from subspan_cli.main import main
assert subspan.__file__.startswith(sys.argv[1]), subspan.__file__
gc.freeze()
for line in sys.stdin:
    code, arguments, variables, outputs, deadline = json.loads(line)
    if not (child := os.fork()):
        signal.alarm(deadline)
        for descriptor, path in enumerate(outputs, start=1):
            os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), descriptor)
        os.environ.update(variables)
        sys.argv, status = ["subspan", *arguments], 0
        try:
            exec(code)
        except SystemExit as ending:
            status = ending.code or 0
        except BaseException:
            traceback.print_exc()
            status = 70
        sys.stdout.flush()
        os._exit(status)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


class Release:
    """An earlier release, whose commands and library a test can call.

    Attributes:
        number: 1 for the first release, and so on.
        variables: The environment variables under which a new Python imports this release.
    """

    def __init__(self, number, folder, server, variables):
        self.number, self.variables = number, variables
        self._outputs, self._server = [folder / "stdout", folder / "stderr"], server

    def run(self, *arguments, status=0, **variables):
        """Run one of the release's commands, with the arguments of `tests.support.commands.run`."""
        return self.python("main()", *arguments, status=status, **variables)

    def python(self, code, *arguments, status=0, **variables):
        variables = {f"SUBSPAN_{name.upper()}": str(value) for name, value in variables.items()}
        work = [code, list(map(str, arguments)), variables, list(map(str, self._outputs)), DEADLINE]
        print(json.dumps(work), file=self._server.stdin, flush=True)
        ended = int(self._server.stdout.readline())
        output = Output(*(path.read_text() for path in self._outputs))
        assert ended == status, output
        return output


@contextmanager
def running_release(number, folder):
    source = _source(number, folder)
    variables = {
        "PYTHONPATH": os.pathsep.join(str(source / name) for name in _FOLDERS),
        "XDG_STATE_HOME": folder / "home",
    }
    command, pipes = [sys.executable, "-c", _SERVER, source], subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipes, stdout=pipes, env=environment(**variables), text=True
    ) as server:
        yield Release(number, folder, server, variables)


def _source(number, folder):
    variable, commit = f"RELEASE_{number}_SOURCE", COMMITS[number]
    if given := os.environ.get(variable):
        return Path(given).resolve()
    archive = folder / "release.zip"
    command = ["git", "-C", ROOT, "archive", "-0", "--output", archive, commit, *_FOLDERS]
    if not shutil.which("git") or subprocess.run(command, capture_output=True).returncode:
        fix = f"Run `git fetch --unshallow`, or set {variable} to a copy of it"
        missing(f"Release {number}, commit {commit[:7]},", f"is not in this copy's history. {fix}")
    shutil.unpack_archive(archive, folder / "source")
    return folder / "source"
