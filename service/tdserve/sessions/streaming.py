"""Apply NDJSON as it arrives. The next piece is not read until this one is durable."""

import asyncio
from collections.abc import AsyncIterator, Callable

from tdserve.errors import Problem, ShuttingDown, StorageUnavailable, out_of_memory
from tdserve.formats.registry import NDJSON
from tdserve.sessions.ingestion import Write
from tdserve.sessions.registry import Registry
from tdserve.sessions.replies import StreamReceipt

_MOST_NOTES = 20
_IN_DOUBT = (
    "The last commit may have succeeded, so `accepted` is the least that was applied. "
    "Check the session's `transitions` before you resume."
)


class Stream:
    def __init__(self, registry: Registry, name: str, on_applied: Callable[[int], None]) -> None:
        self._registry = registry
        self._name = name
        self._on_applied = on_applied
        self._accepted = 0
        self._transitions = 0
        self._notes: dict[str, None] = {}

    async def consume(self, pieces: AsyncIterator[bytes]) -> StreamReceipt:
        """Each piece is some whole lines."""
        try:
            # An unknown or damaged session is refused before the first row arrives.
            self._transitions = await self._registry.run(
                self._name, lambda journal: journal.current()[0].transitions
            )
            async for lines in pieces:
                await self._apply(lines)
        except asyncio.CancelledError:  # Only the end of the time to stop does this.
            raise self._own(
                ShuttingDown(f"The server ran out of time to stop. {_IN_DOUBT}")
            ) from None
        except MemoryError:
            raise self._own(out_of_memory()) from None
        except StorageUnavailable:
            raise self._own(
                StorageUnavailable(f"The database is unavailable. {_IN_DOUBT}")
            ) from None
        except Problem as problem:
            raise self._own(problem) from None
        return StreamReceipt(
            accepted=self._accepted, transitions=self._transitions, notes=list(self._notes)
        )

    def _own(self, problem: Problem) -> Problem:
        """Waiting writes can share one refusal, and these fields are this stream's alone."""
        row = None if problem.row is None else self._accepted
        own = type(problem)(problem.detail, row=row, column=problem.column)
        own.accepted = self._accepted
        return own

    async def _apply(self, lines: bytes) -> None:
        """Apply every row before the first bad one, wherever the network happened to cut."""
        try:
            receipt = await self._registry.ingest(self._name, Write(lines, NDJSON))
        except Problem as problem:
            rows = [line for line in lines.splitlines(keepends=True) if line.strip()]
            if len(rows) <= 1 or problem.status not in (400, 413, 422):
                raise
            cut = min(max(problem.row or len(rows) // 2, 1), len(rows) - 1)
            for part in (rows[:cut], rows[cut : cut + 1], rows[cut + 1 :]):
                if part:
                    await self._apply(b"".join(part))
        else:
            self._on_applied(receipt.accepted)
            self._accepted += receipt.accepted
            self._transitions = receipt.transitions
            self._notes |= dict.fromkeys(receipt.notes[: _MOST_NOTES - len(self._notes)])
