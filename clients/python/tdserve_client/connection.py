"""A connection to one server: what a client shares with its sessions and their streams."""

import ipaddress
import os
import re
import ssl
from typing import Any, TypeVar

import httpx

from tdserve_client.batches import BATCH_BYTES
from tdserve_client.calls import Call
from tdserve_client.errors import InvalidRequest
from tdserve_client.results import Result
from tdserve_client.transport import Plan, exchange

DEFAULT_URL = "http://127.0.0.1:8000"

R = TypeVar("R", bound=Result)


class Connection:
    _http_type: type[httpx.Client | httpx.AsyncClient]

    def __init__(
        self,
        url: str | None = None,
        *,
        key: str | None = None,
        timeout: float | None = 120.0,
        retries: int = 8,
        max_batch_bytes: int | None = None,
        verify: ssl.SSLContext | bool = True,
    ) -> None:
        """
        Args:
            url: The server's address; else `TDSERVE_URL`, else `http://127.0.0.1:8000`.
            key: Its bearer key; else `TDSERVE_API_KEY`, else `TDSERVE_READ_KEY`.
            timeout: The longest silence within one request, in seconds.
            retries: How often to try again when no reply comes or the server is busy.
            max_batch_bytes: About how much `send` puts in one request; else 32 MiB, or 8 MiB
                under a `key` of the caller's.
            verify: How to check an `https` server's certificate, as in httpx.
        """
        if retries < 0 or (max_batch_bytes is not None and max_batch_bytes < 1):
            raise InvalidRequest("`retries` must be at least 0, and `max_batch_bytes` at least 1.")
        address = _address(url or os.environ.get("TDSERVE_URL") or DEFAULT_URL)
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        self.retries = retries
        self._max_batch_bytes = None if max_batch_bytes is None else int(max_batch_bytes)
        self._streams: set[Any] = set()
        self._address, self._headers = address, _authorization(key)
        self._timeout, self._verify = timeout, verify
        self._pools: dict[int, Any] = {os.getpid(): self._connect()}

    @property
    def max_batch_bytes(self) -> int:
        """The size at which the rows of a `send` with a `key` are cut."""
        return self._max_batch_bytes or BATCH_BYTES

    @max_batch_bytes.setter
    def max_batch_bytes(self, size: int) -> None:
        self._max_batch_bytes = size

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

    def _exchange(self, call: Call, retries: int | None = None) -> Plan[httpx.Response]:
        return exchange(call, self.url, self.retries if retries is None else retries)

    def _fetch(self, kind: type[R], call: Call) -> Plan[R]:
        return kind._from_reply((yield from self._exchange(call)))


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
