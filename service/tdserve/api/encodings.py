"""Content encodings: none, or gzip."""

import zlib
from collections.abc import Iterator

from starlette.requests import Request

from tdserve.errors import MalformedBody, UnsupportedMediaType
from tdserve.formats.files import GZIP_MAGIC

PIECE_BYTES = 2**18


class Decoder:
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
            self._started, self.inflating = True, self.inflating or chunk.startswith(GZIP_MAGIC)
        if self.inflating:
            yield from self._inflate(chunk)
            if last and self._member:
                raise MalformedBody("The gzip body is cut off. Send it again.")
        elif chunk:
            yield chunk

    def _inflate(self, chunk: bytes) -> Iterator[bytes]:
        piece = b""
        while chunk or (self._member and len(piece) == PIECE_BYTES):
            member = self._member or zlib.decompressobj(wbits=zlib.MAX_WBITS | 16)
            try:
                piece = member.decompress(chunk, PIECE_BYTES)
            except zlib.error as error:
                raise MalformedBody(f"The body is not valid gzip: {error}.") from None
            chunk = member.unused_data if member.eof else member.unconsumed_tail
            self._member = None if member.eof else member
            if piece:
                yield piece
