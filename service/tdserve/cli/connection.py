"""The options that the commands share, and the client that they make of them."""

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
Name = Annotated[str, typer.Argument(metavar="NAME", help="The session's name.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]


def connect(url: str | None, key: str | None) -> Client:
    """A client that gives up within a second, since a person is waiting."""
    return Client(url, key=key, retries=3)
