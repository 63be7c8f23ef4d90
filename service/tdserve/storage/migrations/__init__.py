"""Bring a database's tables up to date."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, func, inspect, select

from tdserve.errors import StorageUnavailable
from tdserve.storage.schema import metadata

VERSION_TABLE = "tdserve_schema"
_ADVISORY_LOCK = int.from_bytes(b"tdserve")


def upgrade(connection: Connection) -> bool:
    """Run the missing revisions, in the caller's transaction. True if the database was empty."""
    if connection.dialect.name == "postgresql":
        # Replicas that start together queue here, and all but the first find nothing to do.
        connection.execute(select(func.pg_advisory_xact_lock(_ADVISORY_LOCK)))
    config, current = _config(connection), revision_of(connection)
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    if current is None:
        if taken := set(inspect(connection).get_table_names()) & set(metadata.tables):
            raise StorageUnavailable(
                f"The database already has a table {min(taken)!r} that tdserve did not make. "
                "Give tdserve a database of its own."
            )
    elif current not in known:
        raise StorageUnavailable(
            f"The database has schema {current}, from a newer release. Upgrade tdserve."
        )
    command.upgrade(config, "head")
    return current is None


def revision_of(connection: Connection) -> str | None:
    context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
    return context.get_current_revision()


def is_current(connection: Connection) -> bool:
    latest = ScriptDirectory.from_config(_config(connection)).get_current_head()
    return revision_of(connection) == latest


def _config(connection: Connection) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    return config
