"""Retries a call with exponential back-off, or after the wait that a Retry-After header asks for."""

import logging
import math
import time
from collections.abc import Callable
from email.utils import mktime_tz, parsedate_tz
from typing import TypeVar

import httpx
import stamina

from subspan.protocol.problems import UnreachableError

_Result = TypeVar("_Result")
# In seconds. A mistyped Retry-After must not stop a node indefinitely.
LONGEST_ASKED_WAIT = 3600

# Otherwise Python's last-resort handler prints a bare "stamina.retry_scheduled" for each retry.
logging.getLogger("stamina").addHandler(logging.NullHandler())


def retrying(
    call: Callable[[], _Result],
    seconds: float | None,
    *,
    longest_wait: float = 5,
    only: type[UnreachableError] = UnreachableError,
) -> _Result:
    """Repeat `call` while it raises `only`, for up to `seconds`. None sets no limit, and 0 calls it once."""

    def wait(error: BaseException) -> bool | float:
        if not isinstance(error, only):
            return False
        if not error.retry_after:
            return True
        asked = float(min(error.retry_after, LONGEST_ASKED_WAIT))
        return asked if seconds is None or asked <= seconds else False

    if seconds == 0:
        return call()
    for attempt in stamina.retry_context(
        wait, attempts=None, timeout=seconds, wait_max=longest_wait, wait_jitter=0.5
    ):
        with attempt:
            result = call()
    return result


def retry_after(response: httpx.Response) -> int | None:
    """Read how many seconds a response asks to wait. RFC 9110 allows a number or a date."""
    text = response.headers.get("Retry-After", "").strip()
    try:
        if text.isdecimal():
            return int(text)
        # Use the server's clock if it states one, since this machine's may be wrong.
        then, now = parsedate_tz(text), parsedate_tz(response.headers.get("Date"))
        return then and max(0, math.ceil(mktime_tz(then) - (mktime_tz(now) if now else time.time())))
    except (ValueError, OverflowError):
        return None
