"""Send a long reply as fast as its client takes it, and count it as held until then."""

import asyncio
from collections.abc import Iterator, Mapping

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from tdserve.arrays import runs
from tdserve.sessions.lanes import Lanes, Reply

_CHUNK_BYTES = 2**18


class Sent(Response):
    def __init__(
        self, reply: Reply, lanes: Lanes, media_type: str, headers: Mapping[str, str]
    ) -> None:
        super().__init__(None, 200, {**headers, "Content-Length": str(reply.size)}, media_type)
        self._reply, self._lanes = reply, lanes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        if self._reply.size <= _CHUNK_BYTES:
            await send({"type": "http.response.body", "body": b"".join(self._reply.pieces)})
            return
        with self._lanes.sending(self._reply):
            for chunk in _chunks(self._reply.pieces):
                await send({"type": "http.response.body", "body": chunk, "more_body": True})
                await asyncio.sleep(0)  # A quick client never makes `send` wait.
        await send({"type": "http.response.body"})


def _chunks(pieces: list[bytes]) -> Iterator[bytes]:
    chunk = bytearray()
    for piece in pieces:
        for run in runs(len(piece), _CHUNK_BYTES):
            chunk += piece[run]
            if len(chunk) >= _CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
    yield bytes(chunk)
