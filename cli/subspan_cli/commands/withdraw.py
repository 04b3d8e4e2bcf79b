"""`subspan withdraw`."""

from subspan_cli import terminal
from subspan_cli.options import AsJson, AsMember


def withdraw(connection: AsMember, as_json: AsJson = False) -> None:
    """Take this site's summary back from the coordinator. Its node will not send it again unasked."""
    from subspan_node.identity import site_identity

    with connection.client() as client:
        identity, study = site_identity(client)
        if identity.delivery:
            client.withdraw_summary(study, identity.name)
    digest = identity.delivery.digest if identity.delivery else None
    sentence = (
        f"The summary of {identity.name} is withdrawn from {study}. "
        "Representations that members have already downloaded stay with them."
        if digest
        else f"The study {study} holds no summary of {identity.name}."
    )
    terminal.print_outcome({"study": study, "site": identity.name, "withdrawn": digest}, sentence, as_json)
