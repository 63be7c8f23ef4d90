"""Requests and retries, written once for both clients.

An operation is a generator, a *plan*: it yields a `Call` to have it sent, or a number of seconds
to wait, and returns its result. `Blocking` and `Awaiting` are the two ways of running one.
"""

import asyncio
import functools
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Generator
from email.utils import parsedate_to_datetime
from typing import Any, Concatenate, ParamSpec, Protocol, TypeAlias, TypeVar, cast, overload

import httpx

from tdserve_client.calls import Call
from tdserve_client.errors import ConnectionFailed, TDServeError, Unavailable, refusal
from tdserve_client.overlap import AsyncSender, Sender

P = ParamSpec("P")
T = TypeVar("T")
Plan: TypeAlias = Generator[Call | float, Any, T]

_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_RETRY_AFTER = 0.1, 5.0, 120.0
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout, httpx.ProxyError)
# Its own generator, so that retries leave the caller's seeded experiments alone.
_jitter = random.SystemRandom()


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
        # A try begun early may have failed for that alone, so it does not count.
        if (
            attempt >= retries + call.begun_early
            or not isinstance(error, ConnectionFailed | Unavailable)
            or (call.can_shrink and error.code == "busy" and not maybe_applied)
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


class Blocking(ABC):
    @property
    @abstractmethod
    def _http(self) -> httpx.Client: ...

    def _run(self, plan: Plan[T]) -> T:
        sender = Sender()
        try:
            step = next(plan)
            while True:
                reply = None
                try:
                    if isinstance(step, Call):
                        reply = sender.send(self._http, step)
                    else:
                        time.sleep(step)
                except BaseException as error:
                    step = plan.throw(error)
                else:
                    step = plan.send(reply)
        except StopIteration as done:
            return cast("T", done.value)
        finally:
            sender.stop()


class Awaiting(ABC):
    @property
    @abstractmethod
    def _http(self) -> httpx.AsyncClient: ...

    async def _run(self, plan: Plan[T]) -> T:
        sender = AsyncSender()
        try:
            step = next(plan)
            while True:
                reply = None
                try:
                    if isinstance(step, Call):
                        reply = await sender.send(self._http, step)
                    else:
                        await asyncio.sleep(step)
                except BaseException as error:
                    step = plan.throw(error)
                else:
                    step = plan.send(reply)
        except StopIteration as done:
            return cast("T", done.value)
        finally:
            await sender.stop()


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
