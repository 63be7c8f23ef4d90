"""Where each episode ends. Unlike a stream, a file shows what comes after a row."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tdserve.arrays import Flags, Ints
from tdserve.errors import InvalidData
from tdserve.pushing.shelf import KEYS, Keys, Shelf, Tape, by_share

Marks: TypeAlias = NDArray[np.uint8]
"""A byte for each row of the file, made of the bits below."""

TERMINATED, TRUNCATED = 1, 2
ENDED = TERMINATED | TRUNCATED
FIRST, LAST = 4, 8
"""A flag says that the row starts or ends an episode, but not how."""
BARE = 16
"""The row has no reward, so it can only be the observation on which an episode closes."""
FLAGLESS = 32
"""A bare row whose flags are blank too."""
LEFT_OUT = FLAGLESS
"""With actions, that bit goes on to mark a row whose step has no next action."""
FOLLOWED = 64
WAITS = 128
"""Nothing ends the row's episode, and the file has no more of it."""

SHARE_ROWS = 2**20
_ROWS_AT_ONCE = 2**15


class Closing(NamedTuple):
    """What becomes of an episode's last row, where no flag says."""

    marked: bool
    """Whether it is terminated, if a marker shows it to be the last."""
    trailing: bool
    """Whether it is terminated, if the file just has no more of its id."""
    silent_before: float = -math.inf
    """One that is older than this has timed out."""
    growing: bool = False
    """Whether more may come, so that a last row's blank reward may yet be filled in."""


def successions(tape: Tape, stop: int) -> Iterator[tuple[Keys, Keys]]:
    """Each of the file's first `stop` rows that has a later one of its id, and the next such.

    Memory follows the number of ids, so a long file is dealt into shares by id first.
    """
    shares = math.ceil(stop / SHARE_ROWS)
    with ExitStack() as cleanup:
        shelf = Shelf(cleanup)
        piles: list[list[int]] = [[] for _ in range(shares)]
        for keys in tape.keys(stop):
            for pile, rows in zip(piles, by_share(keys["episode"], shares), strict=True):
                pile += [shelf.put(keys.take(rows))] if len(rows) else []
        for pile in piles:
            yield from _successions(map(shelf.get, pile))


def _successions(pieces: Iterable[Keys]) -> Iterator[tuple[Keys, Keys]]:
    latest, held, rows = np.empty(0, KEYS), [], 0
    for piece in chain(pieces, [None]):
        if piece is not None:
            held.append(piece)
            if (rows := rows + len(piece)) < max(_ROWS_AT_ONCE, len(latest)):
                continue
        keys = np.concatenate([latest, *held])
        keys, held, rows = keys.take(keys["episode"].argsort(kind="stable")), [], 0
        goes_on = np.append(keys["episode"][:-1] == keys["episode"][1:], False)[: len(keys)]
        latest, earlier = keys.take(np.flatnonzero(~goes_on)), np.flatnonzero(goes_on)
        yield keys.take(earlier), keys.take(earlier + 1)


def has(marks: Marks, bits: int) -> Flags:
    """Whether any of the bits is set."""
    found: Flags = (marks & bits) != 0
    return found


def find_endings(tape: Tape, given: Marks, closing: Closing) -> Marks:
    """The marks of the rows that were `given`, with every episode's end flagged or waiting."""
    marks = given.copy()
    steps, closers = _link(tape, marks)
    # After a flagged row, a bare one belongs to that episode unless it could start the next.
    is_spare = has(marks[closers], FLAGLESS) | ~has(marks[closers], FOLLOWED)
    turn(marks, closers[has(marks[steps], ENDED) & is_spare], off=TERMINATED, on=TRUNCATED)
    _check_lone(marks, closing)
    for keys in tape.keys(len(marks)):
        marks[keys["row"]] = _closed(marks[keys["row"]], keys, closing)
    _check_bare(marks, ENDED if closing.growing else ENDED | WAITS)
    # A bare row is only the next observation of the step before it, which takes over its end.
    turn(marks, steps, off=TRUNCATED)
    turn(marks, steps[has(marks[closers], TERMINATED)], on=TERMINATED)
    turn(marks, np.flatnonzero(has(marks, BARE)), off=TERMINATED | WAITS, on=TRUNCATED)
    return marks


def _link(tape: Tape, marks: Marks) -> tuple[Ints, Ints]:
    """Mark each row that has a next one. Returns those whose next is bare, and the bare ones."""
    found = [np.empty((2, 0), np.int64)]
    for before, after in successions(tape, len(marks)):
        earlier, later = before["row"], after["row"]
        restarts = has(marks[later], FIRST)
        marks[earlier] |= np.where(restarts, LAST, FOLLOWED).astype(np.uint8)
        closes = has(marks[later], BARE) & ~has(marks[earlier], LAST)
        found.append(np.stack([earlier[closes], later[closes]]))
    steps, closers = np.concatenate(found, axis=1)
    return steps, closers


def turn(marks: Marks, rows: Ints, *, off: int = 0, on: int = 0) -> None:
    marks[rows] = (marks[rows] & ~np.uint8(off)) | on


def _closed(marks: Marks, keys: Keys, closing: Closing) -> Marks:
    unflagged = ~has(marks, ENDED)
    marks[unflagged & has(marks, LAST)] |= TERMINATED if closing.marked else TRUNCATED
    trailing = unflagged & ~has(marks, LAST | FOLLOWED)
    ends = closing.trailing | (keys["time"] < closing.silent_before)
    marks[trailing] |= np.where(ends, TERMINATED, WAITS).astype(np.uint8)[trailing]
    return marks


def _check_lone(marks: Marks, closing: Closing) -> None:
    """One blank reward is more likely a gap than a convention, unless its row is set apart."""
    bare = np.flatnonzero(has(marks, BARE))
    is_lone = len(bare) == 1 and not marks[bare[0]] & (TRUNCATED | LAST | FLAGLESS)
    if is_lone and (marks[bare[0]] & TERMINATED or not closing.trailing):
        raise _no_reward(int(bare[0]))


def _check_bare(marks: Marks, closes: int) -> None:
    """A reward may be blank on a closing row, unless the like rows of other episodes have one."""
    bare: Ints = np.flatnonzero(has(marks, BARE))
    faulty = ~has(marks[bare], closes)
    if len(bare) and ((marks & (BARE | TERMINATED)) == TERMINATED).any():
        faulty |= has(marks[bare], TERMINATED)
    if faulty.any():
        raise _no_reward(int(bare[faulty.argmax()]))


def _no_reward(row: int) -> InvalidData:
    return InvalidData(
        "Expected a finite number, but the reward is blank, NA or NaN. Leave such rows out with "
        "--skip-incomplete, or make them 0 with --sql and coalesce.",
        row=row,
    )
