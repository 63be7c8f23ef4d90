"""The two clients, and the routes that belong to no one session."""

from contextlib import AsyncExitStack, ExitStack
from typing import Any, Generic, Self, TypeVar

import httpx

from tdserve_client.batches import idempotency_key
from tdserve_client.calls import Body, Call
from tdserve_client.connection import DEFAULT_URL as DEFAULT_URL
from tdserve_client.connection import Connection
from tdserve_client.errors import ConnectionFailed, InvalidRequest, Unavailable
from tdserve_client.results import Health, Result, SessionInfo, SessionPage, Theory
from tdserve_client.session import AsyncSession, BaseSession, Session
from tdserve_client.transport import Awaiting, Blocking, Plan, operation

_SESSIONS_A_PAGE = 1000

S = TypeVar("S", bound=BaseSession)


class BaseClient(Connection, Generic[S]):
    _session_type: type[S]

    def session(self, name: str) -> S:
        """A handle on a session. This makes no request."""
        return self._session_type(self, name)

    @operation
    def create(self, /, name: str, *, discount: float, features: Any, **settings: Any) -> Plan[S]:
        """Create a session, or open it if it exists with the same settings."""
        session = self.session(name)
        config = {"discount": discount, "features": features, **settings}
        yield from self._fetch(SessionInfo, Call.with_json("PUT", session._path, config))
        return session

    @operation
    def upload(
        self, name: str, snapshot: Body, *, replace: bool = False, key: str | None = None
    ) -> Plan[S]:
        """Create a session from the bytes of a snapshot file, as `Session.download` gives them."""
        if not isinstance(snapshot, Body):
            raise InvalidRequest("Pass the snapshot's bytes, such as `Path(file).read_bytes()`.")
        session = self.session(name)
        headers = {
            "Content-Type": "application/octet-stream",
            "Idempotency-Key": idempotency_key(key),
        }
        call = Call("PUT", f"{session._path}/state", {"replace": replace}, snapshot, headers)
        yield from self._fetch(SessionInfo, call)
        return session

    @operation
    def sessions(
        self, *, search: str | None = None, after: str | None = None, limit: int | None = None
    ) -> Plan[list[SessionInfo]]:
        """The sessions in order of name: all, or those whose name holds `search`."""
        found: list[SessionInfo] = []
        while True:
            size = _SESSIONS_A_PAGE if limit is None else min(limit - len(found), _SESSIONS_A_PAGE)
            call = Call("GET", "/v1/sessions", {"search": search, "after": after, "limit": size})
            page = yield from self._fetch(SessionPage, call)
            found += page.sessions
            if page.next is None or len(found) == limit:
                return found
            after = page.next

    @operation
    def theory(self, /, *, discount: float, mu: float, size: int, **constants: Any) -> Plan[Theory]:
        """Settings that meet the paper's theorems and, given more constants, their bounds."""
        request = {"discount": discount, "mu": mu, "size": size, **constants}
        return (yield from self._fetch(Theory, Call.with_json("POST", "/v1/theory", request)))

    @operation
    def health(self) -> Plan[Health]:
        """That the server is alive, and its version."""
        return self._fetch(Health, Call("GET", "/healthz"))

    @operation
    def limits(self) -> Plan[dict[str, Any]]:
        """How much the server accepts, by the names of its settings."""
        return (yield from self._fetch(Result, Call("GET", "/v1/limits"))).raw

    @operation
    def ready(self) -> Plan[bool]:
        """Whether the server takes work at this moment. It asks once, without retries."""
        try:
            yield from self._exchange(Call("GET", "/readyz"), retries=0)
        except (ConnectionFailed, Unavailable):
            return False
        return True


class Client(BaseClient[Session], Blocking):
    """A pool of connections to one server. Threads and worker processes may share it."""

    _http_type, _session_type = httpx.Client, Session

    def close(self) -> None:
        """Flush the streams that are still open, then close the connections."""
        with ExitStack() as stack:
            stack.callback(self._http.close)
            for stream in list(self._streams):
                stack.callback(stream.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(BaseClient[AsyncSession], Awaiting):
    """`Client` for asyncio: every method but `session` is awaited."""

    _http_type, _session_type = httpx.AsyncClient, AsyncSession

    async def close(self) -> None:
        """Flush the streams that are still open, then close the connections."""
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._http.aclose)
            for stream in list(self._streams):
                stack.push_async_callback(stream.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
