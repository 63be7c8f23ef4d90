"""What a rollout's observations show of its axes, and of how its environments reset."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdserve_client.errors import InvalidData
from tdserve_client.names import OBSERVATIONS

# So many coincidences in a row are taken for a pattern.
_ENOUGH = 8
_SAMPLE = 1024


def doubt_order(rows: dict[str, Any], steps: int, count: int) -> list[str]:
    """The `rows` are by role. Raises if time is the second axis."""
    arrays = {}
    for role in ("obs", "next_obs", "reward", "terminated", "done", "truncated"):
        with suppress(TypeError, ValueError):  # the server will say what is wrong with it
            value = rows.get(role, False)
            if isinstance(value, Mapping):
                value = np.column_stack([value[key] for key in sorted(value)])
            array = np.asarray(value)
            if array.ndim or role not in OBSERVATIONS:
                array = array if array.ndim else np.full(steps * count, array)
                arrays[role] = array.reshape(steps, count, -1)
    if len(arrays) < 6 or arrays["obs"].shape != arrays["next_obs"].shape:
        return []
    obs, next_obs, reward, *flags = arrays.values()
    terminated, done, truncated = (flag[..., 0] == 1 for flag in flags)
    ended = terminated | done | truncated

    # A corner is enough to tell the axes apart.
    head, tail, going = obs[:32, :32], next_obs[:32, :32], ~ended[:32, :32]
    down = _equal(tail[:-1], head[1:])[going[:-1]]
    across = _equal(tail[:, :-1], head[:, 1:])[going[:, :-1]]
    if across.size >= _ENOUGH and across.all() and not down.all():
        raise InvalidData(
            "Each `next_obs` is the `obs` that follows along the second axis, so these arrays are "
            "(environment, time). Pass `array.swapaxes(0, 1)` for each.",
            column="obs",
        )

    t, n = np.nonzero(ended[:-1])
    if len(t) < _ENOUGH or not _equal(next_obs[t, n], obs[t + 1, n]).all():
        return []
    # A state that terminates is reached in no other way, whereas a first state may well be.
    is_ordinary = np.vstack([np.ones((1, count), bool), ~ended[:-1]])
    others = obs[: 1 + _SAMPLE // count][is_ordinary[: 1 + _SAMPLE // count]]
    last = [at for at in zip(t, n, strict=True) if not truncated[at]][:_ENOUGH]
    are_first = any(_equal(others, next_obs[at]).any() for at in last)
    if not are_first and not (ended[t + 1, n] | (reward[t + 1, n, 0] != 0)).any():
        return [
            "Each step after an episode's end starts from its `next_obs` and has no reward. If "
            "the environments reset on the next step, as Gymnasium's do by default, those steps "
            "are no transitions, and values are wrong: drop them, or use `SendVectorTransitions`."
        ]
    if (truncated & ~terminated)[t, n].any():
        return [
            "Each episode's last `next_obs` is the next episode's first `obs`, so truncated steps "
            "seem to cross a reset, and values are wrong. Put `final_obs` in their `next_obs`."
        ]
    return []


def _equal(one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray((one == other).all(axis=-1))
