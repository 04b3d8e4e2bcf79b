"""The table of commands."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import typer

import subspan
from subspan_cli import terminal
from subspan_cli.commands import coordinator, example, study, token
from subspan_cli.failures import reported
from subspan_cli.flags import with_flags

Command = Callable[..., None]

_EPILOG = "Each flag has a variable: --some-flag is SUBSPAN_SOME_FLAG."


class Group(NamedTuple):
    help: str
    commands: dict[str, Command]


COMMANDS: dict[str, dict[str, Command | Group]] = {
    "Try it": {"example": example.example},
    "Run a federation": {
        "coordinator": coordinator.coordinator,
        "study": Group(
            "Create, list, show and delete studies.",
            {"create": study.create, "list": study.list_studies, "show": study.show, "delete": study.delete},
        ),
        "invite": token.invite,
        "token": Group(
            "List, rotate and revoke the members' tokens.",
            {"list": token.list_tokens, "rotate": token.rotate, "revoke": token.revoke},
        ),
        "audit": study.audit,
        "backup": coordinator.backup,
        "restore": coordinator.restore,
        "reset-admin-token": coordinator.reset_admin_token,
    },
    "At a site": {},
    "With a sparse matrix": {},
}


def _version(wanted: bool) -> None:
    if wanted:
        terminal.say(f"subspan {subspan.__version__}")
        raise typer.Exit


def _subspan(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Federated matrix completion: sites share subspaces once, and a sparse matrix comes back completed."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_subspan, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )
    for heading, entries in COMMANDS.items():
        for name, entry in entries.items():
            if isinstance(entry, Group):
                group = typer.Typer(help=entry.help, no_args_is_help=True)
                for action, command in entry.commands.items():
                    group.command(action, epilog=_EPILOG)(with_flags(command))
                app.add_typer(group, name=name, rich_help_panel=heading)
            else:
                app.command(name, epilog=_EPILOG, rich_help_panel=heading)(with_flags(entry))
    return app


def main() -> None:
    with reported():
        build_app()(prog_name="subspan")
