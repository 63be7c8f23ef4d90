"""Next actions for rows that have their own next observation: those of the rows that follow on."""

from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import replace
from tempfile import TemporaryFile

import numpy as np

from tdserve.arrays import Columns, Flags, Floats, Ints, one_hot
from tdserve.episodes import EpisodeRules
from tdserve.errors import InvalidData
from tdserve.pushing.digests import short_hashes
from tdserve.pushing.endings import (
    ENDED,
    LEFT_OUT,
    TERMINATED,
    TRUNCATED,
    WAITS,
    Marks,
    has,
    successions,
    turn,
)
from tdserve.pushing.policy_columns import NEXT_CHOICE
from tdserve.pushing.shelf import Part, Tape

_ROW = np.dtype(
    [
        ("obs", np.uint32),
        ("next_obs", np.uint32),
        ("action", np.int16),
        ("lacks", np.bool_),
        ("ended", np.bool_),
        ("has_probs", np.bool_),
    ]
)
"""The observations are hashes. A row `lacks` a next action if it needs one and names none."""

_ENOUGH = 20
"""Steps, for their share to mean something."""


class Following:
    def __init__(self, rules: EpisodeRules, cleanup: ExitStack, roles: Collection[str]) -> None:
        """The file has columns for these `roles`, though JSON rows may bring more."""
        self._rules, self._count = rules, len(rules.policy.actions)
        self._stored = bytearray()
        self._probs = cleanup.enter_context(TemporaryFile())  # noqa: SIM115
        self._names_some = any(role in roles for role in NEXT_CHOICE)
        self._has_probs = "action_probs" in roles
        self.mixed = 0
        """The steps that take the next row's action, in a file that tells of another policy."""
        self.breaks = 0
        """The steps whose episode goes on, but not from their next observation."""
        self.at_limit: Ints = np.empty(0, np.int64)
        """The steps that were left out at a time limit, whether or not they terminated."""

    def add(self, rows: Columns, action_probs: Floats) -> None:
        assert rows.next_action_probs is not None
        is_named = rows.next_action_probs.any(axis=1)
        terminal = self._rules.terminal(rows.next_obs)
        ended = rows.terminated if terminal is None else rows.terminated | terminal
        new = np.empty(len(rows), _ROW)
        new["obs"], new["next_obs"] = short_hashes(rows.obs), short_hashes(rows.next_obs)
        new["action"], new["lacks"] = rows.action, ~(is_named | ended)
        new["ended"], new["has_probs"] = ended, action_probs.any(axis=1)
        if new["has_probs"].any():
            self._probs.seek(8 * self._count * (len(self._stored) // _ROW.itemsize))
            self._probs.write(action_probs.data)
            self._probs.flush()
            self._has_probs = True
        self._names_some |= bool(is_named.any())
        self._stored += new.tobytes()

    def settle(self, tape: Tape, given: Marks) -> Marks:
        """Leave out each step that gets no next action. It `WAITS` if its next row may yet come."""
        rows, marks = self._rows[: len(given)], given & ~np.uint8(WAITS | LEFT_OUT)
        lacks = rows["lacks"] & ~has(marks, TERMINATED)
        if not lacks.any():
            return marks
        successor = self.successors(tape, len(marks))
        goes_on = ~has(marks, ENDED) & (successor >= 0)
        follows = goes_on & (rows["next_obs"] == rows["obs"][successor])
        gaps = lacks & follows & ~rows["has_probs"][successor]
        self.mixed = int(np.count_nonzero(gaps)) * self._has_probs
        if self._names_some and gaps.any():
            raise InvalidData(
                "The row has no next action, though its episode goes on. Fill it in with --sql "
                "or, to value the policy that acted, give --next-action ''. If such rows are very "
                "few, --skip-incomplete will do; it makes the episodes seem to end sooner.",
                row=int(gaps.argmax()),
            )
        self.breaks = int(np.count_nonzero(lacks & goes_on & ~follows))
        if self.breaks >= _ENOUGH and 2 * self.breaks > np.count_nonzero(goes_on):
            raise InvalidData(
                "The row's next observation is not the observation of its episode's next row, "
                f"and so it is for {self.breaks:,} rows, whose next action is therefore unknown. "
                "Name that with --next-action, or give the rows' order with --episode and --time.",
                row=int((lacks & goes_on & ~follows).argmax()),
            )
        unknown = lacks & ~follows
        waits = unknown & ~has(marks, ENDED) & (successor < 0)
        ended = rows["ended"] | has(marks, TERMINATED)
        cut = unknown & ~waits
        cut = cut if cut.sum() > 1 else unknown  # With no flag, a limit only shows as a stop.
        last = _at_limit(successor, follows & ~ended, cut, ended)
        # If some of them name their next action, those that terminated are needed beside them.
        self.at_limit = last = last if (unknown | ended)[last].all() else last[:0]
        waits[last[ended[last]]] = (waits | ended)[last].all()
        unknown[last] = True
        turn(marks, np.flatnonzero(unknown), on=LEFT_OUT)
        turn(marks, np.flatnonzero(waits), on=WAITS)
        # Or a trace could run on from the step before it, into another episode.
        turn(marks, np.flatnonzero(follows & (unknown & ~waits)[successor]), on=TRUNCATED)
        return marks

    def successors(self, tape: Tape, stop: int) -> Ints:
        """For each of the first `stop` rows, the next of its id, or -1."""
        found: Ints = np.full(stop, -1, np.min_scalar_type(-stop))
        for before, after in successions(tape, stop):
            found[before["row"]] = after["row"]
        return found

    def completed(self, part: Part, successors: Ints) -> Part:
        """The part's rows, of which none is left out, each with its next action."""
        batch: Columns = part.batch
        assert batch.next_action_probs is not None
        ahead, rows = batch.next_action_probs.copy(), part.keys["row"]
        ahead[batch.terminated] = 0
        steps = np.flatnonzero(self._rows["lacks"][rows] & ~batch.terminated)
        later = successors[rows[steps]]
        ahead[steps] = one_hot(self._rows["action"][later], self._count)
        if (mixed := self._rows["has_probs"][later]).any():
            probs = np.memmap(self._probs, np.float64, "r").reshape(-1, self._count)
            ahead[steps[mixed]] = probs[later[mixed]]
        return part._replace(batch=replace(batch, next_action_probs=ahead))

    @property
    def _rows(self) -> np.ndarray:
        return np.frombuffer(self._stored, _ROW)


def _at_limit(successor: Ints, goes_on: Flags, cut: Flags, ended: Flags) -> Ints:
    """The last steps of the longest episodes, if those are where most are cut off.

    To keep only the ones that terminated would make ends too likely. But if most ends are there,
    little else tells of them, and they stay.
    """
    none = np.empty(0, np.int64)
    if cut.sum() < 2 or not ended.any():
        return none
    back = np.arange(len(successor), dtype=successor.dtype)
    depth = np.zeros_like(back)
    back[successor[goes_on]], depth[successor[goes_on]] = back[goes_on], 1
    while (further := depth[back]).any():  # Each round doubles how far `back` reaches.
        depth, back = depth + further, back[back]
    last = np.flatnonzero(depth == depth.max())
    is_limit = 2 * cut[last].sum() > cut.sum() and 2 * ended[last].sum() <= ended.sum()
    return last if is_limit else none
