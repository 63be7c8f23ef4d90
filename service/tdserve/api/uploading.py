"""An upload's turn: its body to disk, a process to push it, and a watch on the client meanwhile."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from tempfile import TemporaryFile
from typing import IO

from starlette.requests import ClientDisconnect, Request

from tdserve.api.bodies import Intake
from tdserve.api.push_query import PushQuery, refuse_repeats
from tdserve.errors import Busy, InternalError, Problem, ShuttingDown, TooLarge
from tdserve.formats import Body
from tdserve.limits import Limits
from tdserve.uploads.order import Order, Verdict, too_large
from tdserve.uploads.process import carry_out
from tdserve.uploads.report import PushReport

AT_ONCE = 2
_WAIT_SECONDS = 10
_POLL_SECONDS = 0.1
_PROBLEMS = {kind.code: kind for kind in Problem.__subclasses__()}


class Uploads:
    def __init__(self, limits: Limits, intake: Intake) -> None:
        self.limits = Limits.model_validate({f: getattr(limits, f) for f in Limits.model_fields})
        """Without the other settings, which hold secrets."""
        self._intake, self._turns = intake, asyncio.Semaphore(AT_ONCE)

    async def push(
        self, request: Request, name: str, query: PushQuery, *, dry_run: bool
    ) -> PushReport:
        refuse_repeats(request.query_params)
        host, port = request.scope["server"]
        order = Order(
            url=f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}",
            key=request.headers.get("authorization", "").partition(" ")[2],
            session=name,
            filename=query.filename,
            flags=query.model_dump() | {"settings": query.set, "dry_run": dry_run},
            limits=self.limits,
        )
        async with self._turn():
            with await self._received(request) as file:
                verdict = await self._watched(request, order, file, is_wanted_anyway=not dry_run)
        if not (refusal := verdict.refusal):
            return verdict.report
        if dry_run and verdict.report.head and refusal.status in (400, 409, 422):
            return verdict.report.model_copy(update={"refusal": refusal})
        raise _PROBLEMS.get(refusal.code, InternalError)(refusal.detail)

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(_WAIT_SECONDS):
                await self._turns.acquire()
        except TimeoutError:
            raise Busy(f"The server is reading {AT_ONCE} other files. Retry shortly.") from None
        try:
            yield
        finally:
            self._turns.release()

    async def _received(self, request: Request) -> IO[bytes]:
        """On disk it is no longer in flight, which leaves room for the batches made of it."""
        try:
            async with self._intake.whole(request) as body:
                return await asyncio.to_thread(_stored, body)
        except TooLarge as error:
            raise too_large(error.detail.partition(". ")[0]) from None

    async def _watched(
        self, request: Request, order: Order, file: IO[bytes], *, is_wanted_anyway: bool
    ) -> Verdict:
        """A push is finished though its client has gone, so that no file is left half in."""
        work = asyncio.create_task(carry_out(order, file))
        try:
            while not (await asyncio.wait([work], timeout=_POLL_SECONDS))[0]:
                if self._intake.stopping:
                    raise ShuttingDown("The server is stopping. Send the file again, to go on.")
                if not is_wanted_anyway and await request.is_disconnected():
                    raise ClientDisconnect
            return work.result()
        finally:
            work.cancel()
            await asyncio.wait([work])


def _stored(body: Body) -> IO[bytes]:
    try:
        file = TemporaryFile(buffering=0)  # noqa: SIM115
        with open(file.fileno(), "wb", closefd=False) as writer:
            writer.write(body)
    except OSError as error:
        raise too_large(f"The server's temporary folder (TMPDIR) fails: {error.strerror}") from None
    return file
