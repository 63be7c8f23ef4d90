"""A table's ratios or actions, by the server's rules.

Which rows can do without shows only once the episodes' ends are known. So a blank passes here where
it might be right, and `idling` or `following` judges it.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from tdserve.arrays import Columns, Events, Flags, Floats, Policy
from tdserve.errors import InvalidData
from tdserve.formats.checks import Reader
from tdserve.formats.names import Layout
from tdserve.formats.policies import PolicyReader
from tdserve.formats.table import Column
from tdserve.pushing import cells
from tdserve.pushing.policy_columns import NEXT_CHOICE, roles_of


class _WithGaps:
    """A column in which NA and NaN are blanks, unless an action has that label."""

    def __init__(self, column: Column, actions: tuple[str, ...]) -> None:
        self._column = column
        self._gaps = cells.absent(column, [w for w in cells.NA_OR_NONE if w not in actions])

    def __len__(self) -> int:
        return len(self._column)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._column, name)

    def missing(self) -> Flags:
        return self._gaps


class PolicyRows:
    def __init__(self, reader: Reader, layout: Layout, policy: Policy) -> None:
        self._layout, self._policy, self._rows = layout, policy, reader.rows
        self._columns = {
            name: cast("Column", reader.read(name, lambda c: _WithGaps(c, policy.actions)))
            for role in roles_of(policy)
            for name in layout.columns[role]
        }
        whole, own = reader.table, self._columns
        table = whole._replace(column=lambda n: own[n] if n in own else whole.column(n))
        self._reader = PolicyReader(
            Reader(table, reader.shape, reader.limits, reader.leading), layout, policy
        )

    def events(self, events: Events, terminal: Flags | None, closing: Flags) -> Events:
        """The `closing` rows most likely start no step, and may hold any ratio if so."""
        idle = self.idle()
        try:
            return self._read(events, terminal, idle)
        except InvalidData:
            if not closing.any():
                raise
        return self._read(events, terminal, idle | closing)

    def transitions(self, rows: Columns, terminal: Flags | None) -> tuple[Columns, Floats | None]:
        """And what the policy to be valued does at each row's own observation."""
        if self._policy.ratios:
            return self._reader.transitions(rows), None
        ended = rows.terminated if terminal is None else rows.terminated | terminal
        read = self._reader.events(Events(rows.obs, rows.reward, ended, np.zeros(len(rows), int)))
        rows = replace(rows, action=read.action, next_action_probs=read.next_action_probs)
        return rows, read.action_probs

    def idle(self) -> Flags:
        """The rows that lack their action, or their ratio."""
        if self._policy.actions:
            return self._blank("action")
        lacks_part = self._blank("target_prob") | self._blank("action_prob", "action_logp")
        return self._blank("ratio") & lacks_part

    def gaps(self, rows: Flags) -> dict[str, Flags]:
        """For each column that leaves some of these `rows` idle, which."""
        roles = ("action",) if self._policy.actions else roles_of(self._policy)
        return self._gaps(rows & self.idle(), roles)

    def gaps_ahead(self, rows: Flags) -> dict[str, Flags]:
        """The same for those that name no next action, if nothing else gives one."""
        if not self._policy.actions or self._layout.columns["action_probs"]:
            return {}
        return self._gaps(rows & self._blank(*NEXT_CHOICE), NEXT_CHOICE)

    def _gaps(self, lacking: Flags, roles: tuple[str, ...]) -> dict[str, Flags]:
        return {
            name: found
            for role in roles
            for name in self._layout.columns[role]
            if (found := lacking & self._columns[name].missing()).any()
        }

    def _read(self, events: Events, terminal: Flags | None, idle: Flags) -> Events:
        flagged = replace(events, terminated=events.terminated & ~idle, truncated=idle)
        read = self._reader.events(flagged, terminal)
        return replace(read, terminated=events.terminated, truncated=events.truncated)

    def _blank(self, *roles: str) -> Flags:
        blank = np.ones(self._rows, np.bool_)
        for name in (name for role in roles for name in self._layout.columns[role]):
            blank &= self._columns[name].missing()
        return blank
