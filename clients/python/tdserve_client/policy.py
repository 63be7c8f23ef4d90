"""The columns that tell a session of the policy to be valued.

They are kept apart from the roles in `names.py`: a session that does not ask for them ignores them,
so in a frame they may hold anything.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

from tdserve_client.columns import NUMERIC_KINDS, check_lengths, is_scalar, to_column
from tdserve_client.frames import as_frame
from tdserve_client.names import CHANCES, listed, plain
from tdserve_client.rows import Column, Records, Route


class StepPolicy(TypedDict, total=False):
    """The first four are for a session with `off_policy`, and the rest for one with `actions`."""

    ratio: Any
    target_prob: Any
    action_prob: Any
    action_logp: Any
    action: Any
    next_action: Any
    next_action_probs: Any


class EventPolicy(StepPolicy, total=False):
    action_probs: Any


KEYWORDS = {"transitions": StepPolicy.__optional_keys__, "events": EventPolicy.__optional_keys__}
Distribution: TypeAlias = NDArray[Any] | dict[str, float]

_MOST_ACTIONS = 1024
OF_RATIOS = ("ratio", "target_prob", "action_prob", "action_logp")
_RIVALS = {
    "target_prob": "ratio",
    "action_prob": "ratio",
    "action_logp": "ratio|actionprob|pscore|propensity",
    "next_action": "nextactionprobs.*",
    "next_action_probs": "nextactions?",
    "action_probs": "nextactions?|nextactionprobs.*",
}


def keywords(route: Route, policy: Mapping[str, Any]) -> dict[str, Any]:
    """Those that have a value."""
    if unknown := policy.keys() - KEYWORDS[route]:
        raise TypeError(
            f"Unexpected keyword argument {min(unknown)!r}. For {route}, those about a policy are "
            f"{listed(sorted(KEYWORDS[route]))}."
        )
    return {name: value for name, value in policy.items() if value is not None}


def for_all_rows(name: str, value: Any) -> Distribution | None:
    """The value, if it gives each action one probability, and not one for each row."""
    if name not in CHANCES or is_scalar(value) or not hasattr(value, "__len__"):
        return None
    if not 0 < len(value) <= _MOST_ACTIONS:
        return None
    named = by_label(value)
    try:
        array = np.asarray(value if named is None else list(named.values()))
    except (TypeError, ValueError):
        return None
    if not is_numbers(array):
        return None
    return array if named is None else dict(zip(named, array.tolist(), strict=True))


def repeated(one: Distribution, count: int) -> Column:
    return [one] * count if isinstance(one, dict) else np.broadcast_to(one, (count, len(one)))


def for_each_row(name: str, value: Any) -> Any:
    """A frame of probabilities as rows, if its columns are labels, whose order may be any."""
    frame = as_frame(value) if name in CHANCES else None
    if frame is None or (_are_places(frame.keys) and not isinstance(value, Mapping)):
        return value
    columns = {str(key): to_column(value[key], name) for key in frame.keys}
    check_lengths(columns, next(iter(columns)))
    return list(Records(columns))


def is_numbered(name: str, value: Any) -> bool:
    """Whether these are probabilities under pandas' own 0, 1, …, which may be places or labels."""
    if name not in CHANCES or not hasattr(type(value), "iloc"):
        return False
    return 0 < value.shape[-1] <= _MOST_ACTIONS and _are_places(list(value.axes[-1]))


def as_labelled(value: Any, actions: Mapping[str, int]) -> Any:
    """Such a frame or series, going by label if its numbers are the session's labels."""
    names = list(map(str, value.axes[-1]))
    if names == list(actions) or not actions.keys() >= set(names):
        return value
    return value.set_axis(names, axis=value.ndim - 1)


def without_rivals(frame: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A keyword is meant, so no column that happens to be in the frame may overrule it."""
    if not (rivals := [_RIVALS[name] for name in given.keys() & _RIVALS]):
        return dict(frame)
    pattern = re.compile("|".join(rivals))
    return {name: c for name, c in frame.items() if not pattern.fullmatch(plain(name))}


def by_label(value: Any) -> dict[str, Any] | None:
    """A dict's entries, or those of a pandas series such as `value_counts` gives."""
    is_series = hasattr(type(value), "iloc") and value.ndim == 1
    if isinstance(value, Mapping) or (is_series and not _are_places(list(value.index))):
        return {str(label): cell for label, cell in value.items()}
    return None


def _are_places(keys: list[Any]) -> bool:
    """Whether pandas or polars made these names up."""
    return all(key in (place, f"column_{place}") for place, key in enumerate(keys))


class Asked(NamedTuple):
    """What a session's settings ask of its rows."""

    ratios: bool
    actions: dict[str, int]
    """Each label's place."""
    has_terminal_states: bool

    @classmethod
    def by(cls, config: Mapping[str, Any]) -> Self:
        actions = config.get("actions") or 0
        labels = map(str, range(actions) if isinstance(actions, int) else actions)
        places = {label: place for place, label in enumerate(labels)}
        return cls(bool(config.get("off_policy")), places, bool(config.get("terminal_states")))

    def ignores(self, name: str) -> bool:
        return not (self.ratios if name in OF_RATIOS else self.actions)


def ignored(name: str) -> str:
    setting = "off_policy" if name in OF_RATIOS else "actions"
    return f"`{name}` is ignored, because the session was created without `{setting}`."


def is_numbers(array: NDArray[Any]) -> bool:
    return array.ndim == 1 and array.dtype.kind in NUMERIC_KINDS
