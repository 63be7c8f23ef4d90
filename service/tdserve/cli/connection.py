"""The options by which a command finds the server."""

from typing import Annotated

import typer

from tdserve_client import Client

Url = Annotated[
    str | None,
    typer.Option(
        help="The server's address.", envvar="TDSERVE_URL", show_default="http://127.0.0.1:8000"
    ),
]
Key = Annotated[
    str | None,
    typer.Option(help="The server's key.", envvar=["TDSERVE_API_KEY", "TDSERVE_READ_KEY"]),
]


def connect(url: str | None, key: str | None) -> Client:
    return Client(url, key=key)
