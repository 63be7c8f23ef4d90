"""Count sessions by warning, though nobody reads their diagnostics.

Only a request for the counts starts any work. A session that has changed is examined in a copy of
its own, loaded from the database and then dropped: no write queues behind it, and the sessions in
memory stay as they were. Light and heavy ones have a line and an allowance each, so that one long
solve does not leave all the others unwatched.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

from tdserve.errors import Problem, StorageUnavailable
from tdserve.learning import Depth
from tdserve.sessions.allowance import Allowance
from tdserve.sessions.journal import Journal
from tdserve.sessions.lanes import LIGHT, Lanes
from tdserve.sessions.session import Session
from tdserve.storage import Counts, Finding, Findings, Head

T = TypeVar("T")

_SHARE, _MOST_SECONDS = 0.1, 3
_SLICE_SECONDS = 0.2
"""How long a request waits for light sessions, if there are many."""
_GRACE_SECONDS = 0.5
"""How long it waits for heavy ones that it has started on. Most are only just heavy."""
_PATIENCE_SECONDS = 2
"""How long it waits in all, if the database is slow."""
_LISTED = 2000
"""More than a full allowance can examine."""
_LOAD_COPIES = 3  # The parts, their join, and the arrays.

log = logging.getLogger(__name__)


class Offload(Protocol):
    def __call__(self, job: Callable[[], T], /) -> Awaitable[T]: ...


class _Copy(NamedTuple):
    name: str
    session: Session
    head: Head

    @property
    def solve_bytes(self) -> int:
        return self.session.learner.bytes_to_reach(Depth.REPORT)

    def examine(self) -> Finding:
        warnings = self.session.analysis().diagnostics().warnings
        return Finding(self.name, self.head, sorted({warning.code for warning in warnings}))


class Examiner:
    def __init__(
        self, findings: Findings, journal: Callable[[str], Journal], offload: Offload, lanes: Lanes
    ) -> None:
        """`journal` makes a new one for a name, and `offload` runs a job that uses the database."""
        self._findings, self._journal = findings, journal
        self._offload, self._lanes = offload, lanes
        self._counts: Counts | None = None
        self._request: asyncio.Future[None] | None = None
        self._heavy: dict[str, None] = {}  # In order of arrival.
        self._light_allowance = Allowance(_SHARE, _MOST_SECONDS)
        self._heavy_allowance = Allowance(_SHARE, _MOST_SECONDS)
        self._light_line: asyncio.Task[None] | None = None
        self._heavy_line: asyncio.Task[None] | None = None

    async def counts(self) -> Counts | None:
        """After a short look at what has changed. Without the database, the last that were read."""
        self._request = self._request or asyncio.get_running_loop().create_future()
        if not self._light_line or self._light_line.done():
            self._light_line = asyncio.create_task(self._serve())
        await asyncio.wait([self._request], timeout=_PATIENCE_SECONDS)
        return self._counts

    def close(self) -> None:
        for line in filter(None, (self._light_line, self._heavy_line)):
            line.cancel()

    async def _serve(self) -> None:
        """Answer after one slice of the work, and go on with the rest until asked again."""
        while request := self._request:
            self._request, names = None, deque[str]()
            with _surviving():
                await self._recount()
                most = _LISTED + len(self._heavy)  # Or a heavy backlog would fill the list.
                names += await self._lightly(partial(self._findings.due, most))
                if names:
                    await self._examine_slice(names)
                    if line := self._start_heavy_line():
                        await asyncio.wait([line], timeout=_GRACE_SECONDS)
                    await self._recount()
                request.set_result(None)
                while names and not self._request and self._light_allowance.seconds > 0:
                    await self._examine_slice(names)
                    self._start_heavy_line()
            if not request.done():
                request.set_result(None)

    async def _recount(self) -> None:
        self._counts = await self._offload(self._findings.counts)

    def _lightly(self, job: Callable[[], T]) -> Awaitable[T]:
        return self._offload(partial(self._light_allowance.spend, job))

    async def _examine_slice(self, names: deque[str]) -> None:
        heavy = await self._lightly(partial(self._examine_light, names))
        self._heavy |= dict.fromkeys(heavy)

    def _start_heavy_line(self) -> asyncio.Task[None] | None:
        if self._heavy_line and not self._heavy_line.done():
            return None
        self._heavy_line = asyncio.create_task(self._examine_heavy())
        return self._heavy_line

    def _examine_light(self, names: deque[str]) -> list[str]:
        """Take names for a slice of time, and at least one. Returns those that were too heavy."""
        deadline = time.monotonic() + min(_SLICE_SECONDS, self._light_allowance.seconds)
        found, heavy = list[Finding](), list[str]()
        while names and (time.monotonic() < deadline or not (found or heavy)):
            name = names.popleft()
            if name in self._heavy or (stored := self._findings.bytes_due(name)) is None:
                continue
            with _noting_failure(name, found):
                if stored <= LIGHT and (copy := self._load(name)).solve_bytes <= LIGHT:
                    found.append(copy.examine())
                else:
                    heavy.append(name)
        self._findings.record(found)
        return heavy

    async def _examine_heavy(self) -> None:
        """One at a time, so that the lanes always have a thread for readers."""
        with _surviving():
            while self._heavy and self._heavy_allowance.seconds > 0:
                name, found = next(iter(self._heavy)), list[Finding]()
                stored = await self._offload(partial(self._findings.bytes_due, name))
                if stored is not None:
                    with _noting_failure(name, found):
                        found.append(await self._examine_in_lane(name, stored))
                del self._heavy[name]
                await self._offload(partial(self._findings.record, found))

    async def _examine_in_lane(self, name: str, stored: int) -> Finding:
        spend = self._heavy_allowance.spend
        async with self._lanes.admitted(_LOAD_COPIES * stored):
            copy = await self._offload(lambda: spend(self._load, name))
        async with self._lanes.admitted(copy.session.nbytes + copy.solve_bytes) as lane:
            return await lane.run(lambda: spend(copy.examine))

    def _load(self, name: str) -> _Copy:
        return _Copy(name, *self._journal(name).current())


@contextmanager
def _noting_failure(name: str, found: list[Finding]) -> Iterator[None]:
    """A session that is damaged, or past a limit, must not stay at the head of the line."""
    try:
        yield
    except StorageUnavailable:
        raise
    except Exception as error:
        if not isinstance(error, Problem):
            log.exception("Session %s could not be examined.", name)
        found.append(Finding(name))


@contextmanager
def _surviving() -> Iterator[None]:
    """The next request tries again."""
    try:
        yield
    except StorageUnavailable:
        pass  # It has been logged.
    except Exception:
        log.exception("Sessions could not be counted.")
