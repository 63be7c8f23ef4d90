"""Give each request an id, safe headers, a log line and its metrics."""

import logging
import random
import re
import time

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tdserve.api import logs, metrics
from tdserve.api.context import Worker

_USABLE_ID = re.compile(r"[\w.:=-]{1,128}", re.ASCII)
_PROBES = ("/healthz", "/readyz", "/metrics")
# Another site may not embed a reply, and a browser may not guess that labels are a page.
_HEADERS = [
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
]

log = logging.getLogger("tdserve.requests")


class Observer:
    """Plain ASGI: Starlette's middleware class would cost more than a small request does."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        given = Headers(scope=scope).get("x-request-id", "")
        request_id = given if _USABLE_ID.fullmatch(given) else random.randbytes(8).hex()
        logs.request_id.set(request_id)
        started, status = time.perf_counter(), 500

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                own = (b"x-request-id", request_id.encode())
                message["headers"] = [*message.get("headers", ()), *_HEADERS, own]
            await send(message)

        try:
            await self._app(scope, receive, send_with_headers)
        finally:
            _record(scope, status, time.perf_counter() - started)


def _record(scope: Scope, status: int, seconds: float) -> None:
    method, path = scope["method"], scope["path"]
    worker: Worker = scope["state"]["worker"]
    metrics.record_request(method, getattr(scope.get("route"), "path", "other"), status, seconds)
    metrics.RESIDENT_SESSIONS.set(worker.sessions.resident_sessions)
    metrics.RESIDENT_BYTES.set(worker.sessions.resident_bytes)
    metrics.INFLIGHT_BYTES.set(worker.intake.held_bytes)
    level = logging.DEBUG if path in _PROBES and status < 400 else logging.INFO
    if log.isEnabledFor(level):
        # Made by hand, since `log.log` would walk the stack for a line number that nobody reads.
        record = logging.LogRecord(log.name, level, "", 0, "request", None, None)
        record.fields = {
            "method": method,
            "path": path,
            "status": status,
            "ms": round(seconds * 1000, 2),
        }
        log.handle(record)
