"""A spool's bodies to a session, each under its own idempotency key."""

import sys
from collections.abc import Callable
from typing import NamedTuple

from rich.console import Console
from rich.progress import BarColumn, Progress, TimeElapsedColumn

from tdserve.cli.push.spool import Spool
from tdserve.cli.terminal import complain, counted
from tdserve.errors import KeyReused
from tdserve_client import ConnectionFailed, Receipt, TDServeError, Unavailable

_HOW_TO_RESUME = "Run the same command to resume."


class Outcome(NamedTuple):
    added: int
    last: Receipt | None


def send(spool: Spool, deliver: Callable[[bytes, int], Receipt | None], noun: str) -> Outcome:
    """`deliver` takes a body and its number. It may give no receipt for one that was in already."""
    added, done, last = 0, 0, None
    with progress_bar() as progress:
        task = progress.add_task("Sending", total=spool.rows)
        for number, (body, rows) in enumerate(spool.bodies()):
            try:
                last = deliver(body, number)
            except TDServeError as error:
                raise _stopped(error, done, spool.rows, noun) from None
            except KeyboardInterrupt:
                complain(f"Interrupted. {_HOW_TO_RESUME}")
                raise
            done += rows
            added += rows if last and not last.duplicate else 0
            progress.update(task, completed=done)
    return Outcome(added, last)


def _stopped(error: TDServeError, done: int, rows: int, noun: str) -> TDServeError:
    detail = error.detail
    if error.code == KeyReused.code:
        detail = "This file was pushed before, but read in another way. Push it to a new session."
    elif error.row is not None:
        detail = f"At {noun} {done + error.row + 1:,}: {detail}"
    detail += f" The push stopped after {done:,} of {counted(rows, noun)}."
    if isinstance(error, ConnectionFailed | Unavailable):
        detail += f" {_HOW_TO_RESUME}"
    stopped = type(error)(detail)
    stopped.code = error.code
    return stopped


def progress_bar() -> Progress:
    columns = ("{task.description}", BarColumn(), "{task.completed:,.0f}", TimeElapsedColumn())
    console = Console(stderr=True)
    return Progress(*columns, console=console, transient=True, disable=not sys.stderr.isatty())
