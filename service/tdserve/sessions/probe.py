"""Whether the database can take a write, found out beside all other work and within a time."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from tdserve.errors import StorageUnavailable
from tdserve.storage import Database

_SECONDS = 3


class Probe:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="probe")
        self._check: asyncio.Future[None] | None = None

    async def __call__(self) -> None:
        """Callers share the check that is under way, so none pile up behind one that hangs."""
        if self._check is None or self._check.done():
            self._check = asyncio.wrap_future(self._thread.submit(self._database.check_writable))
            self._check.add_done_callback(asyncio.Future.exception)  # Its callers may have gone.
        done, _ = await asyncio.wait([self._check], timeout=_SECONDS)
        if not done:
            raise StorageUnavailable(f"The database has not answered for {_SECONDS} s.")
        done.pop().result()

    def close(self) -> None:
        self._thread.shutdown(wait=False)
