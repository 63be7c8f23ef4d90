"""`tdserve snapshot`: a session to a file, and back."""

import os
from pathlib import Path
from typing import Annotated

import typer

from tdserve.cli.connection import Key, Name, Url, connect
from tdserve.cli.terminal import printable
from tdserve.wording import counted
from tdserve_client import Conflict

File = Annotated[Path, typer.Argument(metavar="FILE", help="The snapshot file.")]

app = typer.Typer(help="Save a session to a file, or load one from it.", no_args_is_help=True)


@app.command()
def save(name: Name, file: File, url: Url = None, key: Key = None) -> None:
    """Write the session's present state to a file."""
    with connect(url, key) as client:
        content = client.session(name).download()
    write_whole(file, content)
    print(printable(f"Saved {name} to {file} ({counted(len(content), 'byte')})."))


@app.command()
def load(
    name: Name,
    file: File,
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite a session of this name.")
    ] = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """Create a session from a snapshot file."""
    content = file.read_bytes()
    with connect(url, key) as client:
        try:
            info = client.upload(name, content, replace=replace).info()
        except Conflict as error:
            if error.code == "session_exists":
                error.detail = f"The session {name} exists. Choose another name, or add --replace."
            raise
    print(printable(f"Loaded {name} from {file} ({counted(info.transitions, 'transition')})."))


def write_whole(file: Path, content: bytes) -> None:
    """Write so that a crash or a full disk leaves an earlier backup at this path as it was."""
    if file.exists() and not file.is_file():  # a device or pipe must not be replaced
        file.write_bytes(content)
        return
    target = file.resolve()
    partial = target.with_name(f".tdserve-{os.getpid()}.partial")
    try:
        with partial.open("wb") as sink:
            sink.write(content)
            sink.flush()
            os.fsync(sink.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(file)) from None
    finally:
        if partial.exists():
            partial.unlink()
