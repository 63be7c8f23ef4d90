"""Gymnasium wrappers that stream every transition to a session. Needs the `gymnasium` extra."""

import logging
from collections.abc import Mapping
from contextlib import closing, suppress
from itertools import islice
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from tdserve_client.acting import Acting, Policy
from tdserve_client.errors import InvalidRequest
from tdserve_client.frames import untracked
from tdserve_client.policy import Asked
from tdserve_client.session import Session
from tdserve_client.spaces import Observe as Observe
from tdserve_client.spaces import leaves, observer
from tdserve_client.trail import Trail

__all__ = ["SendTransitions", "SendVectorTransitions"]

# Where an environment that resets in the same step leaves the episode's last observation.
_FINAL_KEYS = ("final_obs", "final_observation", "terminal_observation")
_NO_FINAL = (
    "The environment resets in the same step and gives no `final_obs`, so steps that are "
    "truncated have no next observation and are left out. Have it put `final_obs` in its info."
)
_NO_MODE = (
    "The environment does not say when it resets, so steps that might cross a reset are left "
    'out. Set its `metadata["autoreset_mode"]` before you wrap it.'
)


class SendTransitions(gym.Wrapper[Any, Any, Any, Any]):
    """Streams an environment's transitions. `close` sends the last of them.

    `observe` turns an observation into what the session takes. By default that is a label for a
    table, such as `7` or `14,10,0`; a `Dict`'s own fields for a session that has names; and
    otherwise `gymnasium.spaces.flatten` of the observation. Other keywords go to `Session.stream`.

    `policy` is the policy to be valued: a function from the environment's own observation to an
    action, or to the probabilities of all. A session with `off_policy` needs it, and `behavior`,
    the policy that acts. One with `actions` can do without: each step then waits for the action
    that is really taken next, and is left out if a truncation, a reset or `close` comes first.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        session: Session,
        observe: Observe | None = None,
        *,
        policy: Policy | None = None,
        behavior: Policy | None = None,
        **batching: Any,
    ) -> None:
        super().__init__(env)
        spaces = env.observation_space, getattr(env, "action_space", None)
        self._trail = _trail(session, *spaces, 1, observe, policy, behavior, batching)
        self.stream, self.observe = self._trail.stream, self._trail.observe
        self.action_label = self._trail.acting.label

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._trail.start(0, obs)
        return obs, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._trail.act(0, action)
        obs, reward, terminated, truncated, info = self.env.step(action)
        final = _final_of_one(info) if terminated or truncated else None
        self._trail.step(0, obs if final is None else final, reward, terminated, truncated)
        if final is not None and not _same(final, obs):
            self._trail.start(0, obs)
        return obs, reward, terminated, truncated, info

    def close(self) -> None:
        with closing(self.stream):
            self.env.close()


class SendVectorTransitions(VectorWrapper):
    """`SendTransitions` for a vector environment, in any autoreset mode.

    `policy` and `behavior` are given one environment's observation at a time.
    """

    def __init__(
        self,
        env: VectorEnv,
        session: Session,
        observe: Observe | None = None,
        *,
        policy: Policy | None = None,
        behavior: Policy | None = None,
        **batching: Any,
    ) -> None:
        super().__init__(env)
        self._mode = _autoreset_mode(env)
        spaces = env.single_observation_space, getattr(env, "single_action_space", None)
        self._trail = _trail(session, *spaces, env.num_envs, observe, policy, behavior, batching)
        self.stream, self.observe = self._trail.stream, self._trail.observe
        self.action_label = self._trail.acting.label
        self._batch: Any = None
        self._answered: list[int] = []  # the environments in that batch, which act next
        self._ignores_mask = False
        self._warned: set[str] = set()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask")  # read first: the environment takes it out
        spared = {}
        if mask is not None and self._batch is not None:
            before = enumerate(iterate(self.observation_space, self._batch))
            spared = {place: list(leaves(obs)) for place, obs in before if not mask[place]}
        self._batch, infos = self.env.reset(seed=seed, options=options)
        rows = self._rows(infos)
        # Some environments reset every copy whatever the mask, and only their observations say so.
        self._ignores_mask |= any(not _same(rows[place][1], obs) for place, obs in spared.items())
        if not spared:
            self._abandon_all()
        for place, (index, obs) in enumerate(rows):
            # One that has just ended may yet reset on its next step, so it is never restarted here.
            if place not in spared or (self._ignores_mask and self._trail.is_open(index)):
                self._trail.start(index, obs)
        return self._batch, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self._trail.acting.is_asked:
            for index, action in zip(self._answered, untracked(actions), strict=False):
                self._trail.act(index, action)
        self._batch, rewards, terminations, truncations, infos = self.env.step(actions)
        try:
            self._follow(rewards, terminations, truncations, infos)
        except BaseException:
            self._abandon_all()  # some have missed this step, and must not pair across it
            raise
        return self._batch, rewards, terminations, truncations, infos

    def close(self, **kwargs: Any) -> None:
        with closing(self.stream):
            self.env.close(**kwargs)

    def _abandon_all(self) -> None:
        for index in range(self.num_envs):
            self._trail.abandon(index)

    def _follow(self, rewards: Any, terminations: Any, truncations: Any, infos: Any) -> None:
        for place, (index, obs) in enumerate(self._rows(infos)):
            outcome = rewards[place], terminations[place], truncations[place]
            if self._mode is None and rewards[place] and not self._trail.is_open(index):
                self._warn(_NO_MODE)  # a step that only resets would have no reward
            if terminations[place] or truncations[place]:
                self._end(index, obs, self._final(infos, place), *outcome)
            else:
                self._trail.step(index, obs, *outcome)

    def _end(
        self, index: int, obs: Any, final: Any, reward: Any, terminated: Any, truncated: Any
    ) -> None:
        """An episode's last step, after which `obs` may already be the next episode's first."""
        resets_later = self._mode in (AutoresetMode.NEXT_STEP, AutoresetMode.DISABLED)
        if final is None and resets_later:
            final = obs
        if final is None and self._trail.drops(terminated, truncated):
            self._warn(_NO_FINAL if self._mode else _NO_MODE)
            self._trail.leave_out(index)
        else:
            self._trail.step(index, final, reward, terminated, truncated)
        if resets_later:
            has_reset = final is not obs and not _same(final, obs)
        else:
            has_reset = self._mode is AutoresetMode.SAME_STEP or final is not None
        if has_reset:
            self._trail.start(index, obs)

    def _rows(self, infos: Any) -> list[tuple[int, Any]]:
        """Each observation of the batch, after the number of its environment."""
        batch = list(iterate(self.observation_space, self._batch))
        # ale-py with a `batch_size` answers for whichever environments are ready.
        is_all = len(batch) == self.num_envs
        self._answered = list(range(self.num_envs) if is_all else map(int, infos["env_id"]))
        return list(zip(self._answered, batch, strict=True))

    def _final(self, infos: Any, place: int) -> Any:
        space = self.single_observation_space
        if isinstance(infos, list | tuple):  # under DictInfoToList
            return _as_in_a_batch(space, _final_of_one(infos[place]))
        for key in _FINAL_KEYS:
            finals, mask = infos.get(key), infos.get(f"_{key}")
            if finals is None or (mask is not None and not mask[place]):
                continue
            is_parts = isinstance(finals, tuple) and isinstance(space, gym.spaces.Tuple)
            if is_parts or isinstance(finals, Mapping):
                return next(islice(iterate(self.observation_space, finals), place, None))
            return _as_in_a_batch(space, finals[place])
        return None

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logging.getLogger("tdserve_client").warning(message)


def _trail(
    session: Session,
    observations: gym.Space[Any],
    actions: gym.Space[Any] | None,
    count: int,
    observe: Observe | None,
    policy: Policy | None,
    behavior: Policy | None,
    batching: dict[str, Any],
) -> Trail:
    if not isinstance(session, Session):
        raise InvalidRequest("Pass `client.session(name)`, from a `Client`: Gymnasium blocks.")
    config = session.info().config
    observe = observe or observer(observations, config.get("features", {}))
    acting = Acting(Asked.by(config), actions, policy, behavior)
    return Trail(session.stream(**batching), count, observe, acting)


def _autoreset_mode(env: VectorEnv) -> AutoresetMode | None:
    mode = env.metadata.get("autoreset_mode")
    if env.metadata is env.unwrapped.metadata:
        # A class's metadata may be shared, and then holds the mode of the last one made.
        mode = getattr(env.unwrapped, "autoreset_mode", mode)
    spelt = str(getattr(mode, "value", mode)).replace("_", "").replace("-", "").casefold()
    return next((known for known in AutoresetMode if known.value.casefold() == spelt), None)


def _final_of_one(info: Mapping[str, Any]) -> Any:
    return next((info[key] for key in _FINAL_KEYS if info.get(key) is not None), None)


def _as_in_a_batch(space: gym.Space[Any], obs: Any) -> Any:
    """A final observation skips the batching that gives all others their types and keys."""
    if obs is not None:
        with suppress(TypeError, ValueError, KeyError):
            empty: Any = create_empty_array(space, 1, np.zeros)
            batch = concatenate(space, [obs], empty)
            return next(iterate(batch_space(space, 1), batch))
    return obs


def _same(one: Any, other: Any) -> bool:
    return list(leaves(one)) == list(leaves(other))
