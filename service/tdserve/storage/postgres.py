"""PostgreSQL, reached directly or through a pooler, with one host or several."""

import logging
import math
import re
import threading
import time
from collections.abc import Generator
from typing import Any, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL, Connection, event, exc, false, make_url, update
from sqlalchemy.engine import ExceptionContext

from tdserve.storage.backend import LOCK_SECONDS, Backend, new_engine
from tdserve.storage.schema import entries, keys, loose, parts, sessions

T = TypeVar("T")

_DRIVER = "postgresql+psycopg"
# So that a network that has gone silent gives an error and not a hang. The URL can override them.
_DEFAULTS = {
    "application_name": "tdserve",
    "client_encoding": "utf8",  # Else a SQL_ASCII database gives bytes for text.
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "15000",
}
# Set in each transaction: a pooler refuses them at connection, and shares a session's settings.
_TIMEOUTS = {"lock_timeout": LOCK_SECONDS, "idle_in_transaction_session_timeout": 120}
_SILENT_SECONDS = LOCK_SECONDS + 10

_VACUUM_BYTES = 16 * 2**20
_VACUUM_REST = 3
"""Between two vacuums, as a multiple of the time that the first took."""
# To truncate would lock the tables, for space that is needed again at once.
_VACUUM = "VACUUM (SKIP_LOCKED, TRUNCATE false) " + ", ".join(
    table.name for table in (entries, parts, keys, loose, sessions)
)

log = logging.getLogger(__name__)


class Postgres(Backend):
    one_writer = False
    begin_snapshot = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"

    def __init__(self, location: str) -> None:
        """Raises `ValueError` or `ArgumentError` where the URL cannot be read."""
        url, self.place = _parse(location)
        defaults = dict(_DEFAULTS)
        if "," in str(url.query.get("host")):
            defaults["target_session_attrs"] = "read-write"
        self.engine = new_engine(url, **{k: v for k, v in defaults.items() if k not in url.query})
        event.listen(self.engine, "do_connect", _connect)
        event.listen(self.engine, "handle_error", _leave_a_standby)
        # Whatever the server's default: the loser of a race must see what the winner wrote.
        self.begin_write = "BEGIN ISOLATION LEVEL READ COMMITTED" + "".join(
            f"; SET LOCAL {name} = '{seconds}s'"
            for name, seconds in _TIMEOUTS.items()
            if name not in str(url.query.get("options"))
        )
        self._unvacuumed = 0
        self._vacuuming = threading.Lock()

    def check_writable(self, connection: Connection) -> None:
        connection.execute(update(sessions).where(false()).values(version=sessions.c.version))

    def wrote(self, size: int) -> None:
        """Autovacuum looks once a minute, in which a busy session supersedes a gigabyte."""
        self._unvacuumed += size
        if self._unvacuumed > _VACUUM_BYTES and self._vacuuming.acquire(blocking=False):
            self._unvacuumed = 0
            threading.Thread(target=self._vacuum, name="vacuum", daemon=True).start()

    def _vacuum(self) -> None:
        started = time.monotonic()
        try:
            with self.engine.connect() as connection:
                driver: Any = connection.connection.driver_connection
                driver.patience = math.inf
                try:
                    connection.exec_driver_sql(_VACUUM)
                finally:
                    del driver.patience
        except exc.SQLAlchemyError as error:
            log.warning("A vacuum failed: %s", getattr(error, "orig", error))
        finally:
            time.sleep(min(_VACUUM_REST * (time.monotonic() - started), 60))
            self._vacuuming.release()


def _parse(location: str) -> tuple[URL, str]:
    """The URL, and how to show it.

    SQLAlchemy forgives a slash in a password. Only libpq reads a list of hosts, or a socket's
    folder in a host's place.
    """
    rest = location.partition("://")[2]
    hosts = re.split("[/?]", rest.partition("?")[0].rpartition("@")[2])[0]
    try:
        if not (re.search("[,%]", hosts) or re.search("[?&]host=[^&]*,", rest)):
            url = make_url(location).set(drivername=_DRIVER)
            return url, url.set(drivername="postgresql", query={}).render_as_string()
        fields = {k: str(v) for k, v in conninfo_to_dict(f"postgresql://{rest}").items()}
    except psycopg.ProgrammingError:
        raise ValueError from None  # Its words may quote the password.
    ports = [port or "5432" for port in fields.get("port", "").split(",")]
    if len(ports) == 1:  # SQLAlchemy wants one for each host.
        ports *= 1 + fields.get("host", "").count(",")
    fields["port"] = ",".join(ports)
    hosts = hosts or fields.get("host", "")
    user = f"{fields['user']}@" if "user" in fields else ""
    return URL.create(
        _DRIVER, query=fields
    ), f"postgresql://{user}{hosts}/{fields.get('dbname', '')}"


class _Impatient(psycopg.Connection[Any]):
    """A frozen server's kernel still answers keep-alives, so only its silence gives it away."""

    patience: float = _SILENT_SECONDS
    """The longest silence, in seconds."""

    def wait(self, gen: Generator[Any, Any, T], *args: Any, **kwargs: Any) -> T:
        return super().wait(self._watched(gen), *args, **kwargs)

    def _watched(self, steps: Generator[Any, Any, T]) -> Generator[Any, Any, T]:
        """psycopg resumes this ten times a second, and says whether the socket is ready."""
        heard = time.monotonic()
        try:
            awaited = next(steps)
            while True:
                if ready := (yield awaited):
                    heard = time.monotonic()
                elif time.monotonic() - heard > self.patience:
                    self.pgconn.finish()
                    raise psycopg.OperationalError(f"it was silent for {self.patience:g} s")
                awaited = steps.send(ready)
        except StopIteration as done:
            result: T = done.value
            return result


def _connect(_: object, __: object, args: list[Any], options: dict[str, Any]) -> _Impatient:
    options["autocommit"] = True
    connection = _Impatient.connect(*args, **options)
    # A pooler makes up the process id that it announces. Its next transaction may go to another
    # process, which would lack our prepared statements.
    if connection.execute("SELECT pg_backend_pid()").fetchone() != (connection.info.backend_pid,):
        connection.prepare_threshold = None
    return connection


def _leave_a_standby(context: ExceptionContext) -> None:
    """After a failover, or once writes are allowed again, only new connections can write."""
    if isinstance(context.original_exception, psycopg.errors.ReadOnlySqlTransaction):
        context.is_disconnect = True
