"""Trying again: waits that double, or as long as a server's Retry-After asks."""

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
# A mistyped Retry-After must not park a node for good.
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
    """The seconds that an answer asks to wait. RFC 9110 lets it give them as a number or as a date."""
    text = response.headers.get("Retry-After", "").strip()
    try:
        if text.isdecimal():
            return int(text)
        # The server's own clock, where it gives it, since this machine's may be wrong.
        then, now = parsedate_tz(text), parsedate_tz(response.headers.get("Date"))
        return then and max(0, math.ceil(mktime_tz(then) - (mktime_tz(now) if now else time.time())))
    except (ValueError, OverflowError):
        return None
