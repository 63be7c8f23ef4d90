"""The sessions that one process serves, as seen from the event loop."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Concatenate, ParamSpec, TypeVar

from tdserve.errors import StorageUnavailable
from tdserve.limits import Limits
from tdserve.sessions.downloads import Downloads
from tdserve.sessions.examiner import Examiner
from tdserve.sessions.ingestion import Write
from tdserve.sessions.journal import Journal
from tdserve.sessions.lanes import Lanes
from tdserve.sessions.mailbox import Mailbox
from tdserve.sessions.probe import Probe
from tdserve.sessions.reads import Reads
from tdserve.sessions.replies import Receipt
from tdserve.storage import Database, Findings, Store
from tdserve.storage.backend import MAX_CONNECTIONS

P = ParamSpec("P")
T = TypeVar("T")

log = logging.getLogger(__name__)


class Registry:
    def __init__(self, location: str, limits: Limits, *, migrate: bool = True) -> None:
        self.limits = limits
        self._database = Database(location, migrate=migrate)
        self.store = Store(self._database, limits.max_idempotency_keys)
        # The probe and the vacuum have a connection each.
        self._executor = ThreadPoolExecutor(MAX_CONNECTIONS - 2, thread_name_prefix="session")
        self.probe = Probe(self._database)
        self.lanes = Lanes(limits.memory_budget_bytes)
        self.downloads = Downloads(self.lanes)
        self.reads = Reads(self.run, self.lanes)
        self.examiner = Examiner(Findings(self._database), self._journal, self.offload, self.lanes)
        self._mailboxes: dict[str, Mailbox] = {}
        self._sizes: OrderedDict[str, int] = OrderedDict()  # The longest idle first.
        self.resident_bytes = 0

    @property
    def resident_sessions(self) -> int:
        return len(self._sizes)

    def ingest(self, name: str, write: Write) -> Awaitable[Receipt]:
        return self._mailbox(name).post(write)

    def run(
        self,
        name: str,
        job: Callable[Concatenate[Journal, P], T],
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> Awaitable[T]:
        """Run a job on a session's journal, after the work that is queued for it."""
        return self._mailbox(name).post(lambda journal: job(journal, *args, **kwargs))

    def offload(self, job: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Awaitable[T]:
        """Run a job that needs the database and no session's memory, and so waits for none."""
        return asyncio.wrap_future(self._executor.submit(job, *args, **kwargs))

    async def close(self) -> None:
        """Finish what is queued, and leave checkpoints so that the next start replays nothing."""
        self.examiner.close()
        try:
            for name in list(self._mailboxes):
                await self.run(name, Journal.checkpoint)
        except StorageUnavailable:
            log.warning("Stopped without checkpoints. Nothing is lost: the logs will be replayed.")
        self._executor.shutdown(wait=False)
        self.lanes.close()
        self.probe.close()
        self._database.close()

    def _journal(self, name: str) -> Journal:
        return Journal(self.store, name, self.limits)

    def _mailbox(self, name: str) -> Mailbox:
        if name not in self._mailboxes:
            self._mailboxes[name] = Mailbox(self._journal(name), self._executor, self._account)
        return self._mailboxes[name]

    def _account(self, mailbox: Mailbox) -> None:
        name, size = mailbox.journal.name, mailbox.journal.nbytes
        self.resident_bytes += size - self._sizes.pop(name, 0)
        if size:
            self._sizes[name] = size
        elif mailbox.idle:
            del self._mailboxes[name]
        self._evict(sparing=name)

    def _evict(self, sparing: str) -> None:
        """Everything is in the database already, so to evict a session is to forget it."""
        excess, evicted = self.resident_bytes - self.limits.memory_budget_bytes, []
        for name, size in self._sizes.items():
            if excess <= 0:
                break
            if name != sparing and self._mailboxes[name].idle:
                evicted.append(name)
                excess -= size
        for name in evicted:
            self.resident_bytes -= self._sizes.pop(name)
            del self._mailboxes[name]
