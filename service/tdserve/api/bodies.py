"""Read request bodies within the limits: size, silence and bytes in flight."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager

import numpy as np
from starlette.requests import ClientDisconnect, Request

from tdserve.api.encodings import PIECE_BYTES, Decoder
from tdserve.api.framing import Framing, settle
from tdserve.errors import (
    BodyTimeout,
    Busy,
    MalformedBody,
    ShuttingDown,
    TooLarge,
)
from tdserve.formats import Body
from tdserve.limits import Limits, in_units

_ALIGNMENT = 64
# How often a silent stream looks to see whether the server is stopping.
_POLL_SECONDS = 0.25


class Intake:
    """All the bodies that one worker is reading or still holds."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self.held_bytes = 0
        self.stopping = False

    @asynccontextmanager
    async def whole(self, request: Request, limit: str = "max_body_bytes") -> AsyncIterator[Body]:
        """The decompressed body, which counts as in flight until the block ends."""
        declared = int(request.headers.get("content-length", 0))
        claim = _Claim(self, self._limits, limit)
        try:
            claim.extend_to(declared)
            try:
                body = await self._collect(request, declared, claim)
            except TimeoutError:
                raise BodyTimeout(
                    f"No part of the body came for {self._limits.body_timeout_seconds:g} s "
                    "(TDSERVE_BODY_TIMEOUT_SECONDS). Nothing was changed; send it again."
                ) from None
            yield body
        finally:
            claim.release()

    async def _collect(self, request: Request, declared: int, claim: "_Claim") -> Body:
        buffer, decoder = _Buffer(), Decoder(request)
        patience = self._limits.body_timeout_seconds
        receive_into = request.scope["state"].get("receive_into")  # Only our own server has it.
        received, more = 0, True
        while more:
            chunk, more = await _receive(request, patience)
            received += len(chunk)
            claim.extend_to(received)
            for piece in decoder.feed(chunk, last=not more):
                claim.extend_to(buffer.size + len(piece), "The body, decompressed,")
                buffer.add(piece, total=0 if decoder.inflating else declared)
                if decoder.inflating:
                    await asyncio.sleep(0)
            # The last byte comes the usual way, along with any sign that the length was wrong.
            bulk = declared - received - 1
            if receive_into and more and chunk and bulk > PIECE_BYTES and not decoder.inflating:
                await receive_into(buffer.reserve(bulk), patience)
                received += bulk
        _check_length(request, received)
        return buffer.body()

    async def lines(self, request: Request) -> AsyncGenerator[bytes, None]:
        """An endless body, in runs of whole lines as they arrive."""
        longest, unfinished = self._limits.max_body_bytes, bytearray()
        claim = _Claim(self, self._limits, "max_body_bytes")
        try:
            async for piece in self._pieces(request):
                end = piece.rfind(b"\n") + 1
                if len(unfinished) + (piece.index(b"\n") if end else len(piece)) > longest:
                    raise TooLarge(
                        f"A line is longer than {in_units(longest)} (TDSERVE_MAX_BODY_BYTES). "
                        "End each transition with a newline."
                    )
                if end:
                    lines, unfinished = b"".join((unfinished, piece[:end])), bytearray()
                    if not lines.isspace():
                        yield lines
                    claim.release()
                unfinished += piece[end:]
                # Only a very long line counts as in flight, so others' bodies never end a stream.
                if len(unfinished) > PIECE_BYTES:
                    claim.extend_to(len(unfinished))
            if unfinished.strip():
                yield bytes(unfinished)
        finally:
            claim.release()

    async def _pieces(self, request: Request) -> AsyncIterator[bytes]:
        decoder, received, more = Decoder(request), 0, True
        while more:
            if self.stopping:
                raise ShuttingDown("The server is stopping. Resume after the `accepted` rows.")
            try:
                chunk, more = await _receive(request, _POLL_SECONDS)
            except TimeoutError:
                continue
            received += len(chunk)
            for piece in decoder.feed(chunk, last=not more):
                yield piece
        _check_length(request, received)


async def _receive(request: Request, seconds: float) -> tuple[bytes, bool]:
    async with asyncio.timeout(seconds):
        message = await request.receive()
    if message["type"] == "http.disconnect":
        raise ClientDisconnect
    more = message.get("more_body", False)
    if not more and settle(request.scope, Framing.WHOLE) is Framing.BROKEN:
        raise MalformedBody(
            "The body runs on past its Content-Length, or one of its chunks is broken. Count a "
            "length in bytes, not characters, and send the body again."
        )
    return message.get("body", b""), more


def _check_length(request: Request, received: int) -> None:
    """Our own server never passes on a part for the whole, but the app may run under another."""
    if received != (declared := int(request.headers.get("content-length", received))):
        raise MalformedBody(
            f"The body has {received:,} bytes, and its Content-Length says {declared:,}. "
            "Look for a proxy or a server on the way that drops it."
        )


class _Claim:
    """One body's share of the bytes in flight."""

    def __init__(self, intake: Intake, limits: Limits, limit: str) -> None:
        self._intake, self._limits, self._limit = intake, limits, limit
        self._size = 0

    def extend_to(self, size: int, what: str = "The body") -> None:
        if size <= self._size:
            return
        if size > (most := getattr(self._limits, self._limit)):
            raise TooLarge(
                f"{what} is larger than {in_units(most)} "
                f"(TDSERVE_{self._limit.upper()}). Send less at a time, or raise that limit."
            )
        others = self._intake.held_bytes - self._size
        if others and others + size > self._limits.max_inflight_bytes:
            raise Busy(
                f"Bodies in flight would pass {in_units(self._limits.max_inflight_bytes)} "
                "(TDSERVE_MAX_INFLIGHT_BYTES). Nothing was changed; retry shortly."
            )
        self._intake.held_bytes, self._size = others + size, size

    def release(self) -> None:
        self._intake.held_bytes -= self._size
        self._size = 0


class _Buffer:
    """Collects a body with one copy at most, aligned so that Arrow columns can be used in place."""

    def __init__(self) -> None:
        self._data: Body = b""
        self.size = 0

    def add(self, piece: bytes, total: int) -> None:
        """`total` is the whole body's size, or 0 where that is unknown."""
        if not self.size:
            if len(piece) == total:
                self._data, self.size = piece, total
                return
            self._data = _aligned(total) if total else bytearray()
        assert not isinstance(self._data, bytes)
        self._data[self.size : self.size + len(piece)] = piece
        self.size += len(piece)

    def reserve(self, size: int) -> memoryview:
        """The next bytes of a body whose size is known, for the caller to fill."""
        self.size += size
        return memoryview(self._data)[self.size - size : self.size]

    def body(self) -> Body:
        return self._data


def _aligned(size: int) -> memoryview:
    # Unlike a bytearray, this touches no page until the page is filled.
    block = np.empty(size + _ALIGNMENT, np.uint8)
    start = -block.ctypes.data % _ALIGNMENT
    return block[start : start + size].data
