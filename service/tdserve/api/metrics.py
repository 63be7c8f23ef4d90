"""Prometheus metrics. Labels hold only methods, route patterns, statuses and warning codes."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import get_args

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    REGISTRY,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    generate_latest,
    multiprocess,
)
from prometheus_client.core import GaugeMetricFamily

from tdserve.learning.diagnostics.report import WarningCode
from tdserve.storage import Counts

MEDIA_TYPE = CONTENT_TYPE_LATEST
_METHODS = frozenset({"DELETE", "GET", "HEAD", "POST", "PUT"})

TRANSITIONS = Counter("tdserve_transitions", "Transitions applied and stored.")
DUPLICATES = Counter("tdserve_duplicate_batches", "Retried batches that changed nothing.")
RESIDENT_SESSIONS = Gauge(
    "tdserve_resident_sessions", "Sessions in memory.", multiprocess_mode="livesum"
)
RESIDENT_BYTES = Gauge(
    "tdserve_resident_session_bytes", "What those sessions hold.", multiprocess_mode="livesum"
)
INFLIGHT_BYTES = Gauge(
    "tdserve_inflight_bytes", "Request bodies held in memory.", multiprocess_mode="livesum"
)
READ_BYTES = Gauge(
    "tdserve_read_bytes", "Large reads under way, and their replies.", multiprocess_mode="livesum"
)
_REQUESTS = Counter("tdserve_requests", "Requests answered.", ["method", "route", "status"])
_SECONDS = Histogram(
    "tdserve_request_seconds",
    "The time from a request's headers to the end of its reply.",
    ["method", "route"],
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30),
)


def record_request(method: str, route: str, status: int, seconds: float) -> None:
    requests, durations = _series(method if method in _METHODS else "OTHER", route, status)
    requests.inc()
    durations.observe(seconds)


@cache
def _series(method: str, route: str, status: int) -> tuple[Counter, Histogram]:
    return _REQUESTS.labels(method, route, status), _SECONDS.labels(method, route)


def scrape(counts: Counts | None) -> bytes:
    return _of_workers() + (generate_latest(_Warnings(counts)) if counts else b"")


@dataclass
class _Warnings:
    """These count the whole database, so they are no worker's and must not be summed."""

    counts: Counts

    def collect(self) -> Iterator[GaugeMetricFamily]:
        warned = GaugeMetricFamily(
            "tdserve_session_warnings",
            "Sessions that had a warning when they were last examined.",
            labels=["code"],
        )
        for code in get_args(WarningCode):
            warned.add_metric([code], self.counts.warned[code])
        yield warned
        yield GaugeMetricFamily(
            "tdserve_unexamined_sessions",
            "Sessions whose warnings are not yet known.",
            self.counts.unexamined,
        )
        yield GaugeMetricFamily(
            "tdserve_outdated_sessions",
            "Sessions that have been written since they were examined.",
            self.counts.outdated,
        )


def _of_workers() -> bytes:
    """With several workers, each keeps its figures in a file of a shared folder."""
    folder = os.environ.get("PROMETHEUS_MULTIPROC_DIR")
    if folder is None:
        return generate_latest(REGISTRY)
    for file in Path(folder).glob("gauge_live*.db"):
        if not _is_running(pid := int(file.stem.rpartition("_")[2])):
            multiprocess.mark_process_dead(pid)  # type: ignore[no-untyped-call]
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry)


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    return True
