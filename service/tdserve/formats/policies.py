"""What rows say of the policy to be valued: which columns each row needs, and which one wins.

A row is judged by its own cells alone, so that it fares alike wherever a stream was cut.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tdserve.arrays import (
    LARGEST_RATIO,
    NO_ACTION,
    Array,
    Columns,
    Events,
    Flags,
    Floats,
    Ints,
    Policy,
    one_hot,
)
from tdserve.errors import InvalidData
from tdserve.formats import policy_cells as cells
from tdserve.formats.checks import Reader
from tdserve.formats.names import Layout, listed, shortened
from tdserve.formats.policy_names import OF_RATIOS, policy_role
from tdserve.formats.table import Column, check_expansion, first_row

_ADVICE = {
    "ratio": "With off_policy, give each row a 'ratio', or a 'target_prob' with an 'action_prob' "
    "or 'action_logp'.",
    "action": "With actions, give each row the 'action' that was taken.",
    "next_action": "Say what the policy to be valued does at the next observation, in "
    "'next_action' or 'next_action_probs'; only a terminated row can do without.",
    "query": "With actions, give each observation an 'action' or 'action_probs'.",
}
_MIXED = (
    "Only some events say what the policy to be valued does. For the others it does what was "
    "logged, so the values are those of a mix of the two."
)


class PolicyReader:
    def __init__(self, reader: Reader, layout: Layout, policy: Policy) -> None:
        """The layout is one that `with_policy` made, for the same kind of rows."""
        self._reader, self._layout, self._policy = reader, layout, policy
        self._all = np.ones(reader.rows, np.bool_)

    def transitions(self, columns: Columns, terminal: Flags | None = None) -> Columns:
        """The same rows with their policy. `terminal` marks those that reach a terminal state."""
        if self._policy.ratios:
            ratio, notes = self._ratios(self._all)
            return replace(columns, ratio=ratio, notes=columns.notes + notes)
        if not self._policy.actions:
            return columns
        self._make_room(1)
        action = self._actions("action", self._all)
        self._require(action == NO_ACTION, "action")
        going_on = ~(columns.terminated if terminal is None else columns.terminated | terminal)
        probs, given = self._choice("next_action", going_on)
        self._require(going_on & ~given, "next_action", "next_action_probs")
        return replace(columns, action=action, next_action_probs=probs)

    def events(self, events: Events, terminal: Flags | None = None) -> Events:
        """The same rows with their policy. `terminal` marks those at a terminal state."""
        leaving = valued = self._all if terminal is None else ~terminal
        if events.truncated is not None:
            leaving = valued & (events.terminated | ~events.truncated)
        if self._policy.ratios:
            ratio, notes = self._ratios(leaving)
            return replace(events, ratio=ratio, notes=events.notes + notes)
        if not self._policy.actions:
            return events
        self._make_room(2)
        action = self._actions("action", valued)
        self._require(leaving & (action == NO_ACTION), "action")
        here, says_here = self._probs("action_probs", valued)
        ahead, says_ahead = self._choice("next_action", onward := leaving & ~events.terminated)
        notes = events.notes
        is_whole = says_here[valued].all() or says_ahead[onward].all()
        if not is_whole and (says_here.any() or says_ahead.any()):
            notes += (_MIXED,)
        return replace(
            events, action=action, action_probs=here, next_action_probs=ahead, notes=notes
        )

    def query(self) -> Floats:
        """The chance of each action, at each observation."""
        self._make_room(1)
        probs, given = self._choice("action", self._all)
        self._require(~given, "action", "action_probs", advice="query")
        return probs

    def _ratios(self, needed: Flags) -> tuple[Floats, tuple[str, ...]]:
        ratio = self._numbers("ratio", cells.ratios, needed)
        left = needed & np.isnan(ratio)
        columns = self._layout.columns
        notes: tuple[str, ...] = ()
        others = [name for role in OF_RATIOS[1:] for name in columns[role]]
        if columns["ratio"] and others:
            notes = (f"Ignored {listed(others)} wherever {listed(columns['ratio'])} is given.",)
        if not left.any():
            return ratio, notes
        target = self._numbers("target_prob", cells.probabilities, left)
        if columns["ratio"] or not others:
            self._require(left & np.isnan(target), "ratio")
        self._require(left & np.isnan(target), "target_prob", advice="ratio")
        for role, decode in (
            ("action_prob", cells.propensities),
            ("action_logp", cells.propensities_of_logs),
        ):
            logged = self._numbers(role, decode, left)
            if (row := first_row(target > LARGEST_RATIO * logged)) is not None:
                raise InvalidData(
                    f"The probability is so small that the ratio is past {LARGEST_RATIO:g}.",
                    row=row,
                    column=shortened(columns[role][0]),
                )
            np.copyto(ratio, np.minimum(target / logged, LARGEST_RATIO), where=left)
            left = left & np.isnan(logged)
        self._require(left, "action_prob", "action_logp", advice="ratio")
        return ratio, notes

    def _choice(self, role: str, among: Flags) -> tuple[Floats, Flags]:
        """From one action or from the chance of each, and the rows that give either."""
        action = self._actions(role, among)
        probs, mixed = self._probs(f"{role}_probs", among)
        if not (certain := action != NO_ACTION).any():
            return probs, mixed
        if (row := first_row(certain & mixed)) is not None:
            names = [self._layout.columns[each][0] for each in (role, f"{role}_probs")]
            raise InvalidData(
                f"The row gives both {listed(names[:1])} and {listed(names[1:])}. Keep the one "
                "that describes the policy to be valued.",
                row=row,
                column=shortened(names[1]),
            )
        hot = one_hot(action, len(self._policy.actions))
        return probs + hot if mixed.any() else hot, certain | mixed

    def _probs(self, role: str, among: Flags) -> tuple[Floats, Flags]:
        """Zeros on a row that gives none."""
        names, actions = self._layout.columns[role], self._policy.actions
        probs, given = np.zeros((len(among), len(actions))), self._given(names, among)
        if not given.any():
            return probs, given
        if len(names) == 1:
            values = self._read(names[0], partial(cells.distributions, actions), given)
        elif len(names) == len(actions):
            values = np.column_stack([self._read(n, cells.probabilities, given) for n in names])
        else:
            detail = f"The columns {listed(names)} are not one for each of {listed(actions)}."
            raise InvalidData(detail, column=shortened(names[-1]))
        probs[given] = self._read(names[0], lambda _: cells.normalised(values), given)
        return probs, given

    def _actions(self, role: str, among: Flags) -> Ints:
        decode = partial(cells.action_numbers, self._policy.actions)
        return self._filled(np.full(len(among), NO_ACTION), role, decode, among)

    def _numbers(self, role: str, decode: Callable[[Column], Floats], among: Flags) -> Floats:
        return self._filled(np.full(len(among), np.nan), role, decode, among)

    def _filled(
        self, blank: Array, role: str, decode: Callable[[Column], Array], among: Flags
    ) -> Array:
        names = self._layout.columns[role]
        if (given := self._given(names, among)).any():
            blank[given] = self._read(names[0], decode, given)
        return blank

    def _given(self, names: tuple[str, ...], among: Flags) -> Flags:
        """The rows `among` these that have a cell. The others may hold anything."""
        given = np.zeros(len(among), np.bool_)
        for name in names if among.any() else ():
            given |= ~self._reader.read(name, lambda column: column.missing())
        return given & among

    def _read(self, name: str, decode: Callable[[Column], Array], rows: Flags) -> Array:
        return self._reader.read(name, decode, None if rows.all() else rows)

    def _make_room(self, matrices: int) -> None:
        """One label in a cell becomes a number for each action."""
        entries = matrices * self._reader.rows * len(self._policy.actions)
        check_expansion(8 * entries, self._reader.limits)

    def _require(self, lacking: Flags, *roles: str, advice: str | None = None) -> None:
        """Refuse the first row that is `lacking`, which any of these roles would have served."""
        if (row := first_row(lacking)) is None:
            return
        remedy = _ADVICE[advice or roles[0]]
        if names := [name for role in roles for name in self._layout.columns[role]]:
            detail, column = f"The row has no {roles[0]}. {remedy}", names[0]
        elif fields := [name for name in self._fields() if policy_role(name) in roles]:
            column = fields[0]
            detail = (
                f"The column {listed([column])} could be a field, or the row's {roles[0]}. Send "
                "each observation as an object in 'obs', or rename the field."
            )
        else:
            column, among = roles[0], listed(self._reader.table.names)
            detail = f"There is no {column} column among {among}. {remedy}"
        raise InvalidData(detail, row=row, column=shortened(column))

    def _fields(self) -> tuple[str, ...]:
        return self._layout.obs + self._layout.next_obs
