"""The server's settings, from flags and `TDSERVE_` environment variables."""

import ipaddress
import os
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveInt, SecretStr, field_validator, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from tdserve.limits import Limits

_PORT = 8000


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


class Settings(BaseSettings, Limits):
    model_config = SettingsConfigDict(env_prefix="TDSERVE_", env_ignore_empty=True)

    host: str = "127.0.0.1"
    port: int = Field(_PORT, ge=0, le=65535)
    database: str = Field("tdserve.db", repr=False)
    workers: PositiveInt = 1
    api_key: SecretStr | None = None
    """Allows everything."""
    read_key: SecretStr | None = None
    """Allows reads and `predict`. Set alone, it makes the server read-only."""
    allow_anonymous: bool = False
    """Listen beyond loopback with no key."""
    allowed_hosts: Annotated[frozenset[str], NoDecode] = frozenset()
    """Further names by which a server with no key may be reached, separated by commas."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    shutdown_timeout_seconds: PositiveInt = 25
    """How long requests in flight have to finish after SIGTERM."""

    @property
    def has_key(self) -> bool:
        return self.api_key is not None or self.read_key is not None

    @field_validator("port", mode="before")
    @classmethod
    def _ignore_a_link(cls, port: object) -> object:
        """Kubernetes sets TDSERVE_PORT=tcp://ADDRESS:PORT wherever a Service is named tdserve."""
        is_link = isinstance(port, str) and port.startswith(("tcp://", "udp://", "sctp://"))
        return _PORT if is_link else port

    @field_validator("workers")
    @classmethod
    def _one_on_windows(cls, workers: int) -> int:
        if workers > 1 and os.name == "nt":
            raise ValueError(
                "several workers need Linux or macOS. Use one, or WSL or the container"
            )
        return workers

    @field_validator("allowed_hosts", mode="before")
    @classmethod
    def _split(cls, hosts: object) -> object:
        return hosts.lower().replace(",", " ").split() if isinstance(hosts, str) else hosts

    @field_validator("log_level", mode="before")
    @classmethod
    def _lower(cls, level: object) -> object:
        return level.lower() if isinstance(level, str) else level

    @field_validator("api_key", "read_key")
    @classmethod
    def _fits_a_header(cls, key: SecretStr | None) -> SecretStr | None:
        if key is None:
            return None
        text = key.get_secret_value().strip()  # A key read from a file ends in a newline.
        if not (text and text.isascii() and text.isprintable()):
            raise ValueError("use printable ASCII characters, as an HTTP header must")
        return SecretStr(text)

    @model_validator(mode="after")
    def _keep_strangers_out(self) -> Self:
        if not (self.has_key or self.allow_anonymous or is_loopback(self.host)):
            raise ValueError(
                f"Refusing to listen on {self.host} with no key: anyone who can reach it could "
                "change or delete sessions. Set TDSERVE_API_KEY, or pass --allow-anonymous"
            )
        if self.api_key is not None and self.api_key == self.read_key:
            raise ValueError("TDSERVE_READ_KEY must differ from TDSERVE_API_KEY")
        return self
