"""Uvicorn's HTTP/1.1, mended where it would lose part of a body, or wait for a client for ever.

It also has shortcuts for the two ends of a write: a large body coming in, and a small reply.
"""

import asyncio
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from tdserve.api.framing import Framing, settle
from tdserve.api.inlet import Inlet
from tdserve.arrays import runs

_PIECE_BYTES = 2**16
"""The parser copies what it is shown, and a small copy stays in the cache."""


class _Corked:
    """A transport for one reply, whose head leaves with its body: each write wakes the client."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head: bytes | None = None
        self._has_held = False
        self.is_closing, self.close = transport.is_closing, transport.close

    def write(self, data: bytes) -> None:
        if not self._has_held and data.startswith(b"HTTP/1.1 200"):
            self._head, self._has_held = data, True
        else:
            head, self._head = self._head, None
            self._transport.write(head + data if head else data)


class Protocol(HttpToolsProtocol):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Uvicorn's parser ignores what follows the body of a request that closes its connection.
        self.parser = httptools.HttpRequestParser(self)
        self._broken = False
        self._stalled: asyncio.TimerHandle | None = None
        self._skipping = False
        self.app_state = self.app_state | {"receive_into": self._receive_into}

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while data and not self._broken:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as offer:
                if self.parser.get_method() == b"CONNECT":  # It is an offer whatever its headers.
                    self._refuse()
                else:
                    data = self._declined() + data[offer.args[0] :]
                    self.parser = httptools.HttpRequestParser(self)
            except httptools.HttpParserError:
                self._refuse()

    def _start_asgi_task(self, cycle: Any, app: Any) -> None:
        if cycle.scope["method"] == "POST":  # A reply to HEAD has no body to wait for.
            cycle.transport = _Corked(self.transport)
        super()._start_asgi_task(cycle, app)

    def on_body(self, body: bytes) -> None:
        if not self._skipping:
            super().on_body(body)

    async def _receive_into(self, room: memoryview, patience: float) -> None:
        """For a reader that has taken all that came so far, and expects more than `room` holds."""
        if not self.transport.is_closing():
            self.flow.resume_reading()
            await Inlet(self.transport, room, self._skip).fill(patience)

    def _skip(self, data: memoryview) -> None:
        """The parser counts a body's bytes, so it must see those that went around it too."""
        self._skipping = True
        for run in runs(len(data), _PIECE_BYTES):
            self.parser.feed_data(data[run])
        self._skipping = False

    def pause_writing(self) -> None:
        """Drop a client that takes nothing. To close would wait for it to take what is buffered."""
        super().pause_writing()
        patience = self.app_state["worker"].settings.body_timeout_seconds
        self._stalled = self.loop.call_later(patience, self.transport.abort)

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._stalled:
            self._stalled.cancel()

    def _should_upgrade(self) -> bool:
        """Uvicorn then holds the request back. Left to itself, it would run it with no body."""
        return True

    def _declined(self) -> bytes:
        """The head of a request that offers another protocol, to be parsed again without the offer.

        The parser takes all that follows such a head to be of that protocol. Java's `HttpClient`
        and `curl --http2` offer h2c with every request, and expect a server to be free to decline.
        """
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        fields = [b"%s: %s\r\n" % field for field in self.headers if field[0] != b"upgrade"]
        return b"".join([b"%s %s HTTP/%s\r\n" % (method, self.url, version), *fields, b"\r\n"])

    def _refuse(self) -> None:
        """What is no request may be the rest of a body whose length was miscounted."""
        cycle, self._broken = self.cycle, True
        if cycle is None or cycle.response_complete:
            self.send_400_response("Invalid HTTP request received.")
        elif self.pipeline or settle(cycle.scope, Framing.BROKEN) is Framing.WHOLE:
            self.transport.close()  # A write may be under way, so neither a 200 nor a 400 is true.
        else:
            cycle.keep_alive = cycle.more_body = False
            cycle.message_event.set()
