"""`tdserve backup`."""

from pathlib import Path
from typing import Annotated

import typer

from tdserve.cli.terminal import printable
from tdserve.errors import InvalidRequest, SessionDamaged
from tdserve.wording import counted

_NAMED = 10


def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The SQLite file to write.")],
    database: Annotated[
        str,
        typer.Option(envvar="TDSERVE_DATABASE", help="A SQLite path or a postgresql:// URL."),
    ] = "tdserve.db",
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite the file.")] = False,
) -> None:
    """Copy the whole database as it is at one moment, and check the copy.

    The server may be running. The file is a database that `tdserve serve` and `migrate` take.
    """
    from tdserve.storage.backup import back_up

    _check_target(file, database, replace)
    written, found = back_up(database, file.resolve())
    contents = f"{counted(found.sessions, 'session')}, {counted(found.transitions, 'transition')}"
    if found.damaged:
        raise SessionDamaged(
            f"Wrote {written} ({contents}), but {counted(len(found.damaged), 'session')} in it "
            f"cannot be read whole: {', '.join(found.damaged[:_NAMED])}. Keep earlier backups too."
        )
    print(printable(f"Backed up to {file} and checked it: {contents}."))


def _check_target(file: Path, database: str, replace: bool) -> None:
    if not file.resolve().parent.is_dir():
        raise InvalidRequest(f"There is no folder {file.parent}.")
    source = Path(database).expanduser()
    if file.exists() and not file.is_file():
        raise InvalidRequest(f"{file} is not a file. Give the name of the file to write.")
    if source.is_file() and file.exists() and file.samefile(source):
        raise InvalidRequest(f"{file} is the database itself. Choose another name.")
    if Path(f"{file.resolve()}-wal").exists():
        raise InvalidRequest(
            f"{file}-wal is the log of a database of that name, and would corrupt the backup. "
            "Choose another name."
        )
    if file.exists() and not replace:
        raise InvalidRequest(f"{file} exists. Choose another name, or add --replace.")
