"""Sends requests to a coordinator. It retries them, and explains network, proxy and TLS failures."""

import os
import ssl
import urllib.request
import warnings
from collections.abc import Iterator
from typing import Any

import httpx
from pydantic import ValidationError

from subspan import __version__
from subspan.client.retrying import retry_after as retry_after
from subspan.client.retrying import retrying
from subspan.compat import stated_format
from subspan.errors import InputError, SubspanError
from subspan.protocol.problems import PlainHttpWarning, Problem, RefusedError, SetupError, UnreachableError
from subspan.protocol.schemas import FORMAT, FORMAT_HEADER, PROTOCOL, PROTOCOL_HEADER, is_loopback
from subspan.wording import option

Authority = str | os.PathLike[str] | None

# OpenSSL's X509_V_ERR codes for "not yet valid" and "expired", and for an unlisted host name or address.
_OUT_OF_DATE = (9, 10)
_OTHER_NAME = (62, 64)
_CONNECT_SECONDS = 10
# "Too many requests", and the statuses with which proxies such as Cloudflare report a failed connection.
_UNSENT_STATUSES = (429, 521, 523, 525, 526)
# An unsupported method or HTTP version, and a network's sign-in page. Retrying cannot fix these.
_LASTING_SERVER_ERRORS = (501, 505, 511)


class _UnsentError(UnreachableError):
    """The coordinator has certainly not acted on the request, so any request may be sent again."""


class Transport:
    """An authenticated HTTP connection to one coordinator.

    Attributes:
        host: The coordinator's host and port.
        coordinator_format: The newest format that it reads, according to its last response.
    """

    def __init__(self, url: str, token: str, ca: Authority, retry_for: float) -> None:
        address, token = _parse_url(url), token.strip()
        if not (token and token.isascii() and token.isprintable()):
            raise InputError("The token is empty or holds characters that no token has. Copy it again.")
        local = is_loopback(address.host)
        if address.scheme == "http" and not local:
            warnings.warn(
                f"The token will cross the network to {address.host} in plain HTTP. Use https://.",
                PlainHttpWarning,
                stacklevel=3,
            )
        self.host = address.netloc.decode()
        self.coordinator_format: int | None = None
        self._retry_for, self._ca = retry_for, ca
        proxy = None if local else _proxy_for(address)
        self._proxy = proxy.netloc.decode() if proxy else None
        trust = _tls_context(ca, address.scheme)
        try:
            self._http = httpx.Client(
                base_url=address,
                headers={
                    "Authorization": f"Bearer {token}",
                    "User-Agent": f"subspan/{__version__}",
                    PROTOCOL_HEADER: PROTOCOL,
                    FORMAT_HEADER: str(FORMAT),
                },
                verify=trust,
                proxy=proxy,
                trust_env=False,
                # This is shorter than the server's keep-alive, so no request uses a closing connection.
                limits=httpx.Limits(keepalive_expiry=2),
            )
        except (ValueError, ImportError):
            raise SetupError(self._proxy_fault("is of a kind that is not supported")) from None

    def close(self) -> None:
        self._http.close()

    def request(
        self, method: str, path: str, *, repeatable: bool = True, timeout: float = 120, **content: Any
    ) -> httpx.Response:
        """Send a request. One that is not `repeatable` is retried only if it cannot have taken effect."""
        return retrying(
            lambda: self._attempt(method, path, timeout, content),
            self._retry_for,
            only=UnreachableError if repeatable else _UnsentError,
        )

    def _attempt(self, method: str, path: str, timeout: float, content: dict[str, Any]) -> httpx.Response:
        try:
            limits = httpx.Timeout(timeout, connect=_CONNECT_SECONDS)
            response = self._http.request(method, path, timeout=limits, **content)
        except httpx.RequestError as error:
            raise self._diagnose(error) from None
        except httpx.InvalidURL:
            raise InputError("The request is too long for a URL. Ask for less at a time.") from None
        protocol = response.headers.get(PROTOCOL_HEADER)
        if protocol is None:
            raise self._foreign_response(response)
        if protocol != PROTOCOL:
            raise SetupError(
                f"The coordinator at {self.host} speaks version {protocol!r} of the protocol, and this "
                f"Subspan {__version__} speaks version {PROTOCOL}. Upgrade the older of the two."
            )
        self.coordinator_format = stated_format(response.headers.get(FORMAT_HEADER))
        if response.is_error:
            raise self._refusal(response)
        return response

    def _refusal(self, response: httpx.Response) -> SubspanError:
        try:
            problem = Problem.model_validate_json(response.content)
        except ValidationError:
            return self._foreign_response(response)
        wait = retry_after(response)
        if wait is None:
            return RefusedError.from_problem(problem, None)
        family = _UnsentError if response.status_code == 429 else UnreachableError
        return family(f"The coordinator at {self.host} cannot answer now. {problem.detail}", retry_after=wait)

    def _foreign_response(self, response: httpx.Response) -> SubspanError:
        """Explain an answer that did not come from a coordinator."""
        status = response.status_code
        # With TLS, this machine's proxy only opens a tunnel. Whatever answers inside it is at the far end.
        near = self._proxy if self._http.base_url.scheme == "http" else None
        proxy = f"A proxy in front of {self.host}" + (f", or the one at {near}," if near else "")
        if _is_temporary(status):
            wait = retry_after(response)
            return (_UnsentError if status in _UNSENT_STATUSES else UnreachableError)(
                f"{proxy} answered HTTP {status}{f' and asks for a wait of {wait:,} s' if wait else ''}. "
                "Check that the coordinator runs and that the proxy can reach it.",
                retry_after=wait,
            )
        if status == 413:
            return SetupError(
                f"{proxy} refuses so large a body. Raise its limit: in nginx, client_max_body_size."
            )
        if status in (414, 431):
            return SetupError(f"{proxy} refuses so long a request (HTTP {status}). Ask for less at a time.")
        if status == 407 or near:
            return SetupError(self._proxy_fault(f"answered HTTP {status} in the coordinator's place"))
        moved = f", a redirect to {response.headers['location']!r}" if response.has_redirect_location else ""
        return SetupError(
            f"What answers at {self.host} is not a Subspan coordinator (HTTP {status}{moved}). Check the "
            "URL, with its scheme and any path, and that no proxy or sign-in page stands in between."
        )

    def _diagnose(self, error: httpx.RequestError) -> SubspanError:
        for cause in _causes(error):
            if isinstance(cause, ssl.SSLCertVerificationError):
                return _certificate_error(self.host, cause, self._ca)
            broken_off = isinstance(cause, ssl.SSLEOFError | ssl.SSLZeroReturnError | ssl.SSLWantReadError)
            if isinstance(cause, ssl.SSLError) and not broken_off and isinstance(error, httpx.ConnectError):
                return SetupError(
                    f"TLS with {self.host} failed ({cause.reason}). If it serves plain HTTP, use http://; "
                    "otherwise check its TLS settings."
                )
        if isinstance(error, httpx.ProxyError):
            status = str(error)[:3]
            family = _UnsentError if status.isdecimal() and _is_temporary(int(status)) else SetupError
            return family(self._proxy_fault(f"refused the connection ({error})"))
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
            if self._proxy:
                return _UnsentError(self._proxy_fault(f"cannot be reached ({error})"))
            return _UnsentError(
                f"Cannot reach the coordinator at {self.host} ({error}). Check that it runs, and the URL."
            )
        scheme = " If it serves TLS, use https://." if self._http.base_url.scheme == "http" else ""
        return UnreachableError(
            f"The coordinator at {self.host} did not answer ({str(error).rstrip('.') or 'connection lost'}). "
            f"Check that it runs, and try again.{scheme}"
        )

    def _proxy_fault(self, fault: str) -> str:
        return (
            f"The proxy{f' at {self._proxy}' if self._proxy else ''} on the way to {self.host} {fault}. "
            "Correct HTTPS_PROXY or HTTP_PROXY, with a user and password if it needs them, or add the "
            "coordinator's host to NO_PROXY."
        )


def _is_temporary(status: int) -> bool:
    """Tell whether a status from a proxy may be gone at the next attempt."""
    return status in (408, 425, 429) or (status >= 500 and status not in _LASTING_SERVER_ERRORS)


def _parse_url(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url.strip())
        fits = address.scheme in ("http", "https") and address.host and (address.port or 0) < 2**16
    except (httpx.InvalidURL, UnicodeError):
        fits = False
    if not fits or address.userinfo or address.query:
        raise InputError(
            "Give the coordinator's URL as https://host:port, with any path, or as http://127.0.0.1:8000."
        )
    return address.copy_with(fragment=None)


def _proxy_for(address: httpx.URL) -> httpx.URL | None:
    proxies = urllib.request.getproxies()
    proxy = proxies.get(address.scheme) or proxies.get("all")
    if not proxy or urllib.request.proxy_bypass(address.netloc.decode()):
        return None
    try:
        return httpx.URL(proxy if "://" in proxy else f"http://{proxy}")
    except httpx.InvalidURL:
        raise SetupError("The proxy's address is not a URL. Correct HTTPS_PROXY or HTTP_PROXY.") from None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _tls_context(ca: Authority, scheme: str) -> ssl.SSLContext:
    """Trust `ca` if it is given, or else the authorities in SSL_CERT_FILE or SSL_CERT_DIR, or public ones."""
    if ca is None and scheme != "https":
        # Loading the public authorities takes 30 ms or more, and plain HTTP needs none.
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context = httpx.create_ssl_context() if ca is None else ssl.create_default_context(cafile=ca)
    except OSError as error:
        reason = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        if ca is None:
            raise SetupError(
                f"SSL_CERT_FILE names {os.environ.get('SSL_CERT_FILE')!r}, which cannot be used ({reason}). "
                f"Correct or unset that variable, or give {option('ca')} a PEM file."
            ) from None
        raise InputError(
            f"Cannot use {os.fspath(ca)!r} as an authority's certificate ({reason}). "
            f"Give {option('ca')} a PEM file."
        ) from None
    # From 3.13 on, Python refuses an authority with no key usage, which is what `openssl req -x509` makes.
    # Relaxing that lets a site upgrade Python alone. Signatures, dates and names are still checked.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def _certificate_error(host: str, fault: ssl.SSLCertVerificationError, ca: Authority) -> SetupError:
    if fault.verify_code in _OUT_OF_DATE:
        fix = "Check this machine's clock, or ask the coordinator's admin to renew the certificate."
    elif fault.verify_code in _OTHER_NAME:
        fix = "Use a host name that the certificate lists, or ask the coordinator's admin to add this one."
    elif ca is not None:
        fix = (
            f"The authority in {os.fspath(ca)!r} does not vouch for it. "
            "Ask the coordinator's admin for the one that signed it."
        )
    else:
        fix = f"Give its authority's certificate with {option('ca')}."
        variable = next(filter(os.environ.get, ("SSL_CERT_FILE", "SSL_CERT_DIR")), None)
        if variable:
            fix += f" Now only those in {variable} ({os.environ[variable]!r}) are trusted."
    return SetupError(
        f"The TLS certificate of {host} is not trusted: {fault.verify_message.rstrip('.')}. {fix}"
    )
