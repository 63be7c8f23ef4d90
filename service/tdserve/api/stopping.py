"""What ends a worker, and how long it then has."""

import asyncio
import logging
import multiprocessing
import signal
import threading
import time
from types import FrameType

from tdserve.api.context import Worker

# For the replies of the requests that were cut short to leave.
_PARTING_SECONDS = 0.1

log = logging.getLogger(__name__)


class Stop:
    """Uvicorn waits for requests in flight before it tells the app, and a stream never ends."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._since: float | None = None
        if threading.current_thread() is threading.main_thread():
            numbers = signal.SIGINT, signal.SIGTERM
            self._handlers = {int(n): signal.signal(n, self._on_signal) for n in numbers}
        _stop_with_parent()

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self._worker.intake.stopping = True
        self._since = self._since or time.monotonic()
        if callable(handler := self._handlers[number]):
            handler(number, frame)

    async def finish(self) -> None:
        """Write checkpoints in what time is left. To be cut short loses nothing acknowledged."""
        spent = time.monotonic() - self._since if self._since else 0
        left = self._worker.settings.shutdown_timeout_seconds - spent
        try:
            async with asyncio.timeout(left):
                await self._worker.sessions.close()
        except TimeoutError:
            log.warning("Out of time to stop. Nothing is lost: the logs will be replayed.")
        if left <= 0:
            await asyncio.sleep(_PARTING_SECONDS)


def _stop_with_parent() -> None:
    """A worker whose supervisor was killed would otherwise keep the port for ever."""
    if parent := multiprocessing.parent_process():
        loop = asyncio.get_running_loop()

        def stop() -> None:
            loop.remove_reader(parent.sentinel)
            signal.raise_signal(signal.SIGTERM)

        loop.add_reader(parent.sentinel, stop)
