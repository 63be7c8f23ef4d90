"""Episodes that are stored one by one, as tables of transitions."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from tdserve.arrays import runs
from tdserve.errors import InvalidData
from tdserve.formats.names import Wanted, listed
from tdserve.formats.rollouts.stored import table_of
from tdserve.formats.table import TABLE_BYTES, Table
from tdserve.limits import Limits

_IMAGES = "are images, and a value that is linear in pixels means little. Save features of them"


class Episode(NamedTuple):
    """Its arrays are NumPy's or HDF5's. A space that is not nested has one part, named ''."""

    id: int
    obs: dict[str, Any]
    """By the end of a column's name, such as `.goal`. Each has a row more than the steps."""
    actions: dict[str, Any]
    reward: Any
    terminated: Any
    truncated: Any


def part_name(key: str) -> str:
    """`obs.0` would be a vector's component, so a tuple's first part is `obs.part0`."""
    key = key.removeprefix("_index_")
    return f".part{key}" if key.isdigit() else f".{key}"


def episode_tables(episodes: Iterable[Episode], wanted: Wanted, limits: Limits) -> Iterator[Table]:
    space: _Space | None = None
    held: list[dict[str, Any]] = []
    rows = 0
    for episode in episodes:
        space = space or _Space(episode, wanted)
        space.check(episode)
        for run in runs(len(episode.reward), space.rows_at_once):
            held.append(space.columns(episode, run))
            rows += run.stop - run.start
            if rows >= space.rows_at_once:
                yield space.table(held, limits)
                held, rows = [], 0
    if space and held:
        yield space.table(held, limits)


class _Space:
    """How observations become columns: each part under its own name, and all of them as `obs`."""

    def __init__(self, first: Episode, wanted: Wanted) -> None:
        self._shapes = {part: array.shape[1:] for part, array in first.obs.items()}
        images = [part for part, array in first.obs.items() if _is_image(array)]
        self._parts = [part for part in first.obs if part not in images]
        self._action_names = [f"action{part}" for part in first.actions]
        self._actions = [part for part in first.actions if wanted(f"action{part}")]
        width = sum(math.prod(self._shapes[part]) for part in self._parts)
        self.rows_at_once = TABLE_BYTES // (16 * width + 32) + 1

        kinds = {part: first.obs[part].dtype.kind for part in self._parts}
        labels = [f"obs{p}" for p in self._parts if kinds[p] != "f" and not self._shapes[p]]
        names = listed(f"obs{part}" for part in self._parts)
        choose = f"; or choose among {names} with --obs." if names else "."
        faults = dict.fromkeys(images, f"The observations {_IMAGES}{choose}")
        self._is_label = len(labels) == len(self._parts)
        self._notes: tuple[str, ...] = ()
        self._doubts: tuple[str, ...] = ()
        if images:
            faults[""] = f"Some observations {_IMAGES}{choose}" if names else faults[images[0]]
        elif not self._is_label and set(kinds.values()) & set("OUS"):
            faults[""] = f"The observations mix text and numbers. Choose among {names} with --obs."
        elif "" not in first.obs and not any(wanted(f"obs{part}") for part in self._parts):
            whole = "one label, joined by '|'" if self._is_label else "one vector, in that order"
            self._notes = (f"'obs' is {names} as {whole}. --obs chooses among them.",)
            if labels and not self._is_label:
                self._doubts = (
                    f"In 'obs', {listed(labels)} counts as a quantity. If it is a category, make "
                    "it a word with --sql, as in 'k' || \"obs.k\", and give each number of the "
                    'other parts a column, as in "obs.pos"[1]. Do the same for next_obs.',
                )
        self._faults = {f"{s}{p}": why for p, why in faults.items() for s in ("obs", "next_obs")}

    def check(self, episode: Episode) -> None:
        steps = len(episode.reward)
        shapes = {part: array.shape for part, array in episode.obs.items()}
        fits = all(shapes.get(part) == (steps + 1, *self._shapes[part]) for part in self._parts)
        others = (episode.terminated, episode.truncated, *episode.actions.values())
        if not fits or any(len(array) != steps for array in others):
            raise InvalidData(
                f"Episode {episode.id} has {steps} rewards, so it needs as many actions and flags, "
                "and one more observation, shaped like the first episode's."
            )

    def columns(self, episode: Episode, run: slice) -> dict[str, Any]:
        seen = {part: episode.obs[part][run.start : run.stop + 1] for part in self._parts}
        if "" not in seen and "obs" not in self._faults:
            seen = {"": self._joined(list(seen.values())), **seen}
        return {
            **{f"obs{part}": values[:-1] for part, values in seen.items()},
            **{f"action{part}": episode.actions[part][run] for part in self._actions},
            "reward": episode.reward[run],
            **{f"next_obs{part}": values[1:] for part, values in seen.items()},
            "terminated": episode.terminated[run],
            "truncated": episode.truncated[run],
            "episode": np.full(run.stop - run.start, episode.id),
        }

    def table(self, held: list[dict[str, Any]], limits: Limits) -> Table:
        columns = {name: np.concatenate([part[name] for part in held]) for name in held[0]}
        table = table_of(columns, self._faults, limits)
        names = tuple(dict.fromkeys([*table.names, *self._action_names]))
        return table._replace(names=names, notes=self._notes, doubts=self._doubts)

    def _joined(self, parts: list[Any]) -> Any:
        if not self._is_label:
            return np.hstack([part.reshape(len(part), -1) for part in parts], dtype=np.float64)
        rows = zip(*(part.tolist() for part in parts), strict=True)
        return np.array(["|".join(map(_text, row)) for row in rows], object)


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _is_image(array: Any) -> bool:
    """By Minari's own rule, or as the JPEG files that it makes of them."""
    if array.dtype == np.uint8 and len(array.shape) >= 3:
        return bool(min(array.shape[1:3]) >= 32)
    if not len(array) or not (array.dtype.kind == "O" or array.dtype == np.uint8):
        return False
    first = array[0]
    return isinstance(first, bytes | np.ndarray) and bytes(first[:4]) == b"\xff\xd8\xff\xe0"
