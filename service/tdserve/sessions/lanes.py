"""The threads and the memory that reads may take. Writes and probes have threads of their own.

Work is weighed by the memory that it needs, and each weight has its lane. So a solve of a minute
holds up neither a read of a millisecond nor one of a second.
"""

import asyncio
import math
import os
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from typing import TypeVar

from tdserve.errors import Busy
from tdserve.limits import MIB, in_units

T = TypeVar("T")

LIGHT, MEDIUM = 2 * MIB, 128 * MIB

_THREADS = min(max((os.cpu_count() or 1) // 2, 2), 8)
_POLL_SECONDS = 0.02
_PATIENCE_SECONDS = 10
"""For clients to take the replies that fill the budget."""


class Reply:
    """A body that is ready to be sent, perhaps to many."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self.pieces = list(pieces)
        self.size = sum(map(len, self.pieces))


class Lane:
    def __init__(self, ceiling: float) -> None:
        self.ceiling = ceiling
        self.working_bytes = 0
        self.slots, self.gate = asyncio.Semaphore(_THREADS), asyncio.Lock()
        self.threads = ThreadPoolExecutor(_THREADS, thread_name_prefix="read")

    def run(self, job: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.wrap_future(self.threads.submit(job))


class Lanes:
    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._lanes = [Lane(ceiling) for ceiling in (LIGHT, MEDIUM, math.inf)]
        self.light = self._lanes[0]
        self._senders: Counter[Reply] = Counter()

    @property
    def held_bytes(self) -> int:
        return self._unsent_bytes + sum(lane.working_bytes for lane in self._lanes)

    @property
    def _unsent_bytes(self) -> int:
        return sum(reply.size for reply in self._senders)

    @asynccontextmanager
    async def admitted(self, weight: int) -> AsyncIterator[Lane]:
        """Wait, in order of arrival, for a thread and for memory. An idle lane takes any weight."""
        lane = next(lane for lane in self._lanes if weight <= lane.ceiling)
        if lane is self.light:
            yield lane
            return
        deadline = time.monotonic() + _PATIENCE_SECONDS
        async with lane.slots:
            async with lane.gate:
                while not self._has_room(lane, weight, deadline):
                    await asyncio.sleep(_POLL_SECONDS)
            lane.working_bytes += weight
            try:
                yield lane
            finally:
                lane.working_bytes -= weight

    def _has_room(self, lane: Lane, weight: int, deadline: float) -> bool:
        if self._unsent_bytes <= self._budget:
            return not lane.working_bytes or self.held_bytes + weight <= self._budget
        if time.monotonic() < deadline:
            return False
        raise Busy(
            f"Replies that their clients have yet to take fill {in_units(self._budget)} "
            "(TDSERVE_MEMORY_BUDGET_BYTES). Retry shortly."
        )

    @contextmanager
    def sending(self, reply: Reply) -> Iterator[None]:
        """Count a reply against the budget: once, however many it goes to."""
        self._senders[reply] += 1
        try:
            yield
        finally:
            self._senders -= Counter([reply])

    def close(self) -> None:
        for lane in self._lanes:
            lane.threads.shutdown(wait=False, cancel_futures=True)
