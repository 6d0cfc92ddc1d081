"""What /metrics tells Prometheus. No label holds text from a client."""

from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        ours: dict[str, Any] = {"namespace": "ered", "registry": self.registry}
        timed: dict[str, Any] = ours | {"buckets": _SECONDS}
        self.requests = Counter("requests", "HTTP requests answered.", ["route", "status"], **ours)
        self.restorations = Counter(
            "restorations", "Restorations done, failed or cancelled.", ["task", "outcome"], **ours
        )
        self.work_seconds = Histogram("work_seconds", "Time to restore a file.", ["task"], **timed)
        self.wait_seconds = Histogram("wait_seconds", "Time in the queue.", **timed)
        self.waiting = Gauge("waiting", "Restorations in the queue.", **ours)
        self.running = Gauge("running", "Restorations under way.", **ours)
        self.workers = Gauge("workers", "Workers that have loaded their model.", **ours)
        self.worker_starts = Counter("worker_starts", "Workers started or replaced.", **ours)
        self.kept_bytes = Gauge("kept_bytes", "Disk space of finished jobs.", **ours)
