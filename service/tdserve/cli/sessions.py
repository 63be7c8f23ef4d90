"""`tdserve list` and `tdserve delete`."""

from typing import Annotated

import typer

from tdserve.cli.connection import AsJson, Key, Name, Url, connect
from tdserve.cli.terminal import print_json, print_table
from tdserve_client import SessionInfo


def list_sessions(
    search: Annotated[str | None, typer.Option(help="Only names that hold this text.")] = None,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """List the sessions."""
    with connect(url, key) as client:
        sessions = client.sessions(search=search)
    if as_json:
        print_json({"sessions": [session.raw for session in sessions]})
    elif sessions:
        header = ("name", "algorithm", "features", "discount", "transitions", "last write")
        print_table(header, map(summarize, sessions), left=3)
    elif search:
        print("No session's name holds that text.")
    else:
        print("No sessions yet. Make one with `tdserve push NAME FILE --discount 0.9`.")


def delete(name: Name, url: Url = None, key: Key = None) -> None:
    """Delete a session and its snapshots."""
    with connect(url, key) as client:
        client.session(name).delete()
    print(f"Deleted {name}.")


def summarize(session: SessionInfo) -> tuple[str, ...]:
    settings = ("damaged", "-", "-")
    if config := session.config:
        settings = (config["algorithm"], config["features"]["kind"], f"{config['discount']:.10g}")
    written = f"{session.updated_at.astimezone():%Y-%m-%d %H:%M:%S}"
    return session.name, *settings, f"{session.transitions:,}", written
