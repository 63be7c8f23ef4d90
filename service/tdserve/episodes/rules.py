"""The settings that say where an episode ends, and what its steps are worth."""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import AS_LOGGED, Flags, Labels, Observations, Policy, runs


class EpisodeRules(NamedTuple):
    discount: float
    terminal_states: frozenset[str] = frozenset()
    period: float | None = None
    """The time to which a discount applies. With None, it applies to a step."""
    timeout: float | None = None
    """The silence after which an episode has terminated."""
    policy: Policy = AS_LOGGED

    @property
    def timed(self) -> bool:
        return self.period is not None or self.timeout is not None

    def terminal(self, obs: Observations) -> Flags | None:
        """Which rows are at a terminal state, where there are such states."""
        if not (self.terminal_states and isinstance(obs, Labels)):
            return None
        by_code = np.zeros(len(obs.names) + 1, np.bool_)  # A code of -1 picks the last entry.
        for run in runs(len(obs.names)):
            by_code[run] = list(map(self.terminal_states.__contains__, obs.names[run]))
        return by_code[obs.codes]
