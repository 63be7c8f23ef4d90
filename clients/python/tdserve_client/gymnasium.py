"""Gymnasium wrappers that stream every transition to a session. Needs the `gymnasium` extra."""

import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from tdserve_client.columns import detached
from tdserve_client.errors import InvalidRequest
from tdserve_client.session import Session

__all__ = ["SendTransitions", "SendVectorTransitions"]

Observe = Callable[[Any], Any]


class SendTransitions(gym.Wrapper[Any, Any, Any, Any]):
    """Streams an environment's transitions. `close` sends the last of them.

    `observe` turns an observation into what the session takes. By default that is a label for a
    table, such as `7` or `14,10,0`, and otherwise `gymnasium.spaces.flatten` of the observation.
    Other keywords go to `Session.stream`.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        session: Session,
        observe: Observe | None = None,
        **batching: Any,
    ) -> None:
        super().__init__(env)
        self._trail = _Trail(session, env.observation_space, 1, observe, batching)
        self.stream = self._trail.stream

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._trail.start(0, obs)
        return obs, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, info = self.env.step(action)
        self._trail.step(0, obs, reward, terminated, truncated)
        return obs, reward, terminated, truncated, info

    def close(self) -> None:
        with closing(self.stream):
            self.env.close()


class SendVectorTransitions(VectorWrapper):
    """`SendTransitions` for a vector environment, in any autoreset mode."""

    def __init__(
        self, env: VectorEnv, session: Session, observe: Observe | None = None, **batching: Any
    ) -> None:
        super().__init__(env)
        self._trail = _Trail(session, env.single_observation_space, env.num_envs, observe, batching)
        self.stream = self._trail.stream

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask")  # read first: the environment takes it out
        batch, infos = self.env.reset(seed=seed, options=options)
        for index, obs in enumerate(iterate(self.observation_space, batch)):
            if mask is None or mask[index]:
                self._trail.start(index, obs)
        return batch, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        batch, rewards, terminations, truncations, infos = self.env.step(actions)
        for index, obs in enumerate(iterate(self.observation_space, batch)):
            outcome = rewards[index], terminations[index], truncations[index]
            if (final := _final_obs(infos, index)) is None:
                self._trail.step(index, obs, *outcome)
            else:  # reset in the same step, so `obs` is already the next episode's
                self._trail.step(index, final, *outcome)
                self._trail.start(index, obs)
        return batch, rewards, terminations, truncations, infos

    def close(self, **kwargs: Any) -> None:
        with closing(self.stream):
            self.env.close(**kwargs)


class _Trail:
    """Pairs each observation with the one before it in the same environment and episode."""

    def __init__(
        self,
        session: Session,
        space: gym.Space[Any],
        count: int,
        observe: Observe | None,
        batching: dict[str, Any],
    ) -> None:
        if not isinstance(session, Session):
            raise InvalidRequest("Pass `client.session(name)`, from a `Client`: Gymnasium blocks.")
        is_table = session.info().config.get("features", {}).get("kind") == "table"
        self._observe = observe or (_label if is_table else partial(gym.spaces.flatten, space))
        self._last: list[Any] = [None] * count
        # Other processes may feed the session too, and may have been given the same seeds.
        base = secrets.randbits(62)
        self._ids = list(range(base, base + count))
        self.stream = session.stream(**batching)

    def start(self, index: int, obs: Any) -> None:
        if self._last[index] is not None:
            # No row has ended the episode, so under its id the next could pass for its sequel.
            self._ids[index] += len(self._ids)
        self._last[index] = detached(self._observe(obs))

    def step(self, index: int, obs: Any, reward: Any, terminated: Any, truncated: Any) -> None:
        before, after = self._last[index], detached(self._observe(obs))
        self._last[index] = None if terminated or truncated else after
        # With nothing before it, this "step" was the reset that follows an episode's end.
        if before is not None:
            self.stream.add(before, reward, after, terminated, truncated, episode=self._ids[index])


def _final_obs(infos: Any, index: int) -> Any:
    if isinstance(infos, list):  # under DictInfoToList
        return infos[index].get("final_obs")
    return (
        infos["final_obs"][index] if "final_obs" in infos and infos["_final_obs"][index] else None
    )


def _label(obs: Any) -> str:
    """The same text whether the parts come as Python's types or, from a batch, as NumPy's."""
    return ",".join(map(str, _leaves(obs)))


def _leaves(obs: Any) -> Iterator[Any]:
    if isinstance(obs, np.ndarray | np.generic):
        obs = obs.tolist()
    if isinstance(obs, Mapping):
        obs = [obs[key] for key in sorted(obs)]
    if isinstance(obs, list | tuple):
        for part in obs:
            yield from _leaves(part)
    else:
        yield int(obs) if isinstance(obs, bool) else obs
