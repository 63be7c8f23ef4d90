"""One row's policy, checked by the server's rules before a stream takes the row."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdserve_client.columns import is_missing, is_scalar
from tdserve_client.errors import InvalidData
from tdserve_client.frames import untracked
from tdserve_client.names import CHANCES, listed
from tdserve_client.policy import Asked, as_labelled, by_label, is_numbered, is_numbers
from tdserve_client.rows import Route

_LARGEST_RATIO = 1e100
_ROUNDING, _SUM_ROUNDING = 1e-6, 0.002001  # the server's
_BOUNDS = {
    "ratio": (0, _LARGEST_RATIO, "from 0 to 1e100"),
    "target_prob": (-_ROUNDING, 1 + _ROUNDING, "from 0 to 1"),
    "action_prob": (math.ulp(0), 1 + _ROUNDING, "above 0 and at most 1"),
    "action_logp": (-745, _ROUNDING, "from -745 to 0"),
}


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
        if (named := by_label(cell)) is None:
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


def chances(cell: Any, count: int | None) -> NDArray[np.float64]:
    """A copy of one row's probabilities, checked. An error reads on from the cell's name."""
    array = np.asarray(untracked(cell))
    if not is_numbers(array) or len(array) != (count or len(array)):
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
