"""The coordinator's logs and Prometheus metrics.

The log has one JSON object on each line of stderr, and never contains a token or data.
"""

import json
import logging
import traceback
from contextvars import ContextVar
from datetime import UTC, datetime

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

request_id: ContextVar[str] = ContextVar("request_id", default="")
logger = logging.getLogger("subspan.coordinator")
_SECONDS = (0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600)


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **({"request_id": request_id.get()} if request_id.get() else {}),
            **getattr(record, "fields", {}),
        }
        if record.exc_info and (error := record.exc_info[1]):
            # An exception's message may quote the request, so only its type and traceback are logged.
            line["error"] = type(error).__name__
            line["traceback"] = traceback.format_tb(error.__traceback__) + getattr(error, "__notes__", [])
        return json.dumps(line)


def log(event: str, level: int = logging.INFO, **fields: object) -> None:
    logger.log(level, event, extra={"fields": fields})


def start_logging(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, _number(level)), force=True)
    logger.setLevel(_number(level))


def _number(level: str) -> int:
    return logging.getLevelNamesMapping()[level.upper()]


class Metrics:
    """The metrics of one coordinator process. No label contains a name that a user chose."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter(
            "subspan_requests", "Requests answered.", ["method", "route", "status"], registry=registry
        )
        self.request_seconds = Histogram(
            "subspan_request_seconds", "Time to answer.", ["route"], buckets=_SECONDS, registry=registry
        )
        self.queue = Gauge("subspan_queue", "Completions that are running or waiting.", registry=registry)
        self.open_jobs = Gauge("subspan_open_jobs", "Jobs handed to the workers.", registry=registry)
        self.jobs = Counter(
            "subspan_jobs", "Jobs that the workers have ended.", ["kind", "outcome"], registry=registry
        )
