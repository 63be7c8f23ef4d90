"""`tdserve migrate`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from tdserve.errors import InvalidRequest


def migrate(
    source: Annotated[str, typer.Option("--from", help="The SQLite path or postgresql:// URL.")],
    target: Annotated[str, typer.Option("--to", help="The database to copy into.")],
) -> None:
    """Copy every session, with its snapshots and idempotency keys, to another database.

    Stop the servers first: what they write to the old database afterwards stays there.
    """
    from tdserve.storage import Database, describe_location
    from tdserve.storage.transfer import transfer

    if "://" not in source and not Path(source).expanduser().is_file():
        raise InvalidRequest(f"There is no database at {source}.")
    if describe_location(source) == describe_location(target):
        raise InvalidRequest("--from and --to name the same database.")
    with closing(Database(source)) as old, closing(Database(target)) as new:
        counts = transfer(old, new)
    print(
        f"Copied to {describe_location(target)}: {counts['sessions']:,} sessions, "
        f"{counts['snapshots']:,} snapshots, {counts['idempotency_keys']:,} idempotency keys."
    )
