"""`tdserve serve`."""

import gc
from functools import partial
from typing import Annotated

import typer

from tdserve.errors import InvalidRequest


def serve(
    host: Annotated[
        str | None, typer.Option(help="The address to listen on.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[
        int | None, typer.Option(help="The port; 0 picks a free one.", show_default="8000")
    ] = None,
    database: Annotated[
        str | None,
        typer.Option(help="A SQLite path or a postgresql:// URL.", show_default="tdserve.db"),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="How many processes serve.", show_default="1")
    ] = None,
    allow_anonymous: Annotated[
        bool, typer.Option("--allow-anonymous", help="Listen beyond loopback with no key.")
    ] = False,
) -> None:
    """Run the service.

    Each option is also an environment variable (TDSERVE_PORT, and so on), as are the limits,
    TDSERVE_API_KEY and TDSERVE_READ_KEY.
    """
    from pydantic import ValidationError

    from tdserve.api.settings import Settings

    flags = {
        "host": host,
        "port": port,
        "database": database,
        "workers": workers,
        "allow_anonymous": allow_anonymous or None,
    }
    try:
        settings = Settings(**{k: v for k, v in flags.items() if v is not None})  # type: ignore[arg-type]
    except ValidationError as invalid:
        # The value is left out, since it may be a key.
        error = invalid.errors()[0]
        where = "".join(f"TDSERVE_{str(field).upper()}: " for field in error["loc"][:1])
        raise InvalidRequest(f"{where}{error['msg'].removeprefix('Value error, ')}.") from None
    # A start makes millions of objects and next to no garbage. The server turns this on again.
    gc.disable()
    from tdserve.api import server

    server.run(settings, announce=partial(print, flush=True))
