"""How members reach the coordinator: its path prefix behind a proxy, and the trust in its certificate.

The prefix is the path of the public URL, such as `/subspan` in `https://host/subspan`.
"""

import ssl
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

import httpx
from starlette.types import Scope

from subspan_coordinator.settings import CoordinatorSettings

_prefix: ContextVar[str] = ContextVar("prefix", default="")
# A handshake takes two round trips at most.
_HANDSHAKE_STEPS = 3


def prefix_of(public_url: str | None) -> str:
    return unquote(urlsplit(public_url or "").path).rstrip("/")


def prefixed(path: str) -> str:
    """Return the path at which a browser or a client reaches one of the coordinator's routes."""
    return quote(_prefix.get()) + path


def own_path(scope: Scope) -> str:
    """Return the request's path without the prefix."""
    return str(scope["path"]).removeprefix(scope.get("root_path", ""))


def mount(scope: Scope, prefix: str) -> None:
    """Give a request its full path, whether the proxy removed the prefix or passed it on."""
    _prefix.set(prefix)
    if not prefix:
        return
    scope["root_path"] = prefix
    if scope["path"] == prefix:
        scope["path"], scope["raw_path"] = prefix + "/", scope["raw_path"] + b"/"
    elif not scope["path"].startswith(prefix + "/"):
        scope["path"], scope["raw_path"] = prefix + scope["path"], quote(prefix).encode() + scope["raw_path"]


def needs_authority(settings: CoordinatorSettings) -> bool | None:
    """Return whether members need `--ca`, or None if TLS is left to a proxy that we cannot inspect."""
    if settings.tls_certificate is None:
        return None
    return not _is_publicly_trusted(settings.tls_certificate, settings.tls_key)


@cache
def _is_publicly_trusted(certificate: Path, key: Path | None) -> bool:
    """Verify a certificate chain by a TLS handshake in memory, since `ssl` offers no other way."""
    serving, trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), httpx.create_ssl_context(trust_env=False)
    trusting.check_hostname = False
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    try:
        serving.load_cert_chain(certificate, key)
        ends = trusting.wrap_bio(down, up), serving.wrap_bio(up, down, server_side=True)
        for end in ends * _HANDSHAKE_STEPS:
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
    except OSError:
        return False
    return True
