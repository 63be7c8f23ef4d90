"""A Gymnasium observation in the form that a session takes."""

import logging
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from tdserve_client.columns import NUMERIC_KINDS
from tdserve_client.errors import InvalidRequest
from tdserve_client.frames import untracked
from tdserve_client.names import field_names

Observe = Callable[[Any], Any]


def observer(space: Space[Any], features: dict[str, Any]) -> Observe:
    """A label for a table, named fields where both sides have names, and else a flat vector."""
    if features.get("kind") == "table":
        return _Labeller(space)
    wanted = field_names(features)
    if wanted and isinstance(space, spaces.Dict):
        # A category stays one field, where `flatten` would spread it and sort the keys.
        return lambda obs: dict(_fields(_typed(space, obs), ""))
    if features.get("kind") == "record":
        raise InvalidRequest(
            f"A record's fields have names, and a {type(space).__name__} space has none. Pass "
            f"`observe=`, a function from an observation to a dict of {', '.join(wanted)}."
        )
    return partial(spaces.flatten, space)


def leaves(obs: Any) -> Iterator[Any]:
    """The parts as Python's own types, in an order that does not depend on a dict's."""
    if hasattr(obs, "tolist"):
        obs = obs.tolist()
    if isinstance(obs, Mapping):
        obs = [obs[key] for key in _in_order(obs)]
    if isinstance(obs, list | tuple):
        for part in obs:
            yield from leaves(part)
    else:
        yield int(obs) if isinstance(obs, bool) else obs


class _Labeller:
    def __init__(self, space: Space[Any]) -> None:
        self._space, self._is_first = space, True

    def __call__(self, obs: Any) -> str:
        label = _label(_typed(self._space, obs))
        if self._is_first and label != _label(obs):
            logging.getLogger("tdserve_client").warning(
                "The observation %.80s is not of its space's type, so its label is %.80r. For "
                "`predict`, take labels from the wrapper's `observe(obs)`.",
                _label(obs),
                label,
            )
        self._is_first = False
        return label


def _label(obs: Any) -> str:
    return ",".join(map(str, leaves(obs)))


def _in_order(obs: Mapping[Any, Any]) -> list[Any]:
    try:
        return sorted(obs)
    except TypeError:  # such as text beside numbers
        return sorted(obs, key=lambda key: (isinstance(key, str), str(key)))


def _typed(space: Space[Any] | None, obs: Any) -> Any:
    """The observation in its space's dtypes, as a batch holds it. What does not fit is left."""
    if isinstance(space, spaces.Dict) and isinstance(obs, Mapping):
        return {key: _typed(space.spaces.get(key), part) for key, part in obs.items()}
    if isinstance(space, spaces.Tuple) and isinstance(obs, tuple | list | np.ndarray):
        return tuple(map(_typed, space.spaces, obs)) if _length(obs) == len(space) else obs
    if space is None or space.dtype is None or space.shape is None:
        return obs
    try:
        array = np.asarray(untracked(obs))
    except ValueError:
        return obs
    if array.dtype == space.dtype:
        return array
    if array.dtype.kind not in NUMERIC_KINDS or array.size != np.prod(space.shape):
        return obs
    with np.errstate(all="ignore"):
        typed = array.astype(space.dtype)
    # Only floats may be rounded: to cut 0.5 down to a whole number would merge states.
    return typed if array.dtype.kind == typed.dtype.kind == "f" or (typed == array).all() else obs


def _length(parts: Any) -> int:
    return len(parts) if getattr(parts, "ndim", 1) else 0


def _fields(obs: Any, name: str) -> Iterator[tuple[str, Any]]:
    """`pos` if it is one value, else `pos_0`, `pos_1`, …; and `arm_angle` in a nested dict."""
    if isinstance(obs, np.ndarray):
        obs = obs.item() if obs.size == 1 else obs.ravel().tolist()
    if isinstance(obs, Mapping | list | tuple):
        for key, part in obs.items() if isinstance(obs, Mapping) else enumerate(obs):
            yield from _fields(part, f"{name}_{key}" if name else str(key))
    else:
        yield name, obs
