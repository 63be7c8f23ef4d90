"""The bulk of a large body, from the socket straight into its buffer.

By way of ASGI each byte is copied five times with the GIL held, and each chunk wakes a task.
"""

import asyncio
import time
from collections.abc import Callable
from typing import cast

_READ_BYTES = 2**19
"""In one turn of the loop, which would otherwise read on while other requests wait."""


class Inlet(asyncio.BufferedProtocol):
    """Stands in for a connection's protocol until `room` is full."""

    def __init__(
        self, transport: asyncio.Transport, room: memoryview, taken: Callable[[memoryview], None]
    ) -> None:
        self._transport, self._room, self._taken = transport, room, taken
        self._owner = cast("asyncio.Protocol", transport.get_protocol())
        self._heard = time.monotonic()
        self._over = asyncio.Event()

    async def fill(self, patience: float) -> None:
        """Ends early if the connection does. Raises `TimeoutError` after so long a silence."""
        self._hand_to(self)
        try:
            while not self._over.is_set():
                try:
                    async with asyncio.timeout(self._heard + patience - time.monotonic()):
                        await self._over.wait()
                except TimeoutError:
                    if time.monotonic() >= self._heard + patience:
                        raise
        finally:
            self._leave()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._room[:_READ_BYTES]

    def buffer_updated(self, nbytes: int) -> None:
        self._taken(self._room[:nbytes])
        self._room, self._heard = self._room[nbytes:], time.monotonic()
        if not self._room:
            self._leave()
        elif nbytes == _READ_BYTES:
            self._transport.pause_reading()
            asyncio.get_running_loop().call_soon(self._resume)

    def _resume(self) -> None:
        if not self._over.is_set():
            self._transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._over.set()
        self._owner.connection_lost(exc)

    def pause_writing(self) -> None:
        self._owner.pause_writing()

    def resume_writing(self) -> None:
        self._owner.resume_writing()

    def _leave(self) -> None:
        if not self._over.is_set():
            self._over.set()
            self._hand_to(self._owner)

    def _hand_to(self, protocol: asyncio.BaseProtocol) -> None:
        """uvloop chooses its way of reading only when it starts to read."""
        self._transport.pause_reading()
        self._transport.set_protocol(protocol)
        self._transport.resume_reading()
