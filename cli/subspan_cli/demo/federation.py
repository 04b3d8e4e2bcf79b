"""Running the demo: a coordinator, a node for each site, and one completion through the REST API."""

import secrets
from collections.abc import Iterator
from concurrent.futures import Future, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from subspan.arrays import Floats
from subspan.client.client import Client
from subspan.data.blocks import Completed
from subspan.estimation.complete import complete
from subspan.estimation.report import Report
from subspan.io.atomic import write_atomically
from subspan.presentation.canvas import png
from subspan.presentation.heat_maps import heat_maps
from subspan.presentation.plots import plot_result
from subspan.protocol.schemas import Study
from subspan.settings import Column, Settings, Share
from subspan_cli import terminal
from subspan_cli.demo.case import ColumnErrors, DemoCase
from subspan_cli.demo.processes import Processes

STUDY = "demo"
_LEVEL = 0.95


class Findings(BaseModel):
    """The demo's results. The errors are measured on the hidden cells, and are None without a truth file.

    For a table they are in the columns' standard deviations, and `columns` gives each column's own. If the
    sites shared moments, `error` is with those and `error_subspaces` is without them.
    """

    study: Study
    report: Report
    error: float | None
    error_alone: float | None
    error_subspaces: float | None
    columns: list[ColumnErrors]
    picture: Path


@dataclass
class Federation:
    """A running coordinator, and the nodes that are started for it.

    Attributes:
        lacking: The dictionary of the columns that the target never measured. If there is one, the study asks
            for moments and the sites agree. Only the completions without moments are given the dictionary.
    """

    case: DemoCase
    scratch: Path
    processes: Processes
    url: str
    admin_token: str
    lacking: dict[str, Column] | None
    tokens: dict[str, str] = field(default_factory=dict)

    def run(self, picture: Path) -> Findings:
        with Client(self.url, self.admin_token) as admin:
            admin.create_study(STUDY, Settings(share=self._share))
            self.tokens = {name: admin.invite(STUDY, name).token for name in self.case.sites}
            analyst = admin.invite(STUDY, self.case.target_file.name, "analyst").token
            # On a new install the first node compiles the kernels, which the others then find cached.
            first, *others = self.case.sites
            with terminal.progress("The first node summarises its data, and the target is completed alone"):
                delivery = self.start_node(first, "--once")
                alone = _filled(complete(self.case.target, settings=Settings(columns=self.lacking)))
                delivery.result()
            self._deliver(others)
            with terminal.progress("Completing the target"), Client(self.url, analyst) as client:
                subspaces = self._without_moments(admin, client) if self.lacking else None
                study = admin.study(STUDY)
                answer = client.complete(STUDY, self.case.target, level=_LEVEL)
        helped, is_table = _filled(answer), answer.report.relative_error is not None
        write_atomically(
            picture, plot_result(answer, _LEVEL) if is_table else self._comparison(alone, helped)
        )
        return Findings(
            study=study,
            report=answer.report,
            error=self.case.hidden_error(helped, relative=is_table),
            error_alone=self.case.hidden_error(alone, relative=is_table),
            error_subspaces=None if subspaces is None else self.case.hidden_error(subspaces, relative=True),
            columns=self.case.column_errors(helped, alone, subspaces) if is_table else [],
            picture=picture,
        )

    def start_node(self, name: str, *flags: str) -> Future[Any]:
        state = self.scratch / f"node-{list(self.tokens).index(name)}"
        arguments = (
            "node",
            self.case.sites[name].resolve(),
            "--state",
            state,
            "--share",
            self._share,
            *flags,
        )
        return self.processes.start(f"The node {name}", *arguments, url=self.url, token=self.tokens[name])

    @property
    def _share(self) -> Share:
        return "moments" if self.lacking else "subspaces"

    def _without_moments(self, admin: Client, client: Client) -> Floats:
        """Complete the target while the study does not ask for moments, and so does not serve them."""
        admin.update_study(STUDY, {"share": "subspaces"})
        answer = client.complete(STUDY, self.case.target, dictionary=self.lacking)
        admin.update_study(STUDY, {"share": "moments"})
        return _filled(answer)

    def _deliver(self, names: list[str]) -> None:
        with terminal.progress(f"{len(names)} more nodes summarise their data") as advance:
            nodes = [self.start_node(name, "--once") for name in names]
            for done, node in enumerate(as_completed(nodes), start=1):
                node.result()
                advance(done / len(names))

    def _comparison(self, alone: Floats, helped: Floats) -> bytes:
        panels = {"Observed": self.case.observed, "Alone": alone, "With the sites' help": helped}
        if self.case.truth is not None:
            panels["Truth"] = self.case.truth
        return png(heat_maps(panels, self.case.target))


def _filled(result: Completed) -> Floats:
    return np.vstack([block.filled for block in result.blocks()])


@contextmanager
def federation(
    case: DemoCase, scratch: Path, lacking: dict[str, Column] | None = None
) -> Iterator[Federation]:
    with Processes(scratch) as processes:
        token = secrets.token_urlsafe(32)
        with terminal.progress("Starting the coordinator"):
            arguments = ("coordinator", "--port", 0, "--state", scratch / "coordinator")
            started = processes.start("The coordinator", *arguments, admin_token=token).result()
        yield Federation(case, scratch, processes, started["url"], token, lacking)
