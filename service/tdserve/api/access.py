"""Who may read and who may write."""

import hashlib
import hmac
import ipaddress
from contextlib import suppress
from functools import lru_cache
from urllib.parse import urlsplit

from pydantic import SecretStr
from starlette.datastructures import Headers

from tdserve.api.settings import Settings, is_loopback
from tdserve.errors import ForeignOrigin, ReadOnlyKey, Unauthorized


def authorize(settings: Settings, headers: Headers, *, write: bool) -> None:
    if settings.has_key:
        _check_key(settings, headers.get("authorization", ""), write)
    else:
        _check_site(settings, headers.get("host", "localhost").lower(), headers.get("origin"))


def _check_key(settings: Settings, authorization: str, write: bool) -> None:
    scheme, _, token = authorization.partition(" ")
    if scheme.lower() != "bearer":
        raise Unauthorized("This server needs a key. Send it as `Authorization: Bearer KEY`.")
    is_full, is_read = (_equal(token.strip(), key) for key in (settings.api_key, settings.read_key))
    if not (is_full or is_read):
        raise Unauthorized(
            "The key is wrong. Use the server's TDSERVE_API_KEY or TDSERVE_READ_KEY."
        )
    if write and not is_full:
        raise ReadOnlyKey("The read key cannot change anything. Use the server's TDSERVE_API_KEY.")


def _equal(token: str, key: SecretStr | None) -> bool:
    """In constant time. Comparing hashes hides the key's length as well."""
    return key is not None and hmac.compare_digest(
        hashlib.sha256(token.encode()).digest(),
        hashlib.sha256(key.get_secret_value().encode()).digest(),
    )


def _check_site(settings: Settings, host: str, origin: str | None) -> None:
    """Without a key, any web page that the user opens could otherwise reach the server.

    A page from another site gives itself away by `Origin`. One that has pointed its own domain at
    this machine (DNS rebinding) has a matching origin, and gives itself away by `Host`.
    """
    if not _is_own_name(host, settings.allowed_hosts, settings.allow_anonymous):
        raise ForeignOrigin(
            f"This server has no key, so it does not answer to the name {host[:100]!r}. "
            "Set TDSERVE_API_KEY, or add the name to TDSERVE_ALLOWED_HOSTS."
        )
    if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
        raise ForeignOrigin("This server has no key, so it refuses pages from other sites.")


@lru_cache(64)
def _is_own_name(host: str, allowed: frozenset[str], anonymous: bool) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return False
    if is_loopback(name) or name in allowed:
        return True
    # Another site can own neither an address nor a name without a dot, such as a container's.
    with suppress(ValueError):
        ipaddress.ip_address(name)
        return anonymous
    return anonymous and "." not in name
