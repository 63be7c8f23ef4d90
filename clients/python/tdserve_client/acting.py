"""A Gymnasium environment's actions, and policies over them, in the form that a session takes."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from gymnasium import Space, spaces
from numpy.typing import NDArray

from tdserve_client.errors import InvalidData, InvalidRequest
from tdserve_client.policy import Asked
from tdserve_client.policy_checks import chances, only

# From an observation to an action or to the probabilities of all; or those, the same everywhere.
Policy: TypeAlias = Callable[[Any], Any] | Sequence[float] | NDArray[Any]


class Acting:
    """The columns that a session asks for beside a step: none, its ratio, or its actions."""

    def __init__(
        self, asked: Asked, space: Space[Any] | None, policy: Policy | None, behavior: Policy | None
    ) -> None:
        _check_arguments(asked, policy, behavior)
        self.has_ratios, self._labels = asked.ratios, list(asked.actions)
        self.is_asked = asked.ratios or bool(asked.actions)
        self.waits = bool(asked.actions) and policy is None
        """Whether the next action is the one that is really taken."""
        self._policies = {"policy": policy, "behavior": behavior}
        self._warned = False
        if not self.is_asked:
            return
        if not isinstance(space, spaces.Discrete):
            raise InvalidRequest(
                f"The wrapper needs a Discrete action space for this session, and not {space}. "
                "Give the ratios or the actions to `session.stream().add` yourself."
            )
        self._start, self._count = int(space.start), int(space.n)
        if asked.actions and len(asked.actions) != self._count:
            raise InvalidRequest(
                f"The session has {len(asked.actions):,} actions and the environment has "
                f"{self._count:,}. Create it with `actions=env.action_space.n`, or as many labels."
            )
        for name, given in self._policies.items():
            if given is not None and not callable(given):
                self._policies[name] = self._checked(given, f"`{name}`, which is no function,")

    def label(self, action: Any) -> str:
        """The session's label for one of the environment's actions."""
        if not self._labels:
            raise InvalidRequest("The session was created without `actions`.")
        return self._labels[self._place(action, "The action")]

    def taking(self, obs: Any, action: Any) -> dict[str, Any]:
        """The columns for taking this action at this observation."""
        if not self.has_ratios:
            return {"action": self.label(action)}
        place = self._place(action, "The action")
        target, acting = self._chances("policy", obs), self._chances("behavior", obs)
        if not acting[place]:
            raise InvalidData(
                f"The action {action} was taken, but `behavior` gives it no chance at {obs!r:.60}. "
                "It must give the probabilities by which the actions are really chosen."
            )
        if not self._warned and not acting.all() and target[acting == 0].any():
            self._warned = True
            logging.getLogger("tdserve_client").warning(
                "At %.60r, `policy` takes an action that `behavior` never does. No ratio can make "
                "up for that, so the values are not those of `policy`.",
                obs,
            )
        return {"ratio": target[place] / acting[place]}

    def following(self, obs: Any) -> dict[str, Any]:
        """The columns for what the policy to be valued does at a next observation."""
        if not self._labels:
            return {}
        choice = self._choice("policy", obs)
        if isinstance(choice, int):
            return {"next_action": self._labels[choice]}
        return {"next_action_probs": choice}

    def _choice(self, name: str, obs: Any) -> int | NDArray[np.float64]:
        """The place of one action, or the probabilities of all."""
        policy = self._policies[name]
        if not callable(policy):
            return np.asarray(policy)
        answer, source = policy(obs), f"The result of `{name}`"
        try:
            is_action = np.isscalar(only(answer)) and (self._count > 1 or not np.ndim(answer))
        except ValueError:  # such as an action beside a recurrent state
            is_action = True
        return self._place(answer, source) if is_action else self._checked(answer, source)

    def _chances(self, name: str, obs: Any) -> NDArray[np.float64]:
        choice = self._choice(name, obs)
        return np.eye(1, self._count, choice)[0] if isinstance(choice, int) else choice

    def _checked(self, given: Any, source: str) -> NDArray[np.float64]:
        try:
            # A network answers for a batch of one.
            numbers = chances(
                given[0] if getattr(given, "shape", ()) == (1, self._count) else given, self._count
            )
        except (TypeError, ValueError) as error:
            raise InvalidData(f"{source} {error}.") from None
        return numbers / float(numbers.sum())

    def _place(self, action: Any, source: str) -> int:
        try:
            return range(self._start, self._start + self._count).index(only(action))
        except ValueError:
            raise InvalidData(
                f"{source} is {action!r:.60}, but the environment's actions are the whole numbers "
                f"from {self._start} to {self._start + self._count - 1}."
            ) from None


def _check_arguments(asked: Asked, policy: Policy | None, behavior: Policy | None) -> None:
    if asked.ratios and (policy is None or behavior is None):
        raise InvalidRequest(
            "A session with `off_policy` needs both `policy=`, the policy to be valued, and "
            "`behavior=`, the one that acts."
        )
    if policy is not None and not (asked.ratios or asked.actions):
        raise InvalidRequest(
            "This session values the policy that acts, and would ignore `policy=`. Create it with "
            "`actions=env.action_space.n` or `off_policy=True`."
        )
    if behavior is not None and not asked.ratios:
        raise InvalidRequest("Only a session with `off_policy` takes `behavior=`. Leave it out.")
