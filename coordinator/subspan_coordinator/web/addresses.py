"""Serving below a path, as at https://host/subspan. The path is that of the public URL."""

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


def prefix_of(public_url: str | None) -> str:
    return unquote(urlsplit(public_url or "").path).rstrip("/")


def prefixed(path: str) -> str:
    """The path by which a browser or a client reaches one of the coordinator's own."""
    return quote(_prefix.get()) + path


def own_path(scope: Scope) -> str:
    """The request's path below the prefix."""
    return str(scope["path"]).removeprefix(scope.get("root_path", ""))


def mount(scope: Scope, prefix: str) -> None:
    """Give a request its whole path, whether the proxy took the prefix off or passed it on."""
    _prefix.set(prefix)
    if not prefix:
        return
    scope["root_path"] = prefix
    if scope["path"] == prefix:
        scope["path"], scope["raw_path"] = prefix + "/", scope["raw_path"] + b"/"
    elif not scope["path"].startswith(prefix + "/"):
        scope["path"], scope["raw_path"] = prefix + scope["path"], quote(prefix).encode() + scope["raw_path"]


# A handshake takes two round trips at most.
_TURNS = 3


def needs_authority(settings: CoordinatorSettings) -> bool | None:
    """None where a proxy may hold the certificate, which cannot be seen from here."""
    if settings.tls_certificate is None:
        return None
    return not _is_publicly_trusted(settings.tls_certificate, settings.tls_key)


@cache
def _is_publicly_trusted(certificate: Path, key: Path | None) -> bool:
    """Shakes hands with itself in memory, since `ssl` has no other way to verify a chain."""
    serving, trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), httpx.create_ssl_context(trust_env=False)
    trusting.check_hostname = False
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    try:
        serving.load_cert_chain(certificate, key)
        ends = trusting.wrap_bio(down, up), serving.wrap_bio(up, down, server_side=True)
        for end in ends * _TURNS:
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
    except OSError:
        return False
    return True
