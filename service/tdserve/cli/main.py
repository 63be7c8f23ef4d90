"""The `tdserve` program. A command imports what is heavy when it runs, to keep `--help` quick."""

import io
import sys
from typing import Annotated

import typer

from tdserve import __version__
from tdserve.cli import backup, demo, migrate, push, serve, sessions, show, snapshot
from tdserve.cli.terminal import complain
from tdserve.errors import Problem
from tdserve_client import TDServeError

_ADVICE = {
    "unauthorized": "Set TDSERVE_API_KEY or TDSERVE_READ_KEY to the server's key, or pass --key.",
    "session_not_found": "`tdserve list` shows the sessions.",
    "not_found": "--url takes the server's address alone, such as http://127.0.0.1:8000.",
}

app = typer.Typer(
    name="tdserve",
    help="Online value estimation: stream transitions in, read values and their intervals out.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(serve.serve)
app.command()(push.push)
app.command()(show.show)
app.command("list")(sessions.list_sessions)
app.command()(sessions.delete)
app.add_typer(snapshot.app, name="snapshot")
app.command()(demo.demo)
app.command()(backup.backup)
app.command()(migrate.migrate)


def print_version(wanted: bool) -> None:
    if wanted:
        print(f"tdserve {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="tdserve")
    except (Problem, TDServeError, OSError) as error:
        complain(describe(error))
        sys.exit(1)


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, TDServeError) and error.code in _ADVICE:
        # The server's own remedy, after its first sentence, is in terms of HTTP.
        return f"{error.detail.partition('. ')[0]}. {_ADVICE[error.code]}"
    return str(error)
