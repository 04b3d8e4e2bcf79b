"""`subspan admin`, which manages named administrators and the tokens for the metrics."""

from typing import Annotated

import typer

from subspan.protocol.schemas import AdminRole
from subspan_cli import terminal
from subspan_cli.options import AsAdmin, AsJson, Confirmed, ExpiresIn, confirm

_Name = Annotated[str, typer.Argument(metavar="NAME", help="The administrator's name.")]


def add(
    name: _Name,
    connection: AsAdmin,
    role: Annotated[AdminRole, typer.Option(help="A metrics token can only read /metrics.")] = "admin",
    expires_in: ExpiresIn = None,
    as_json: AsJson = False,
) -> None:
    """Add an administrator and print their token. The audit log records their actions by name."""
    with connection.client() as client:
        appointment = client.add_admin(name, role, expires_in=expires_in)
    terminal.print_outcome(appointment, appointment.token, as_json)
    use = (
        "It goes in SUBSPAN_ADMIN_TOKEN, and signs in to the pages."
        if role == "admin"
        else "Give it to the scraper of /metrics as its bearer token."
    )
    terminal.note(f"The token is shown only now. {use}")


def list_admins(connection: AsAdmin, as_json: AsJson = False) -> None:
    """List the administrators and the state of their tokens."""
    with connection.client() as client:
        admins = client.admins()
    if as_json:
        terminal.print_json(admins)
    else:
        rows = [(one.name, one.role, one.status, one.created_at, one.expires_at) for one in admins]
        terminal.print_table(("name", "role", "token", "created", "expires"), rows)


def revoke(name: _Name, connection: AsAdmin, confirmed: Confirmed = False, as_json: AsJson = False) -> None:
    """Revoke an administrator's token and end their browser sessions."""
    with connection.client() as client:
        confirm(f"Revoke the token of {name}?", confirmed)
        client.revoke_admin(name)
    terminal.print_outcome({"revoked": name}, f"Revoked the token of {name}.", as_json)
