"""The stylesheet and the security headers that the coordinator's pages share with the node's."""

from pathlib import Path

STYLESHEET = Path(__file__).with_name("style.css")

SECURITY_HEADERS = {
    "Cache-Control": "no-store",
    # No script runs, and nothing loads from elsewhere.
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self' data:; form-action 'self'; "
        "frame-ancestors 'none'; base-uri 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    # Under "no-referrer", a browser would send its own forms with "Origin: null".
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
