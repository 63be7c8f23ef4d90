"""Requests and retries, written once for both clients.

An operation is a generator, a *plan*: it yields a `Call` to have it sent, or a number of seconds
to wait, and returns its result. `Blocking` and `Awaiting` are the two ways of running one.
"""

import asyncio
import functools
import json
import random
import time
from abc import ABC, abstractmethod
from collections.abc import (
    AsyncIterable,
    AsyncIterator,
    Callable,
    Coroutine,
    Generator,
    Iterable,
    Iterator,
)
from dataclasses import dataclass, field
from datetime import timedelta
from email.utils import parsedate_to_datetime
from typing import Any, Concatenate, ParamSpec, Protocol, TypeAlias, TypeVar, cast, overload

import httpx

from tdserve_client.errors import (
    Closed,
    ConnectionFailed,
    InvalidRequest,
    TDServeError,
    Unavailable,
    refusal,
)

P = ParamSpec("P")
T = TypeVar("T")
Body: TypeAlias = bytes | bytearray | memoryview

# httpcore copies each chunk, and again what is left after a partial write. This fits the cache.
_CHUNK_BYTES = 512 * 1024
_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_RETRY_AFTER = 0.1, 5.0, 120.0
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout, httpx.ProxyError)
# Its own generator, so that retries leave the caller's seeded experiments alone.
_jitter = random.SystemRandom()


@dataclass
class Call:
    method: str
    path: str
    params: dict[str, Any] = field(default_factory=dict)
    body: Body | list[memoryview] | Iterator[bytes] | AsyncIterable[bytes] = b""
    """Bytes, whole or in parts; or a source of unknown length, which can be sent only once."""
    headers: dict[str, str] = field(default_factory=dict)

    @classmethod
    def with_json(cls, method: str, path: str, value: object, **params: Any) -> "Call":
        return cls(method, path, params, to_json(value), {"Content-Type": "application/json"})

    def build(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        if http.is_closed:
            raise Closed("The client is closed. Use it inside its `with` block, or make another.")
        content: Any = self.body
        headers = dict(self.headers)
        if isinstance(content, Body):
            content = [memoryview(content).cast("B")]
        if isinstance(content, list):
            if (size := sum(map(len, content))) > _CHUNK_BYTES:
                headers["Content-Length"], content = str(size), _chunks(content)
            else:
                content = b"".join(content)
        if isinstance(http, httpx.AsyncClient) and not isinstance(content, bytes | AsyncIterable):
            content = _asynchronously(content)
        params = {name: value for name, value in self.params.items() if value is not None}
        return http.build_request(
            self.method, self.path, params=params, headers=headers, content=content
        )


Plan: TypeAlias = Generator[Call | float, Any, T]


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


def exchange(call: Call, url: str, retries: int) -> Plan[httpx.Response]:
    """Send `call` until it succeeds, is refused, or has been retried `retries` times."""
    maybe_applied = False
    attempt = 0
    while True:
        error: TDServeError
        try:
            response: httpx.Response = yield call
        except httpx.RequestError as cause:
            error = _no_reply(url, cause)
            maybe_applied |= not isinstance(cause, _NEVER_SENT)
        else:
            if response.is_success:
                return response
            error = refusal(response)
            error.retry_after = _retry_after(response)
            maybe_applied |= response.is_server_error
        error.maybe_applied = maybe_applied and call.method != "GET"
        asked = error.retry_after or 0.0
        if (
            attempt >= retries
            or not isinstance(error, ConnectionFailed | Unavailable)
            or asked > _LONGEST_RETRY_AFTER
        ):
            raise error
        pause = min(_FIRST_PAUSE * 2 ** min(attempt, 16), _LONGEST_PAUSE)
        yield asked + pause * _jitter.uniform(0.5, 1.0)
        attempt += 1


def _no_reply(url: str, cause: httpx.RequestError) -> ConnectionFailed:
    reason = str(cause).rstrip(".") or type(cause).__name__
    if isinstance(cause, _NEVER_SENT):
        detail = f"Cannot reach {url} ({reason}). Check the address, or run `tdserve serve`."
    else:
        detail = f"No reply came from {url} ({reason})."
    error = ConnectionFailed(detail)
    error.__cause__ = cause
    return error


def _retry_after(response: httpx.Response) -> float | None:
    value = response.headers.get("Retry-After", "")
    try:
        return max(0.0, float(value))
    except ValueError:
        try:
            return max(0.0, parsedate_to_datetime(value).timestamp() - time.time())
        except ValueError:
            return None


def _chunks(parts: list[memoryview]) -> Iterator[bytes]:
    chunk: list[memoryview] = []
    room = _CHUNK_BYTES
    for part in parts:
        while len(part) >= room:
            yield b"".join([*chunk, part[:room]])
            part, chunk, room = part[room:], [], _CHUNK_BYTES
        chunk.append(part)
        room -= len(part)
    yield b"".join(chunk)


async def _asynchronously(chunks: Iterable[bytes]) -> AsyncIterator[bytes]:
    for chunk in chunks:
        yield chunk


class Blocking(ABC):
    @property
    @abstractmethod
    def _http(self) -> httpx.Client: ...

    def _run(self, plan: Plan[T]) -> T:
        try:
            step = next(plan)
            while True:
                reply = None
                try:
                    if isinstance(step, Call):
                        reply = self._http.send(step.build(self._http))
                    else:
                        time.sleep(step)
                except BaseException as error:
                    step = plan.throw(error)
                else:
                    step = plan.send(reply)
        except StopIteration as done:
            return cast("T", done.value)


class Awaiting(ABC):
    @property
    @abstractmethod
    def _http(self) -> httpx.AsyncClient: ...

    async def _run(self, plan: Plan[T]) -> T:
        try:
            step = next(plan)
            while True:
                reply = None
                try:
                    if isinstance(step, Call):
                        reply = await self._http.send(step.build(self._http))
                    else:
                        await asyncio.sleep(step)
                except BaseException as error:
                    step = plan.throw(error)
                else:
                    step = plan.send(reply)
        except StopIteration as done:
            return cast("T", done.value)


R = TypeVar("R", covariant=True)


class Operation(Protocol[P, R]):
    """A method that returns its result on a blocking object, and a coroutine on the other kind."""

    @overload
    def __get__(self, instance: Blocking, owner: type) -> Callable[P, R]: ...
    @overload
    def __get__(self, instance: Awaiting, owner: type) -> Callable[P, Coroutine[Any, Any, R]]: ...


def operation(plan: Callable[Concatenate[Any, P], Plan[T]]) -> Operation[P, T]:
    @functools.wraps(plan)
    def method(self: Blocking | Awaiting, /, *args: P.args, **kwargs: P.kwargs) -> Any:
        return self._run(plan(self, *args, **kwargs))

    return cast("Operation[P, T]", method)
