"""Rollouts, whose arrays start with the axes (time, environment), as rows.

The reward's shape alone says what is a rollout: only it has no axes of its own. Row `t * N + n`
is step `t` of environment `n`.
"""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from tdserve_client.columns import is_scalar, to_tags
from tdserve_client.errors import InvalidData
from tdserve_client.frames import reading, untracked
from tdserve_client.names import OBSERVATIONS, role_of
from tdserve_client.rollout_doubts import doubt_order
from tdserve_client.rows import Route, Unreadable


def flattened(route: Route, given: dict[str, Any], reward: str) -> tuple[dict[str, Any], list[str]]:
    """The arguments with a row for each step of each environment, if they are a rollout; and
    what is doubtful about it."""
    if type(given[reward]) in (float, int):
        return given, []
    with reading(reward):
        shape = _shape(given[reward])
    if len(shape) < 2 or any(size != 1 for size in shape[2:]):
        return given, []
    steps, count = shape[:2]
    roles = {role_of(name): name for name in given}
    if count < 2 and not _needs_one_id(route, given, roles):
        return given, []
    rows = {}
    for name, value in given.items():
        try:
            with reading(name):
                rows[name] = _rows(value, name, steps, count)
        except InvalidData as fault:
            if role_of(name):
                raise
            rows[name] = Unreadable(fault.detail)
    ids = [name for name in given if role_of(name) == "episode"]
    if all(is_scalar(given[name]) for name in ids):
        # The server makes one id of the two columns, if there are two.
        rows["env_id" if "episode" in ids else "episode"] = np.tile(np.arange(count), steps)
    else:
        _check_ids(rows, [name for name in ids if not is_scalar(given[name])], count)
    if route == "events":  # which have no `next_obs` to show where time runs
        doubt = (
            f"The arrays were read as {steps:,} steps of {count:,} environments. If their first "
            "axis is the environment, the events are paired wrongly: swap the axes."
        )
        return rows, [doubt] if count > steps > 1 else []
    by_role = {role: rows[name] for role, name in roles.items() if role}
    return rows, doubt_order(by_role, steps, count)


def _shape(value: Any) -> tuple[int, ...]:
    """Of a list, as its first entries have it."""
    if isinstance(value, list | tuple):
        return (len(value), *_shape(value[0])) if value else (0,)
    return tuple(getattr(value, "shape", ()) or (np.shape(value) if _is_array(value) else ()))


def _is_array(value: Any) -> bool:
    return (
        hasattr(value, "__array__") and not hasattr(value, "shape") and not hasattr(value, "type")
    )


def _needs_one_id(route: Route, given: dict[str, Any], roles: dict[str | None, str]) -> bool:
    """Rewards of shape (T, 1) are an ordinary column. Only events then lack something."""
    if route != "events" or "episode" in roles or "obs" not in roles:
        return False
    shape = _shape(given[roles["obs"]])
    return len(shape) > 2 and shape[1] == 1


def _rows(value: Any, name: str, steps: int, count: int) -> Any:
    role = role_of(name)
    if isinstance(value, Unreadable):
        return value
    if is_scalar(value):
        return value if name == role else [value] * (steps * count)
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
        value = {key: [step[key] for step in value] for key in value[0]}  # a `Dict` space's batches
    if isinstance(value, Mapping):
        return {key: _merged(part, f"{name}[{key!r}]", steps, count) for key, part in value.items()}
    shape = _shape(value)
    if (role, shape) in (("episode", (count,)), ("time", (steps,))):
        each = np.arange(steps * count)
        places = each % count if role == "episode" else each // count
        tags: Any = to_tags(value, name)
        return tags[places] if isinstance(tags, np.ndarray) else [tags[at] for at in places]
    if role in ("discount", "time", "episode") and shape in ((steps, 1), (1, count)):
        each_step = _merged(value, name, *shape)
        return np.broadcast_to(np.reshape(each_step, shape), (steps, count)).ravel()
    return _merged(value, name, steps, count)


def _merged(value: Any, name: str, steps: int, count: int) -> Any:
    """The value with its first two axes made one."""
    shape = _shape(value)
    if shape[:2] != (steps, count):
        advice = "Give it those two axes first or, for plain rows, give one reward for each row."
        if role_of(name) in OBSERVATIONS and shape[:2] == (steps + 1, count):
            advice = "Pass `obs[:-1]` as `obs`, and `obs[1:]` as `next_obs`."
        raise InvalidData(
            f"The rewards are a rollout of {steps:,} steps of {count:,} environments, but `{name}` "
            f"has the shape {shape}. {advice}",
            column=name.partition("[")[0],
        )
    if isinstance(value, list | tuple):
        parts = list(map(untracked, value))
        if any(len(part) != count for part in parts):
            detail = f"Every step of `{name}` needs an entry for each of {count:,} environments."
            raise InvalidData(detail, column=name)
        if all(type(part) is np.ndarray and part.dtype == parts[0].dtype for part in parts):
            return np.concatenate(parts)
        return list(chain.from_iterable(parts))  # an array would turn mixed labels into text
    return np.asanyarray(untracked(value)).reshape(steps * count, *shape[2:])


def _check_ids(rows: dict[str, Any], names: list[str], count: int) -> None:
    """Episode numbers that each environment counts for itself would splice their histories."""
    columns: list[Any] = [to_tags(rows[name], name) for name in names]
    cells = [c.ravel().tolist() if isinstance(c, np.ndarray) else c for c in columns]
    ids = list(zip(*cells, strict=True))
    for start in range(0, len(ids), count):
        step = [one for one in ids[start : start + count] if one != (None,)]
        if len(set(map(repr, step))) < len(step):
            raise InvalidData(
                f"Two environments have the same `{names[0]}` in step {start // count:,}. Give "
                "each its own, or leave it out to have them numbered.",
                column=names[0],
            )
