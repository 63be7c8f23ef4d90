"""Rows with no action or no ratio, in a log that `push` pairs. Such a row can start no step."""

from collections.abc import Iterator

import numpy as np

from tdserve.arrays import NO_ACTION, Events, Flags, Ints
from tdserve.episodes import EpisodeRules
from tdserve.errors import InvalidData
from tdserve.pushing.endings import (
    BARE,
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
from tdserve.pushing.shelf import Tape

_IDLE, _PAYS, _TERMINAL = 1, 2, 4
_LOOKS_AHEAD = 8
"""The row names its own next action."""
_HAS_PROBS = 16
"""It says what the policy to be valued does at its own observation."""


class Idling:
    def __init__(self, rules: EpisodeRules, *, is_told: bool) -> None:
        """`is_told` says that the file has a column for the policy to be valued."""
        self._rules, self._is_told, self._traits = rules, is_told, bytearray()
        self.mixed = 0
        """The steps that take the next row's action, in a file that tells of another policy."""

    def add(self, events: Events) -> None:
        terminal = self._rules.terminal(events.obs)
        idle = events.action == NO_ACTION if events.ratio is None else np.isnan(events.ratio)
        traits = {_IDLE: idle, _PAYS: events.reward != 0, _TERMINAL: terminal}
        if events.next_action_probs is not None and events.action_probs is not None:
            traits[_LOOKS_AHEAD] = events.next_action_probs.any(axis=1)
            traits[_HAS_PROBS] = events.action_probs.any(axis=1)
        packed = np.zeros(len(events), np.uint8)
        for bit, rows in traits.items():
            if rows is not None:
                packed[rows] |= bit
        self._traits += packed.data

    @property
    def idle(self) -> Flags:
        return self._are(_IDLE, _TERMINAL)

    def settle(self, tape: Tape, given: Marks, *, growing: bool) -> Marks:
        """The `given` endings, with each step that cannot be learnt made only an observation."""
        marks = given & ~np.uint8(LEFT_OUT)
        idle = self.idle[: len(marks)]
        is_told = self._is_told or has(self._all, _LOOKS_AHEAD | _HAS_PROBS).any()
        if not (idle.any() or is_told):
            return marks
        closers, self.mixed = self._closers(marks, idle, growing), 0
        silent = self._are(0, _TERMINAL | _HAS_PROBS)
        for earlier, later in self._steps(tape, marks.copy()):
            closes = closers[later]
            turn(marks, earlier[closes], on=TERMINATED)
            borrows = ~closes & silent[later] & ~has(self._all[earlier], _LOOKS_AHEAD)
            if self._rules.policy.actions:
                turn(marks, earlier[borrows & idle[later]], on=TRUNCATED | LEFT_OUT)
                self.mixed += int(np.count_nonzero(borrows & ~idle[later] & is_told))
        turn(marks, np.flatnonzero(closers), off=TERMINATED, on=TRUNCATED | BARE)
        return marks

    def refuse_stranded(self, tape: Tape, sent: Marks, stop: int) -> None:
        """A step that waits on the server cannot be left out any more."""
        mute = self._are(_IDLE, _TERMINAL | _HAS_PROBS)
        if not (self._rules.policy.actions and mute[len(sent) : stop].any()):
            return
        for earlier, later in self._steps(tape, np.pad(sent, (0, stop - len(sent)))):
            spans = (earlier < len(sent)) & (later >= len(sent))
            if len(rows := later[spans & mute[later] & ~has(self._all[earlier], _LOOKS_AHEAD)]):
                raise InvalidData(
                    "This new row has no action, and the step to it, which was pushed before, "
                    "needs one. Fill it in, or push the file to a new session.",
                    row=int(rows.min()),
                )

    def _closers(self, marks: Marks, idle: Flags, growing: bool) -> Flags:
        """Terminated rows with nothing but an observation. No episode may end in another way."""
        terminated = has(marks, TERMINATED)
        closers: Flags = idle & terminated & ~has(self._all[: len(marks)], _PAYS)
        if (terminated & self._are(0, _IDLE | _TERMINAL)[: len(marks)]).any():
            closers[:] = False
        cut_off = has(marks, TRUNCATED if growing else TRUNCATED | WAITS) & ~terminated
        if (faulty := idle & ~(closers | cut_off)).any():
            lack = "action" if self._rules.policy.actions else "ratio, and nothing to make one of"
            raise InvalidData(
                f"The row starts a step, but has no {lack}. Leave such rows out with "
                "--skip-incomplete or, if they only show where an episode ended, name their "
                "states in --terminal-states.",
                row=int(faulty.argmax()),
            )
        return closers

    def _steps(self, tape: Tape, marks: Marks) -> Iterator[tuple[Ints, Ints]]:
        """The rows that go on, and the next of each."""
        for before, after in successions(tape, len(marks)):
            goes_on = ~has(marks[before["row"]], ENDED) & ~has(self._all[before["row"]], _TERMINAL)
            if self._rules.timeout:
                goes_on &= after["time"] <= before["time"] + self._rules.timeout
            yield before["row"][goes_on], after["row"][goes_on]

    @property
    def _all(self) -> Marks:
        return np.frombuffer(self._traits, np.uint8)

    def _are(self, these: int, but_none_of: int = 0) -> Flags:
        found: Flags = (self._all & (these | but_none_of)) == these
        return found
