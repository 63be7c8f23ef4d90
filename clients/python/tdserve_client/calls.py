"""One request, and the chunks in which its body goes out."""

import json
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeAlias

import httpx

from tdserve_client.errors import Closed, InvalidRequest

Body: TypeAlias = bytes | bytearray | memoryview
Source: TypeAlias = Iterator[bytes] | AsyncIterable[bytes]

# httpcore copies each chunk. A larger one leaves the cache, and a smaller one costs more calls.
CHUNK_BYTES = 2 * 2**20


@dataclass(eq=False)
class Call:
    method: str
    path: str
    params: dict[str, Any] = field(default_factory=dict)
    body: Body | list[memoryview] | Source = b""
    """Bytes, whole or in parts; or a source of unknown length, which can be sent only once."""
    headers: dict[str, str] = field(default_factory=dict)
    following: "Callable[[], Call] | None" = None
    """Makes the call that comes next if this one succeeds, so that its upload can begin early."""
    can_shrink: bool = False
    """Whether a server with no room for it should get less at a time, and not the same again."""
    begun_early: bool = False
    """Whether its first try began while the call before it was under way."""

    @classmethod
    def with_json(cls, method: str, path: str, value: object, **params: Any) -> "Call":
        return cls(method, path, params, to_json(value), {"Content-Type": "application/json"})

    @property
    def parts(self) -> list[memoryview]:
        """The body's bytes, where they lie. A source has none yet."""
        if isinstance(self.body, Body):
            return [memoryview(self.body).cast("B")]
        return self.body if isinstance(self.body, list) else []

    @property
    def size(self) -> int:
        return sum(map(len, self.parts))

    def build(
        self, http: httpx.Client | httpx.AsyncClient, paced: Source | None = None
    ) -> httpx.Request:
        """`paced` gives the body's own bytes, at a pace of its choosing."""
        if http.is_closed:
            raise Closed("The client is closed. Use it inside its `with` block, or make another.")
        content: Any = self.body
        headers = dict(self.headers)
        if paced or self.size > CHUNK_BYTES:
            headers["Content-Length"], content = str(self.size), paced or chunks(self.parts)
        elif isinstance(content, Body | list):
            content = b"".join(self.parts)
        if isinstance(http, httpx.AsyncClient) and not isinstance(content, bytes | AsyncIterable):
            content = _asynchronously(content)
        params = {name: value for name, value in self.params.items() if value is not None}
        return http.build_request(
            self.method, self.path, params=params, headers=headers, content=content
        )


def to_json(value: object) -> bytes:
    """JSON that takes NumPy's values and durations too. NaN goes out for the server to name."""

    def as_builtin(item: Any) -> Any:
        if isinstance(item, timedelta):
            return f"{item.total_seconds():f}".rstrip("0").rstrip(".") + "s"
        if not hasattr(item, "tolist"):
            raise TypeError(f"a {type(item).__name__} has no JSON form")
        return item.tolist()

    try:
        return json.dumps(value, default=as_builtin, separators=(",", ":")).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidRequest(f"Cannot send this as JSON: {error}.") from None


def chunks(parts: list[memoryview]) -> Iterator[bytes]:
    chunk: list[memoryview] = []
    room = CHUNK_BYTES
    for part in parts:
        while len(part) >= room:
            yield b"".join([*chunk, part[:room]])
            part, chunk, room = part[room:], [], CHUNK_BYTES
        chunk.append(part)
        room -= len(part)
    yield b"".join(chunk)


def without_tail(parts: list[memoryview], size: int) -> tuple[list[memoryview], bytes]:
    """The parts short of their last `size` bytes, and a copy of those."""
    head, tail = list(parts), b""
    while head and (missing := size - len(tail)):
        last = head.pop()
        tail = bytes(last[-missing:]) + tail
        if len(last) > missing:
            head.append(last[:-missing])
    return head, tail


async def _asynchronously(source: Iterable[bytes]) -> AsyncIterator[bytes]:
    for chunk in source:
        yield chunk
