"""A connection to one server, and the routes that belong to no one session."""

import ipaddress
import os
import re
import ssl
from contextlib import AsyncExitStack, ExitStack
from typing import Any, Generic, Self, TypeVar

import httpx

from tdserve_client.batches import idempotency_key
from tdserve_client.errors import ConnectionFailed, InvalidRequest, Unavailable
from tdserve_client.results import Health, Result, SessionInfo, SessionPage, Theory
from tdserve_client.session import AsyncSession, BaseSession, Session
from tdserve_client.transport import Awaiting, Blocking, Body, Call, Plan, exchange, operation

DEFAULT_URL = "http://127.0.0.1:8000"
_SESSIONS_A_PAGE = 1000

R = TypeVar("R", bound=Result)
S = TypeVar("S", bound=BaseSession)


class BaseClient(Generic[S]):
    _http_type: type[httpx.Client | httpx.AsyncClient]
    _session_type: type[S]

    def __init__(
        self,
        url: str | None = None,
        *,
        key: str | None = None,
        timeout: float | None = 120.0,
        retries: int = 8,
        max_batch_bytes: int = 8 * 2**20,
        verify: ssl.SSLContext | bool = True,
    ) -> None:
        """
        Args:
            url: The server's address; else `TDSERVE_URL`, else `http://127.0.0.1:8000`.
            key: Its bearer key; else `TDSERVE_API_KEY`, else `TDSERVE_READ_KEY`.
            timeout: The longest silence within one request, in seconds.
            retries: How often to try again when no reply comes or the server is busy.
            max_batch_bytes: About how much `send` puts in one request.
            verify: How to check an `https` server's certificate, as in httpx.
        """
        if retries < 0 or max_batch_bytes < 1:
            raise InvalidRequest("`retries` must be at least 0, and `max_batch_bytes` at least 1.")
        address = _address(url or os.environ.get("TDSERVE_URL") or DEFAULT_URL)
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        self.retries = retries
        self.max_batch_bytes = int(max_batch_bytes)
        self._streams: set[Any] = set()
        self._address, self._headers = address, _authorization(key)
        self._timeout, self._verify = timeout, verify
        self._pools: dict[int, Any] = {os.getpid(): self._connect()}

    @property
    def _http(self) -> Any:
        """This process's connections. A forked worker must not read its parent's replies."""
        pid = os.getpid()
        return self._pools.get(pid) or self._pools.setdefault(pid, self._connect())

    def _connect(self) -> httpx.Client | httpx.AsyncClient:
        plain = self._address.scheme == "http"
        return self._http_type(
            base_url=self._address,
            headers=self._headers,
            timeout=httpx.Timeout(self._timeout, connect=min(self._timeout or 5.0, 5.0)),
            # Loading the authorities takes longer than many requests; this context trusts none.
            verify=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if plain else self._verify,
            # A proxy named in the environment cannot reach this machine's own loopback.
            trust_env=not (plain and _is_loopback(self._address.host)),
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pools": {}, "_streams": set()}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.url}>"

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
    def ready(self) -> Plan[bool]:
        """Whether the server takes work at this moment. It asks once, without retries."""
        try:
            yield from self._exchange(Call("GET", "/readyz"), retries=0)
        except (ConnectionFailed, Unavailable):
            return False
        return True

    def _exchange(self, call: Call, retries: int | None = None) -> Plan[httpx.Response]:
        return exchange(call, self.url, self.retries if retries is None else retries)

    def _fetch(self, kind: type[R], call: Call) -> Plan[R]:
        return kind._from_reply((yield from self._exchange(call)))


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


def _address(url: str) -> httpx.URL:
    url = str(url).strip()
    try:
        address = httpx.URL(url if "://" in url else f"http://{url}")
        address.raw_host.decode("idna").encode("idna")
        usable = address.scheme in ("http", "https") and address.host and not address.query
        if usable and 0 <= (address.port or 0) < 2**16:
            return address
    except (httpx.InvalidURL, UnicodeError):
        pass
    raise InvalidRequest(f"{url!r} is not a server's address. One looks like {DEFAULT_URL}.")


def _authorization(key: str | None) -> dict[bytes, bytes]:
    if key is None:
        key = os.environ.get("TDSERVE_API_KEY") or os.environ.get("TDSERVE_READ_KEY") or ""
    key = key.strip()  # a key read from a file ends with a line break
    if re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", key):
        raise InvalidRequest("The key holds a control character. Check that it was copied whole.")
    return {b"Authorization": f"Bearer {key}".encode()} if key else {}


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
