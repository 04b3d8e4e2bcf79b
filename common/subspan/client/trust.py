"""Which certificates a client trusts, and what to do about one that it does not."""

import os
import ssl

import httpx

from subspan.errors import InputError
from subspan.protocol.problems import SetupError
from subspan.wording import option

Authority = str | os.PathLike[str] | None

# OpenSSL's X509_V_ERR codes: not yet valid and expired; a host name and an address that are not listed.
_OUT_OF_DATE = (9, 10)
_OTHER_NAME = (62, 64)


def tls_context(ca: Authority, scheme: str) -> ssl.SSLContext:
    """Trusts `ca`, or else the authorities that SSL_CERT_FILE or SSL_CERT_DIR name, or the public ones."""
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
    # Signatures, dates and names are checked either way, and so a site may upgrade Python alone.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def distrust(host: str, fault: ssl.SSLCertVerificationError, ca: Authority) -> SetupError:
    if fault.verify_code in _OUT_OF_DATE:
        cure = "Check this machine's clock, or ask the coordinator's admin to renew the certificate."
    elif fault.verify_code in _OTHER_NAME:
        cure = "Use a host name that the certificate lists, or ask the coordinator's admin to add this one."
    elif ca is not None:
        cure = (
            f"The authority in {os.fspath(ca)!r} does not vouch for it. "
            "Ask the coordinator's admin for the one that signed it."
        )
    else:
        cure = f"Give its authority's certificate with {option('ca')}."
        variable = next(filter(os.environ.get, ("SSL_CERT_FILE", "SSL_CERT_DIR")), None)
        if variable:
            cure += f" Now only those in {variable} ({os.environ[variable]!r}) are trusted."
    return SetupError(
        f"The TLS certificate of {host} is not trusted: {fault.verify_message.rstrip('.')}. {cure}"
    )
