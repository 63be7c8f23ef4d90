"""Give each request an id, safe headers, a log line, its metrics and, come what may, a reply."""

import asyncio
import logging
import random
import re
import sys
import time
from contextlib import suppress

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tdserve.api import logs, metrics
from tdserve.api.context import Worker
from tdserve.api.problems import render
from tdserve.errors import ShuttingDown

_USABLE_ID = re.compile(r"[\w.:=-]{1,128}", re.ASCII)
_LINES_AT_ONCE = 8
_PROBES = ("/healthz", "/readyz", "/metrics")
# Another site may not embed a reply, and a browser may not guess that labels are a page.
_HEADERS = [
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
]

_CUT_SHORT = (
    "The server ran out of time to stop (TDSERVE_SHUTDOWN_TIMEOUT_SECONDS) before this request "
    "ended. A write may just have been committed, so retry it with the same Idempotency-Key."
)

log = logging.getLogger("tdserve.requests")


class Observer:
    """Plain ASGI: Starlette's middleware class would cost more than a small request does."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._lines: list[str] = []
        self._flush_is_due = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        given = Headers(scope=scope).get("x-request-id", "")
        request_id = given if _USABLE_ID.fullmatch(given) else random.randbytes(8).hex()
        logs.request_id.set(request_id)
        started, status = time.perf_counter(), 0
        method = scope["method"]
        if method == "HEAD":  # The server keeps its own scope, and so leaves the body out.
            scope = {**scope, "method": "GET"}

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                own = (b"x-request-id", request_id.encode())
                message["headers"] = [*message.get("headers", ()), *_HEADERS, own]
            await send(message)

        try:
            await self._app(scope, receive, send_with_headers)
        except asyncio.CancelledError:  # Only the end of the time to stop does this.
            if not status:
                await render(ShuttingDown(_CUT_SHORT))(scope, receive, send_with_headers)
        finally:
            self._record(scope, method, request_id, status or 500, time.perf_counter() - started)

    def _record(
        self, scope: Scope, method: str, request_id: str, status: int, seconds: float
    ) -> None:
        path = scope["path"]
        route = getattr(scope.get("route"), "path", "other")
        metrics.record_request(method, route, status, seconds)
        is_routine = path in _PROBES and status < 400
        if log.isEnabledFor(logging.DEBUG if is_routine else logging.INFO):
            fields = {
                "method": method,
                "path": path,
                "status": status,
                "ms": round(seconds * 1000, 2),
            }
            self._lines.append(
                logs.line("debug" if is_routine else "info", "request", request_id, fields)
            )
        if not self._flush_is_due:
            self._flush_is_due = True
            asyncio.get_running_loop().call_soon(self._flush, scope["state"]["worker"])

    def _flush(self, worker: Worker) -> None:
        """Once for all the replies of one turn of the loop: a commit answers dozens at a time."""
        lines, self._lines, self._flush_is_due = self._lines, [], False
        metrics.RESIDENT_SESSIONS.set(worker.sessions.resident_sessions)
        metrics.RESIDENT_BYTES.set(worker.sessions.resident_bytes)
        metrics.READ_BYTES.set(worker.sessions.lanes.held_bytes)
        metrics.INFLIGHT_BYTES.set(worker.intake.held_bytes)
        # Whole lines, few enough to reach a pipe in one piece beside other workers' lines.
        with suppress(OSError):
            for start in range(0, len(lines), _LINES_AT_ONCE):
                sys.stderr.write("\n".join([*lines[start : start + _LINES_AT_ONCE], ""]))
