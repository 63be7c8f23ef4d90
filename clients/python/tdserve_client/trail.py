"""From what happens in each of several environments to the rows of one stream."""

import logging
import secrets
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tdserve_client.acting import Acting
from tdserve_client.columns import detached
from tdserve_client.spaces import Observe
from tdserve_client.stream import Stream

# Resets that cost at least so many steps, and this share of all, are worth a warning.
_MANY, _SHARE = 20, 0.01


class _Step(NamedTuple):
    obs: Any
    reward: Any
    next_obs: Any
    columns: dict[str, Any]


@dataclass
class _Walk:
    """Where one environment is."""

    id: int
    last: Any = None
    """Its observation as the session takes it; None between episodes."""
    raw: Any = None
    """The same as a policy takes it, if there are ratios."""
    taken: dict[str, Any] = field(default_factory=dict)
    """The columns for the action under way."""
    waiting: _Step | None = None
    """The step before, if it needs that action."""


class Trail:
    """Pairs each observation with the one before it in the same environment and episode."""

    def __init__(self, stream: Stream, count: int, observe: Observe, acting: Acting) -> None:
        self.stream, self.observe, self.acting = stream, observe, acting
        # Other processes may feed the session too, and may have been given the same seeds.
        base = secrets.randbits(62)
        self._walks = [_Walk(base + index) for index in range(count)]
        self._steps = self._lost = 0
        self._drops_truncated = self._has_terminated = self._warned = False

    def is_open(self, index: int) -> bool:
        return self._walks[index].last is not None

    def abandon(self, index: int) -> None:
        walk = self._walks[index]
        if walk.waiting is not None:
            self._count_lost()
        if walk.last is not None:
            # No row has ended the episode, so under its id the next could pass for its sequel.
            walk.id += len(self._walks)
            walk.last = walk.waiting = None

    def start(self, index: int, obs: Any) -> None:
        self.abandon(index)
        self._arrive(self._walks[index], obs, detached(self.observe(obs)))

    def act(self, index: int, action: Any) -> None:
        """Before the environment moves, so that a refusal changes nothing."""
        walk = self._walks[index]
        if self.acting.is_asked and walk.last is not None:
            walk.taken = self.acting.taking(walk.raw, action)

    def step(self, index: int, obs: Any, reward: Any, terminated: Any, truncated: Any) -> None:
        walk, waits = self._walks[index], self.acting.waits
        if waits and self.drops(terminated, truncated):
            return self.leave_out(index)
        before, after = walk.last, None if obs is None else detached(self.observe(obs))
        self._arrive(walk, obs, None if terminated or truncated else after)
        if before is None:  # this "step" was the reset that follows an episode's end
            return None
        self._release(walk, truncated=False)
        self._steps += 1
        self._has_terminated |= bool(terminated)
        if waits and not terminated:
            walk.waiting = _Step(before, detached(reward), after, walk.taken)
            return None
        columns = walk.taken if terminated else walk.taken | self.acting.following(obs)
        row = (before, reward, after, terminated, truncated)
        return self.stream.add(*row, episode=walk.id, **columns)

    def drops(self, terminated: Any, truncated: Any) -> bool:
        """Whether to leave a step out, where a truncated one cannot be sent."""
        # To keep only those steps at the time limit that terminate would make ends too likely.
        self._drops_truncated |= bool(truncated and not terminated)
        return bool(truncated) and self._drops_truncated

    def leave_out(self, index: int) -> None:
        """End the episode before the step that was just taken."""
        walk = self._walks[index]
        if walk.waiting is not None:
            walk.last = None
            self._release(walk, truncated=True)
        self.abandon(index)

    def _arrive(self, walk: _Walk, obs: Any, observed: Any) -> None:
        walk.last = observed
        if self.acting.has_ratios:
            walk.raw = deepcopy(obs)

    def _release(self, walk: _Walk, *, truncated: bool) -> None:
        if (step := walk.waiting) is not None:
            walk.waiting = None
            row = (step.obs, step.reward, step.next_obs, False, truncated)
            self.stream.add(*row, episode=walk.id, **step.columns, next_action=walk.taken["action"])

    def _count_lost(self) -> None:
        self._lost += 1
        is_many = self._lost >= max(_MANY * len(self._walks), _SHARE * self._steps)
        if is_many and self._has_terminated and not self._warned:
            self._warned = True
            logging.getLogger("tdserve_client").warning(
                "%d of %d steps were left out, since a reset came before their next action. Steps "
                "that terminate are kept, so ends seem too likely. Pass `policy=`, or end episodes "
                "with Gymnasium's `TimeLimit`.",
                self._lost,
                self._steps,
            )
