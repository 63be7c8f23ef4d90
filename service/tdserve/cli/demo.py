"""`tdserve demo`: the paper's three algorithms on a problem whose answer is known."""

import itertools
import secrets
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Annotated

import typer

from tdserve.cli.connection import Key, Url, connect
from tdserve.cli.example import DISCOUNT, FEATURES, STATES, RandomChain
from tdserve.cli.temporary_server import temporary_server
from tdserve_client import Client, ConnectionFailed, Session, TDServeError, UnexpectedReply

ALGORITHMS = ("td", "averaged_td", "ctd")
FIRST_REPORTS = (100, 1_000, 10_000, 100_000)
ROWS_A_TICK, TICK_SECONDS, TICKS_A_REPORT = 1_000, 0.5, 20


def demo(
    once: Annotated[bool, typer.Option("--once", help="Print the errors and exit.")] = False,
    keep: Annotated[
        bool, typer.Option("--keep", help="Leave the sessions on your own server afterwards.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="Picks the chain and its path.")] = 0,
    url: Url = None,
    key: Key = None,
) -> None:
    """Watch TD, averaged TD and CTD learn a known answer. Needs no set-up."""
    with ExitStack() as cleanup:
        cleanup.enter_context(stoppable(quietly=not once))
        client = cleanup.enter_context(connect(url, key))
        temporary = not answers(client)
        if temporary:
            say(f"No tdserve answers at {client.url}, so a temporary one is starting.")
            client = cleanup.enter_context(temporary_server())
        # Names of its own, so that it never writes to a session that somebody else made.
        prefix = f"demo-{secrets.token_hex(4)}"
        sessions = []
        for algorithm in ALGORITHMS:
            name = f"{prefix}-{algorithm}"
            if not (keep or temporary):
                cleanup.callback(discard, client.session(name))
            sessions.append(
                client.create(name, discount=DISCOUNT, features=FEATURES, algorithm=algorithm)
            )
        say(f"The paper's Example 2: {STATES} states, {FEATURES} features, discount {DISCOUNT}.")
        say(f"Sessions: {', '.join(session.name for session in sessions)}")
        race = Race(RandomChain(seed), sessions)
        race.open()
        if not once:
            say(f"\nDashboard: {client.url}/\nStill streaming. Ctrl-C stops it.\n")
            race.continue_gently()


class Race:
    """One path of the chain, fed to every session."""

    def __init__(self, chain: RandomChain, sessions: list[Session]) -> None:
        self._chain, self._sessions = chain, sessions
        self._sent = 0

    def open(self) -> None:
        say("\nError against the exact values, as a share of their size:\n")
        say_row("transitions", *ALGORITHMS)
        for count in FIRST_REPORTS:
            self._advance(count - self._sent)
            self._report()

    def continue_gently(self) -> None:
        for tick in itertools.count(1):
            time.sleep(TICK_SECONDS)
            self._advance(ROWS_A_TICK)
            if tick % TICKS_A_REPORT == 0:
                self._report()

    def _advance(self, steps: int) -> None:
        sample = self._chain.walk(steps)
        for session in self._sessions:
            session.send(*sample)
        self._sent += steps

    def _report(self) -> None:
        errors = (self._chain.error(session.theta()) for session in self._sessions)
        say_row(f"{self._sent:,}", *(f"{error:.5f}" for error in errors))


def answers(client: Client) -> bool:
    try:
        client.health()
    except (ConnectionFailed, UnexpectedReply):
        return False
    return True


def discard(session: Session) -> None:
    with suppress(TDServeError):  # a server that has gone must not hide why the demo ended
        session.delete()


@contextmanager
def stoppable(*, quietly: bool) -> Iterator[None]:
    """Make a termination or a closed terminal unwind as Ctrl-C does, so that cleanup runs."""
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    with suppress(*[KeyboardInterrupt] if quietly else []):
        yield


def say_row(*cells: str) -> None:
    say("".join(f"{cell:>13}" for cell in cells))


def say(text: str) -> None:
    print(text, flush=True)
