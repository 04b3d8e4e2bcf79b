"""The `subspan` command inside the test's own process, which saves importing the numerics for each call."""

import io
import json
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

import pandas as pd
import pytest

from subspan_cli.main import main


class Output(NamedTuple):
    stdout: str
    stderr: str

    @property
    def json(self):
        return json.loads(self.stdout)


def run(*arguments, status=0, **variables):
    """Run a command and check its exit status. Keywords are variables: `url=` sets SUBSPAN_URL."""
    variables = {f"SUBSPAN_{name.upper()}": str(value) for name, value in variables.items()}
    with (
        patch.object(sys, "argv", ["subspan", *map(str, arguments)]),
        patch.dict(os.environ, variables),
        redirect_stdout(io.StringIO()) as stdout,
        redirect_stderr(io.StringIO()) as stderr,
        pytest.raises(SystemExit) as ending,
    ):
        main()
    output = Output(stdout.getvalue(), stderr.getvalue())
    assert ending.value.code == status, output
    return output


def table(path):
    return pd.read_csv(path, index_col=0)
