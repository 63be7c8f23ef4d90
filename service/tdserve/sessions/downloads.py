"""Snapshot files, made in a lane, and once for all who want the same one at the same time."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from weakref import WeakValueDictionary

from tdserve.sessions.lanes import Lanes, Reply

_COPIES = 3
"""Of a file, while it is put together."""


class Downloads:
    def __init__(self, lanes: Lanes) -> None:
        self._lanes = lanes
        self._making: dict[Hashable, asyncio.Task[Reply]] = {}
        self._leaving: WeakValueDictionary[Hashable, Reply] = WeakValueDictionary()

    async def get(self, key: Hashable, size: int, fetch: Callable[[], Awaitable[bytes]]) -> Reply:
        """`key` stands for the file's contents."""
        if file := self._leaving.get(key):
            return file
        if key not in self._making:
            self._making[key] = asyncio.create_task(self._make(key, size, fetch))
        return await asyncio.shield(self._making[key])

    async def _make(self, key: Hashable, size: int, fetch: Callable[[], Awaitable[bytes]]) -> Reply:
        try:
            async with self._lanes.admitted(_COPIES * size):
                file = self._leaving[key] = Reply([await fetch()])
            return file
        finally:
            del self._making[key]
