"""Alembic's entry point, run by `upgrade` on the connection that it passes in."""

from alembic import context

from tdserve.storage.migrations import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
context.run_migrations()
