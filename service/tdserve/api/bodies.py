"""Read request bodies within the limits: size, gzip, silence and bytes in flight."""

import asyncio
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

import numpy as np
from starlette.requests import ClientDisconnect, Request

from tdserve.errors import (
    BodyTimeout,
    Busy,
    MalformedBody,
    ShuttingDown,
    TooLarge,
    UnsupportedMediaType,
)
from tdserve.formats import Body
from tdserve.limits import Limits, in_units

_GZIP_MAGIC = b"\x1f\x8b"
_PIECE_BYTES = 2**18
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
            buffer, decoder = _Buffer(), _Decoder(request)
            received, more = 0, True
            while more:
                try:
                    chunk, more = await _receive(request, self._limits.body_timeout_seconds)
                except TimeoutError:
                    raise BodyTimeout(
                        f"No part of the body came for {self._limits.body_timeout_seconds:g} s "
                        "(TDSERVE_BODY_TIMEOUT_SECONDS). Nothing was changed; send it again."
                    ) from None
                received += len(chunk)
                claim.extend_to(received)
                for piece in decoder.feed(chunk, last=not more):
                    claim.extend_to(buffer.size + len(piece))
                    buffer.add(piece, total=0 if decoder.inflating else declared)
                    if decoder.inflating:
                        await asyncio.sleep(0)
            yield buffer.body()
        finally:
            claim.release()

    async def pieces(self, request: Request) -> AsyncIterator[bytes]:
        """An endless body, decompressed, as it arrives."""
        decoder, more = _Decoder(request), True
        while more:
            if self.stopping:
                raise ShuttingDown("The server is stopping. Resume after the `accepted` rows.")
            try:
                chunk, more = await _receive(request, _POLL_SECONDS)
            except TimeoutError:
                continue
            for piece in decoder.feed(chunk, last=not more):
                yield piece


async def _receive(request: Request, seconds: float) -> tuple[bytes, bool]:
    async with asyncio.timeout(seconds):
        message = await request.receive()
    if message["type"] == "http.disconnect":
        raise ClientDisconnect
    return message.get("body", b""), message.get("more_body", False)


class _Claim:
    """One body's share of the bytes in flight."""

    def __init__(self, intake: Intake, limits: Limits, limit: str) -> None:
        self._intake, self._limits, self._limit = intake, limits, limit
        self._size = 0

    def extend_to(self, size: int) -> None:
        if size <= self._size:
            return
        if size > (most := getattr(self._limits, self._limit)):
            raise TooLarge(
                f"The body, decompressed, is larger than {in_units(most)} "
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

    def body(self) -> Body:
        return self._data


def _aligned(size: int) -> memoryview:
    # Unlike a bytearray, this touches no page until the page is filled.
    block = np.empty(size + _ALIGNMENT, np.uint8)
    start = -block.ctypes.data % _ALIGNMENT
    return block[start : start + size].data


class _Decoder:
    """Passes a body through, or inflates it in bounded pieces where it is gzip."""

    def __init__(self, request: Request) -> None:
        encoding = request.headers.get("content-encoding", "identity").strip().lower()
        if encoding not in ("identity", "gzip", "x-gzip"):
            raise UnsupportedMediaType(
                f"Content-Encoding {encoding[:40]!r} is not supported. Use gzip, or none."
            )
        self.inflating = encoding != "identity"
        self._started = False
        self._member: zlib._Decompress | None = None

    def feed(self, chunk: bytes, *, last: bool) -> Iterator[bytes]:
        if chunk and not self._started:
            # No format that we read starts like gzip, so a missing header does no harm.
            self._started, self.inflating = True, self.inflating or chunk.startswith(_GZIP_MAGIC)
        if self.inflating:
            yield from self._inflate(chunk)
            if last and self._member:
                raise MalformedBody("The gzip body is cut off. Send it again.")
        elif chunk:
            yield chunk

    def _inflate(self, chunk: bytes) -> Iterator[bytes]:
        piece = b""
        while chunk or (self._member and len(piece) == _PIECE_BYTES):
            member = self._member or zlib.decompressobj(wbits=zlib.MAX_WBITS | 16)
            try:
                piece = member.decompress(chunk, _PIECE_BYTES)
            except zlib.error as error:
                raise MalformedBody(f"The body is not valid gzip: {error}.") from None
            chunk = member.unused_data if member.eof else member.unconsumed_tail
            self._member = None if member.eof else member
            if piece:
                yield piece
