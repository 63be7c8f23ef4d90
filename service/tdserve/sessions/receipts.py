"""What each of the writes that shared a commit is told: what it would have been told alone."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tdserve.episodes import Tally
from tdserve.sessions.replies import EventReceipt, Receipt


class Arrival(NamedTuple):
    rows: int
    duplicate: bool
    notes: tuple[str, ...]


class Standing(NamedTuple):
    transitions: int
    open: int
    cut: int = 0
    """Since the commit began."""


def receipts(arrivals: Sequence[Arrival], before: Standing) -> Iterator[Receipt]:
    total = before.transitions
    for rows, duplicate, notes in arrivals:
        total += 0 if duplicate else rows
        yield Receipt(accepted=rows, transitions=total, duplicate=duplicate, notes=list(notes))


def event_receipts(
    arrivals: Sequence[Arrival], before: Standing, tally: Tally | None
) -> Iterator[EventReceipt]:
    now, applied = before, 0
    for rows, duplicate, notes in arrivals:
        then = now
        if tally and rows and not duplicate:
            applied += rows
            made, waiting, cut = (int(counts[applied - 1]) for counts in tally)
            now = Standing(before.transitions + made, waiting, cut)
        yield EventReceipt(
            accepted=rows,
            transitions=now.transitions,
            open_episodes=now.open,
            duplicate=duplicate,
            notes=[*notes, _cut_note(now.cut - then.cut)] if now.cut > then.cut else list(notes),
            completed=now.transitions - then.transitions,
        )


def _cut_note(count: int) -> str:
    return (
        f"Too many episodes are open, so the longest idle were cut as truncated: {count:,}. End "
        "episodes with terminated or episode_timeout, or raise TDSERVE_MAX_OPEN_EPISODES and "
        "TDSERVE_MAX_SESSION_BYTES."
    )
