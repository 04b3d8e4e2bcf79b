"""The Prometheus metrics of one coordinator. No label holds a name that a user chose."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600)


class Metrics:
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
