"""Finding out which site a token belongs to. This module does not import the numerical libraries."""

from subspan.client.client import Client
from subspan.errors import InputError
from subspan.protocol.schemas import Identity


def site_identity(client: Client) -> tuple[Identity, str]:
    """Return the identity and the study of the client's token, which must be a site's."""
    identity = client.identity()
    if identity.role != "site" or identity.study is None:
        raise InputError(
            f"This token has the role {identity.role}, and only a site has a summary or an answer. Set "
            "SUBSPAN_TOKEN to the one that `subspan invite STUDY NAME` printed for this site."
        )
    return identity, identity.study
