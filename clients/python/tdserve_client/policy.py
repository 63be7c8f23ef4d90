"""The columns that tell a session of the policy to be valued.

They are kept apart from the roles in `names.py`: a session that does not ask for them ignores them,
so in a frame they may hold anything.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

from tdserve_client.columns import NUMERIC_KINDS, check_lengths, is_missing, is_scalar, to_column
from tdserve_client.errors import InvalidData
from tdserve_client.frames import as_frame, untracked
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

_MOST_ACTIONS, _LARGEST_RATIO = 1024, 1e100
_ROUNDING, _SUM_ROUNDING = 1e-6, 0.002001  # the server's
_BOUNDS = {
    "ratio": (0, _LARGEST_RATIO, "from 0 to 1e100"),
    "target_prob": (-_ROUNDING, 1 + _ROUNDING, "from 0 to 1"),
    "action_prob": (math.ulp(0), 1 + _ROUNDING, "above 0 and at most 1"),
    "action_logp": (-745, _ROUNDING, "from -745 to 0"),
}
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
    named = _by_label(value)
    try:
        array = np.asarray(value if named is None else list(named.values()))
    except (TypeError, ValueError):
        return None
    if not _is_numbers(array):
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


def _by_label(value: Any) -> dict[str, Any] | None:
    """A dict's entries, or those of a pandas series such as `value_counts` gives."""
    is_series = hasattr(type(value), "iloc") and value.ndim == 1
    if isinstance(value, Mapping) or (is_series and not _are_places(list(value.index))):
        return {str(label): cell for label, cell in value.items()}
    return None


def _are_places(keys: list[Any]) -> bool:
    """Whether pandas or polars made these names up."""
    return all(key in (place, f"column_{place}") for place, key in enumerate(keys))


def chances(cell: Any, count: int | None) -> NDArray[np.float64]:
    """A copy of one row's probabilities, checked. An error reads on from the cell's name."""
    array = np.asarray(untracked(cell))
    if not _is_numbers(array) or len(array) != (count or len(array)):
        actions = f"each of {count:,} actions" if count else "each action"
        raise ValueError(f"is {cell!r:.60}, which is not a probability for {actions}")
    numbers = array.tolist()  # for a few, Python's own functions are the quicker
    if not all(-_ROUNDING <= number <= 1 + _ROUNDING for number in numbers):
        raise ValueError(f"is {numbers!r:.60}, but a probability is from 0 to 1")
    if abs(sum(numbers) - 1) > _SUM_ROUNDING:
        raise ValueError(f"adds up to {sum(numbers):.6g}, and not to 1")
    return np.array(array.clip(min=0), np.float64)


def only(cell: Any) -> Any:
    """The plain value of a scalar, or of a list or an array of one."""
    if type(cell) in (int, float, str):
        return cell
    array = np.asarray(untracked(cell))
    return array.item() if array.size == 1 else cell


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
        return not (self.ratios if name in _BOUNDS else self.actions)


def ignored(name: str) -> str:
    setting = "off_policy" if name in _BOUNDS else "actions"
    return f"`{name}` is ignored, because the session was created without `{setting}`."


def checked_row(
    route: Route, given: Mapping[str, Any], asked: Asked | None, terminated: Any, truncated: Any
) -> dict[str, Any]:
    """Copies of one row's cells. What is refused here would have ended a stream at the server."""
    terminated = terminated in (True, 1)
    is_last_event = route == "events" and not terminated and truncated in (True, 1)
    cells = {}
    for name, cell in given.items():
        is_next = name.startswith("next_")
        unused = (is_last_event and (is_next or name in _BOUNDS)) or (terminated and is_next)
        unused |= name in _BOUNDS and name != "ratio" and not is_missing(given.get("ratio"))
        if unused or (asked and asked.ignores(name)):
            continue
        try:
            if not is_missing(cell):
                cells[name] = _checked(name, cell, asked.actions if asked else {})
        except (TypeError, ValueError, OverflowError, RuntimeError) as error:
            raise InvalidData(f"`{name}` {error}.", column=name) from None
    if "next_action" in cells and "next_action_probs" in cells:
        detail = "Give `next_action` or `next_action_probs`, and not both."
        raise InvalidData(detail, column="next_action")
    logged = cells.get("action_prob") or math.exp(cells.get("action_logp", 0))
    if cells.get("target_prob", 0) > _LARGEST_RATIO * logged:
        detail = f"The logged probability is so small that the ratio is past {_LARGEST_RATIO:g}."
        raise InvalidData(detail, column="action_prob" if "action_prob" in cells else "action_logp")
    # Only the server knows whether a row is at a terminal state, and so needs less.
    if asked and not is_last_event and not (asked.has_terminal_states and route == "events"):
        needs_next = route == "transitions" and not (terminated or asked.has_terminal_states)
        _check_complete(cells, asked, needs_next)
    return cells


def _checked(name: str, cell: Any, actions: Mapping[str, int]) -> Any:
    if name in CHANCES:
        cell = as_labelled(cell, actions) if is_numbered(name, cell) else cell
        if (named := _by_label(cell)) is None:
            return chances(cell, len(actions))
        labels = [str(_label(label, actions)) for label in named]
        known = dict(zip(labels, chances(list(named.values()), None).tolist(), strict=True))
        return np.array([known.get(label, 0.0) for label in actions]) if actions else known
    value = only(cell)
    if name in _BOUNDS:
        least, most, words = _BOUNDS[name]
        number = float(value) if hasattr(value, "__float__") and is_scalar(value) else math.nan
        if not (least <= number <= most):
            raise ValueError(f"is {cell!r:.60}, which is not a number {words}")
        return number
    return _label(value, actions)


def _label(value: Any, actions: Mapping[str, int]) -> Any:
    if type(value) is bool:
        value = str(value) if str(value) in actions else str(value).lower()
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) not in (str, int):
        raise ValueError(f"is {value!r:.60}, which is not a label: text or a whole number")
    if actions and str(value) not in actions:
        raise ValueError(f"has {value!r:.60}, but the session's actions are {listed([*actions])}")
    return value


def _check_complete(cells: Mapping[str, Any], asked: Asked, needs_next: bool) -> None:
    has_parts = "target_prob" in cells and ("action_prob" in cells or "action_logp" in cells)
    if asked.ratios and "ratio" not in cells and not has_parts:
        raise InvalidData(
            "With `off_policy`, a row needs a `ratio`, or a `target_prob` with an `action_prob` or "
            "an `action_logp`.",
            column="ratio",
        )
    if asked.actions and "action" not in cells:
        raise InvalidData("With `actions`, a row needs an `action`.", column="action")
    if asked.actions and needs_next and not cells.keys() & {"next_action", "next_action_probs"}:
        raise InvalidData(
            "With `actions`, a row that is not terminated needs a `next_action` or "
            "`next_action_probs`.",
            column="next_action",
        )


def _is_numbers(array: NDArray[Any]) -> bool:
    return array.ndim == 1 and array.dtype.kind in NUMERIC_KINDS
