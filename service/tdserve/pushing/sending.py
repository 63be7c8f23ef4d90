"""A spool's bodies to a session, each under its own idempotency key."""

from collections.abc import Callable
from typing import NamedTuple

from tdserve.errors import KeyReused
from tdserve.pushing.audience import Audience
from tdserve.pushing.spool import Spool
from tdserve.wording import counted
from tdserve_client import ConnectionFailed, Receipt, TDServeError, Unavailable

HOW_TO_RESUME = "Run the same command to resume."


class Outcome(NamedTuple):
    added: int
    last: Receipt | None


def send(
    spool: Spool, deliver: Callable[[bytes, int], Receipt | None], noun: str, audience: Audience
) -> Outcome:
    """`deliver` takes a body and its number. It may give no receipt for one that was in already."""
    added, done, last = 0, 0, None
    with audience.progress("Sending", spool.rows) as advance:
        for number, (body, rows) in enumerate(spool.bodies()):
            try:
                last = deliver(body, number)
            except TDServeError as error:
                raise _stopped(error, done, spool.rows, noun) from None
            done += rows
            added += rows if last and not last.duplicate else 0
            advance(done)
    return Outcome(added, last)


def _stopped(error: TDServeError, done: int, rows: int, noun: str) -> TDServeError:
    detail = error.detail
    if error.code == KeyReused.code:
        detail = "This file was pushed before, but read in another way. Push it to a new session."
    elif error.row is not None:
        detail = f"At {noun} {done + error.row + 1:,}: {detail}"
    detail += f" The push stopped after {done:,} of {counted(rows, noun)}."
    if isinstance(error, ConnectionFailed | Unavailable):
        detail += f" {HOW_TO_RESUME}"
    stopped = type(error)(detail)
    stopped.code = error.code
    return stopped
