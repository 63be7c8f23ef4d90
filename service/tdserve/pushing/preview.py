"""The first transitions, as a dry run shows them."""

import math
from typing import NamedTuple

from tdserve.arrays import Columns, Labels, Observations, Records, Sparse
from tdserve.episodes import EpisodeRules

_ROWS, _NUMBERS = 10, 6


class Grid(NamedTuple):
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    texts: int
    """How many of the columns, from the left, hold text and not numbers."""


def first_transitions(first: Columns, rules: EpisodeRules) -> Grid:
    rows = first.part(slice(_ROWS))
    terminal = rules.terminal(rows.next_obs)
    lines = []
    for row in range(len(rows)):
        ended = rows.terminated[row] or (terminal is not None and terminal[row])
        own = math.nan if rows.discount is None else rows.discount[row]
        is_cut = rows.truncated is not None and rows.truncated[row]
        taken, ahead = _choices(rows, row, rules.policy.actions, ended=ended)
        lines.append(
            (
                _shown(rows.obs, row),
                *taken,
                "(terminated)"
                if ended
                else _shown(rows.next_obs, row) + " (truncated)" * bool(is_cut),
                *ahead,
                f"{rows.reward[row]:g}",
                f"{0 if ended else rules.discount if math.isnan(own) else own:g}",
                *(() if rows.ratio is None else [f"{rows.ratio[row]:g}"]),
            )
        )
    left = ["obs", "action", "next_obs", "next_action"][:: 1 if rules.policy.actions else 2]
    right = ["reward", "discount", *["ratio"] * rules.policy.ratios]
    return Grid((*left, *right), lines, len(left))


def _choices(
    rows: Columns, row: int, actions: tuple[str, ...], *, ended: bool
) -> tuple[list[str], list[str]]:
    """The cells of the action and the next one, where there are such."""
    if rows.action is None or rows.next_action_probs is None:
        return [], []
    chances = {a: p for a, p in zip(actions, rows.next_action_probs[row], strict=True) if p}
    cells = list(chances) if len(chances) == 1 else [f"{a}: {p:.3g}" for a, p in chances.items()]
    return [actions[rows.action[row]]], ["" if ended else _brief(cells)]


def _brief(cells: list[str]) -> str:
    return ", ".join(cells[:_NUMBERS]) + ", ..." * (len(cells) > _NUMBERS)


def _shown(column: Observations, row: int) -> str:
    if isinstance(column, Labels):
        return str(column.names[column.codes[row]])
    if isinstance(column, Sparse):
        entries = slice(*column.indptr[row : row + 2])
        pairs = zip(column.indices[entries], column.values[entries], strict=True)
        cells = [f"{index}: {value:g}" for index, value in pairs]
    elif isinstance(column, Records):
        numbers, (codes, names), shape = column
        fields = dict(zip(shape.numbers, map("{:g}".format, numbers[row]), strict=True))
        fields |= dict(zip(shape.categories, map(names.__getitem__, codes[row]), strict=True))
        cells = [f"{name}={fields[name]}" for name in shape.names]
    else:
        cells = [f"{number:g}" for number in column[row]]
    return f"[{_brief(cells)}]"
