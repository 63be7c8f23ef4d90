"""One queue for each session, so that its work runs in order and off the event loop."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

from tdserve.sessions.ingestion import Write, ingest
from tdserve.sessions.journal import Journal

Job = Write | Callable[[Journal], Any]

# Writes that wait in a row share one commit, up to these sizes.
_GROUP_BYTES = 2**20
_GROUP_WRITES = 256
_TURNS = 8


class _Letter(NamedTuple):
    job: Job
    reply: asyncio.Future[Any]


class Mailbox:
    def __init__(
        self, journal: Journal, executor: Executor, after_job: Callable[["Mailbox"], None]
    ) -> None:
        self.journal = journal
        self._executor = executor
        self._after_job = after_job
        self._letters: deque[_Letter] = deque()
        self._worker: asyncio.Task[None] | None = None

    @property
    def idle(self) -> bool:
        return self._worker is None

    def post(self, job: Job) -> asyncio.Future[Any]:
        """Queue a job. It runs to its end even if the caller stops waiting."""
        loop = asyncio.get_running_loop()
        letter = _Letter(job, loop.create_future())
        self._letters.append(letter)
        self._worker = self._worker or loop.create_task(self._work())
        return letter.reply

    async def _work(self) -> None:
        while self._worker:
            await self._answer(letters := self._take())
            if len(letters) > 1:
                await self._let_writers_return(len(letters) + len(self._letters))
            if not self._letters:
                self._worker = None
            self._after_job(self)

    async def _let_writers_return(self, writers: int) -> None:
        """Give those just answered a few turns of the loop in which to join the next commit.

        Otherwise busy writers settle into two halves that take turns, at twice the commits.
        """
        for _ in range(_TURNS):
            if len(self._letters) >= min(writers, _GROUP_WRITES):
                return
            await asyncio.sleep(0)

    def _take(self) -> list[_Letter]:
        """The next job, or the next run of small writes of one kind."""
        taken: list[_Letter] = []
        size, kinds = 0, set()
        while self._letters and isinstance(job := self._letters[0].job, Write):
            size += len(job.body)
            kinds.add(job.events)
            if size > _GROUP_BYTES or len(taken) == _GROUP_WRITES or len(kinds) > 1:
                break
            taken.append(self._letters.popleft())
        return taken or [self._letters.popleft()]

    async def _answer(self, letters: list[_Letter]) -> None:
        jobs, loop = [letter.job for letter in letters], asyncio.get_running_loop()
        try:
            outcomes = await loop.run_in_executor(self._executor, self._run, jobs)
        except Exception as error:
            outcomes = [error] * len(letters)
        for (_, reply), outcome in zip(letters, outcomes, strict=True):
            if reply.cancelled():
                continue
            if isinstance(outcome, Exception):
                reply.set_exception(outcome)
            else:
                reply.set_result(outcome)

    def _run(self, jobs: list[Any]) -> Sequence[Any]:
        if isinstance(jobs[0], Write):
            return ingest(self.journal, jobs)
        return [jobs[0](self.journal)]
