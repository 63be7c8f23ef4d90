"""Transitions and events added one at a time, and sent in order, in batches, in the background."""

import asyncio
import atexit
import logging
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any, Protocol, Self, Unpack

from tdserve_client.connection import Connection
from tdserve_client.errors import Closed
from tdserve_client.outbox import Outbox
from tdserve_client.policy import Asked, EventPolicy, StepPolicy, ignored, keywords
from tdserve_client.results import Receipt
from tdserve_client.rows import Route, Unsent
from tdserve_client.transport import Plan

# How long an asynchronous producer may keep the loop from a busy sender.
_TURN_SECONDS = 0.0005

_process_id = os.getpid()  # kept, since a system call would weigh on every `add`


def _note_fork() -> None:
    global _process_id
    _process_id = os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class _Session(Protocol):
    """What a stream needs of the session that made it."""

    name: str
    _client: Connection

    def _deliver(self, unsent: Unsent) -> Plan[Receipt]: ...
    def _asked(self) -> Plan[Asked | None]: ...
    def _warn(self, doubts: Sequence[str]) -> None: ...
    def _run(self, plan: Plan[Any]) -> Any: ...


def _note(session: _Session, outbox: Outbox, policy: Mapping[str, Any]) -> None:
    outbox.has_asked = True
    if outbox.asked:
        session._warn([ignored(name) for name in policy if outbox.asked.ignores(name)])


class Stream:
    """Made by `Session.stream`. Threads may share it.

    A failure ends the stream. The next `add`, `flush` or `close` raises it, and its `unsent` then
    holds every row not known to be applied, the one given to that `add` included.

    `add` and `add_event` take the keywords of `send` and `send_events` about a policy. They check
    those at once, and a row that they refuse is left out while the stream goes on.
    """

    def __init__(self, session: _Session, batch_size: int, interval: float, max_bytes: int) -> None:
        self._session = session
        self._outbox = Outbox(batch_size, interval, max_bytes)
        self._pid = os.getpid()
        self._lock = threading.RLock()  # quicker to take by itself than through its condition
        self._changed = threading.Condition(self._lock)
        self._sender = threading.Thread(target=self._send, name="tdserve-stream", daemon=True)
        self._sender.start()
        session._client._streams.add(self)
        atexit.register(self.close)

    @property
    def accepted(self) -> int:
        """How many of the rows added the server has confirmed."""
        return self._outbox.accepted

    def add(
        self,
        obs: Any,
        reward: Any,
        next_obs: Any = None,
        terminated: Any = False,
        truncated: Any = False,
        *,
        discount: float | None = None,
        episode: Any = None,
        **policy: Unpack[StepPolicy],
    ) -> None:
        """Copy one transition into the buffer. A truncated one bootstraps, and ends its episode."""
        row = (obs, reward, next_obs, terminated, truncated, discount, episode, None)
        self._put("transitions", row, policy)

    def add_event(
        self,
        obs: Any,
        reward: Any,
        terminated: Any = False,
        truncated: Any = False,
        *,
        episode: Any,
        time: Any = None,
        discount: float | None = None,
        **policy: Unpack[EventPolicy],
    ) -> None:
        """Copy one event into the buffer. The server pairs it with the next of its episode."""
        row = (obs, reward, None, terminated, truncated, discount, episode, time)
        self._put("events", row, policy)

    def _put(self, route: Route, row: tuple[Any, ...], policy: Mapping[str, Any]) -> None:
        if self._pid != _process_id:
            self._refuse_fork()
        with self._lock:
            if policy and (policy := keywords(route, policy)):
                if not self._outbox.has_asked:
                    self._outbox.asked = self._session._run(self._session._asked())
                _note(self._session, self._outbox, policy)
            if self._outbox.put(route, row, policy):
                self._changed.notify_all()
                self._changed.wait_for(self._outbox.has_room)
                self._outbox.raise_failure()

    def flush(self) -> None:
        """Wait until every row added so far is durable."""
        self._refuse_fork()
        with self._changed:
            count = self._outbox.hurry()
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._outbox.has_settled(count))
            self._outbox.raise_failure()

    def close(self) -> None:
        """Flush and stop. Raises a failure that no earlier call has raised."""
        if os.getpid() != self._pid:
            return
        with self._changed:
            self._outbox.closed = True
            self._outbox.hurry()
            self._changed.notify_all()
        self._sender.join()
        atexit.unregister(self.close)
        self._session._client._streams.discard(self)
        with self._changed:
            self._outbox.raise_failure(again=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _refuse_fork(self) -> None:
        if os.getpid() != self._pid:
            raise Closed("A stream's thread does not follow a fork. Open one in this process.")

    def _send(self) -> None:
        while rows := self._next_batch():
            failure = None
            try:
                self._session._run(self._session._deliver(rows))
            except BaseException as error:
                failure = error
            with self._changed:
                self._outbox.land(failure)
                self._changed.notify_all()

    def _next_batch(self) -> Unsent | None:
        with self._changed:
            while not self._outbox.is_finished():
                if (delay := self._outbox.due_in()) == 0:
                    return self._outbox.take()
                self._changed.wait(delay)
        return None


class AsyncStream:
    """`Stream` for asyncio, made by `AsyncSession.stream`. Its methods are awaited."""

    def __init__(self, session: _Session, batch_size: int, interval: float, max_bytes: int) -> None:
        self._session = session
        self._outbox = Outbox(batch_size, interval, max_bytes)
        self._work, self._landed = asyncio.Event(), asyncio.Event()
        self._asking = asyncio.Lock()
        self._next_turn = 0.0
        self._sender = asyncio.get_running_loop().create_task(self._send(), name="tdserve-stream")
        self._sender.add_done_callback(self._stopped)
        session._client._streams.add(self)

    @property
    def accepted(self) -> int:
        """How many of the rows added the server has confirmed."""
        return self._outbox.accepted

    async def add(
        self,
        obs: Any,
        reward: Any,
        next_obs: Any = None,
        terminated: Any = False,
        truncated: Any = False,
        *,
        discount: float | None = None,
        episode: Any = None,
        **policy: Unpack[StepPolicy],
    ) -> None:
        """Copy one transition into the buffer. A truncated one bootstraps, and ends its episode."""
        row = (obs, reward, next_obs, terminated, truncated, discount, episode, None)
        await self._put("transitions", row, policy)

    async def add_event(
        self,
        obs: Any,
        reward: Any,
        terminated: Any = False,
        truncated: Any = False,
        *,
        episode: Any,
        time: Any = None,
        discount: float | None = None,
        **policy: Unpack[EventPolicy],
    ) -> None:
        """Copy one event into the buffer. The server pairs it with the next of its episode."""
        row = (obs, reward, None, terminated, truncated, discount, episode, time)
        await self._put("events", row, policy)

    async def _put(self, route: Route, row: tuple[Any, ...], policy: Mapping[str, Any]) -> None:
        if policy and (policy := keywords(route, policy)):
            async with self._asking:  # which also keeps in order the rows of tasks that wait
                if not self._outbox.has_asked:
                    self._outbox.asked = await self._session._run(self._session._asked())
                _note(self._session, self._outbox, policy)
        if self._outbox.put(route, row, policy):
            self._work.set()
            await self._wait_for(self._outbox.has_room)
            self._outbox.raise_failure()
        if monotonic() >= self._next_turn and self._outbox.is_busy():
            await asyncio.sleep(0)  # a producer that awaits nothing else would starve the sender
            self._next_turn = monotonic() + _TURN_SECONDS
            self._outbox.raise_failure()

    async def flush(self) -> None:
        """Wait until every row added so far is durable."""
        count = self._outbox.hurry()
        self._work.set()
        await self._wait_for(lambda: self._outbox.has_settled(count))
        self._outbox.raise_failure()

    async def close(self) -> None:
        """Flush and stop. Raises a failure that no earlier call has raised.

        If this is cancelled the sender goes on, and `close` can be awaited again.
        """
        self._outbox.closed = True
        self._outbox.hurry()
        self._work.set()
        await asyncio.wait([self._sender])
        self._session._client._streams.discard(self)
        self._outbox.raise_failure(again=False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _wait_for(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._landed.clear()
            await self._landed.wait()

    async def _send(self) -> None:
        while not self._outbox.is_finished():
            if (delay := self._outbox.due_in()) == 0:
                await self._session._run(self._session._deliver(self._outbox.take()))
                self._outbox.land(None)
                self._landed.set()
            else:
                self._work.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(delay):
                        await self._work.wait()

    def _stopped(self, sender: asyncio.Task[None]) -> None:
        self._outbox.land(asyncio.CancelledError() if sender.cancelled() else sender.exception())
        self._landed.set()
        if sender.cancelled() and (left := self._outbox.added - self._outbox.accepted):
            # The loop is ending, so there may be no later call that could raise.
            logging.getLogger("tdserve_client").warning(
                "The stream to %s was not closed. Unsent rows: %d.", self._session.name, left
            )
