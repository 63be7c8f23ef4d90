"""Upload the next request while the server works on this one.

The next goes out on a second connection, all but its tail. A server does nothing with part of a
body, so sending the tail only once this request has succeeded keeps them in order, whichever
replicas they reach. After a failure the unfinished upload is dropped, and the rest go one at a
time: the cause may be a server or a proxy with no room or patience for two.
"""

import asyncio
import contextvars
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Future
from contextlib import suppress

import httpx

from tdserve_client.calls import Call, chunks, without_tail

# Well into the data, so that the rest is no batch even to a proxy that passes it on as whole.
_TAIL_BYTES = 1024
# A smaller body goes out in less time than it takes to hand it to a thread.
_WORTHWHILE_BYTES = 256 * 1024


class Sender:
    """Sends the calls of one plan. It needs threads only for those that have a `following`."""

    def __init__(self) -> None:
        self._uploads: dict[Call, _Upload] = {}
        self._overlaps = True

    def send(self, http: httpx.Client, call: Call) -> httpx.Response:
        call.begun_early |= call in self._uploads
        looks_ahead = self._overlaps and _is_worthwhile(call)
        if call not in self._uploads and not (looks_ahead and self._begin(http, call)):
            return http.send(call.build(http))
        try:
            self._uploads[call].finish()
            if looks_ahead and (following := _following(call)):
                self._begin(http, following)
            response = self._uploads[call].response.result()
        except BaseException:
            self.stop()
            raise
        del self._uploads[call]
        if not response.is_success:
            self.stop()
        return response

    def stop(self) -> None:
        """Drop what is under way, and begin nothing early again."""
        self._overlaps = False
        while self._uploads:
            self._uploads.popitem()[1].drop()

    def _begin(self, http: httpx.Client, call: Call) -> bool:
        upload = self._uploads[call] = _Upload(http, call)
        try:
            upload.start()
        except RuntimeError:  # no thread is to be had, as while the interpreter exits
            del self._uploads[call]
        return call in self._uploads


class _Dropped(Exception):
    """Raised from within a body, which makes httpx close the connection."""


class _Upload(threading.Thread):
    """A daemon that nobody joins, so that an interrupt never waits for a silent server."""

    def __init__(self, http: httpx.Client, call: Call) -> None:
        super().__init__(name="tdserve-upload", daemon=True)
        self._http, self._call, self._caller = http, call, contextvars.copy_context()
        self._decided, self._sent = threading.Event(), threading.Event()
        self._dropped = False
        self.response: Future[httpx.Response] = Future()

    def finish(self) -> None:
        """Let the tail go, and wait until it has."""
        self._decided.set()
        self._sent.wait()

    def drop(self) -> None:
        self._dropped = True
        self._decided.set()

    def run(self) -> None:
        try:
            request = self._call.build(self._http, self._body())
            self.response.set_result(self._caller.run(self._http.send, request))
        except BaseException as error:
            self.response.set_exception(error)
        self._sent.set()

    def _body(self) -> Iterator[bytes]:
        head, tail = without_tail(self._call.parts, _TAIL_BYTES)
        for chunk in chunks(head):
            if self._dropped:
                raise _Dropped
            yield chunk
        self._decided.wait()
        # After a drop the caller may write over its arrays, so what was read since must not count.
        if self._dropped:
            raise _Dropped
        yield tail
        self._sent.set()


class AsyncSender:
    """`Sender`, with tasks in place of the threads."""

    def __init__(self) -> None:
        self._uploads: dict[Call, _AsyncUpload] = {}
        self._overlaps = True

    async def send(self, http: httpx.AsyncClient, call: Call) -> httpx.Response:
        call.begun_early |= call in self._uploads
        looks_ahead = self._overlaps and _is_worthwhile(call)
        if call not in self._uploads:
            if not looks_ahead:
                return await http.send(call.build(http))
            self._uploads[call] = _AsyncUpload(http, call)
        try:
            await self._uploads[call].finish()
            if looks_ahead and (following := _following(call)):
                self._uploads[following] = _AsyncUpload(http, following)
            response = await self._uploads[call].response
        except BaseException:
            await self.stop()
            raise
        del self._uploads[call]
        if not response.is_success:
            await self.stop()
        return response

    async def stop(self) -> None:
        self._overlaps = False
        tasks = [upload.drop() for upload in self._uploads.values()]
        self._uploads.clear()
        if tasks:
            await asyncio.gather(*tasks, return_exceptions=True)


class _AsyncUpload:
    def __init__(self, http: httpx.AsyncClient, call: Call) -> None:
        self._decided, self._sent = asyncio.Event(), asyncio.Event()
        self._dropped = False
        self.response = asyncio.create_task(self._run(http, call), name="tdserve-upload")
        self.response.add_done_callback(lambda _: self._sent.set())

    async def finish(self) -> None:
        self._decided.set()
        await self._sent.wait()

    def drop(self) -> asyncio.Task[httpx.Response]:
        self._dropped = True  # anyio can swallow a cancellation that meets one of its own
        self._decided.set()
        self.response.cancel()
        return self.response

    async def _run(self, http: httpx.AsyncClient, call: Call) -> httpx.Response:
        return await http.send(call.build(http, self._body(call)))

    async def _body(self, call: Call) -> AsyncIterator[bytes]:
        head, tail = without_tail(call.parts, _TAIL_BYTES)
        for chunk in chunks(head):
            yield chunk
        await self._decided.wait()
        if self._dropped:
            raise _Dropped
        yield tail
        self._sent.set()


def _is_worthwhile(call: Call) -> bool:
    return call.following is not None and call.size >= _WORTHWHILE_BYTES


def _following(call: Call) -> Call | None:
    with suppress(Exception):  # it is not this call's failure, and comes again in its turn
        return call.following() if call.following else None
    return None
