"""Transitions from a log that has one row for each step, and no next observation."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdserve.arrays import Columns, Flags, Labels, take_rows
from tdserve.errors import InvalidData, at_line

_EPISODES_REMEMBERED = 2**17


class Steps(NamedTuple):
    """Some consecutive rows of a log."""

    columns: Columns
    """Each row as a transition to itself."""
    truncated: Flags
    episodes: Labels | None
    lines: Sequence[int] | None
    """The line on which each row starts, in a format that has lines."""


class Pairing:
    """Pairs each row with the one after it, within an episode. A row keeps its own reward."""

    def __init__(self, episode_column: str | None, *, ends_terminate: bool) -> None:
        """With `ends_terminate`, an episode's last row is terminated unless it is truncated.

        With no `episode_column` the rows have no ids, and only their flags end an episode.
        """
        self._column = episode_column
        self._ends_terminate = ends_terminate and episode_column is not None
        self._rows = 0
        self._episode: str | None = None
        self._ended: set[str] = set()
        self.unpaired = 0
        """The rows that had no next step and were not terminated, so start no transition."""

    def pair(self, parts: Iterable[Steps]) -> Iterator[Columns]:
        # The last row of a part waits for the first row of the next.
        held: list[Columns] = []
        truncated = np.zeros(0, np.bool_)
        for steps in parts:
            if len(steps.columns):
                rows = Columns.join([*held, steps.columns])
                truncated = np.concatenate([truncated, steps.truncated])
                is_last = self._starts(steps)[1 - len(held) :]
                paired = self._transitions(rows, truncated[:-1], is_last)
                yield replace(paired, notes=steps.columns.notes)
                held, truncated = [rows.take(np.array([len(rows) - 1]))], truncated[-1:]
        if held:
            yield self._transitions(held[0], truncated, np.ones(1, np.bool_))

    def _transitions(self, rows: Columns, truncated: Flags, is_last: Flags) -> Columns:
        terminated = rows.terminated[: len(is_last)]
        if self._ends_terminate:
            terminated = terminated | (is_last & ~truncated)
        kept = np.flatnonzero(terminated | ~(is_last | truncated))
        self.unpaired += len(is_last) - len(kept)
        successors = np.where(terminated[kept], kept, kept + 1)
        return replace(
            rows.take(kept), next_obs=take_rows(rows.obs, successors), terminated=terminated[kept]
        )

    def _starts(self, steps: Steps) -> Flags:
        """Which rows start an episode. Episodes that are mixed together cannot be paired."""
        starts = np.zeros(len(steps.columns), np.bool_)
        if steps.episodes is not None:
            codes, names = steps.episodes
            for row in np.flatnonzero(np.diff(codes, prepend=-1)).tolist():
                if (name := names[codes[row]]) == self._episode:
                    continue
                if name in self._ended:
                    problem = InvalidData(
                        f"Episode {name!r} comes back after another began. Sort the rows by "
                        "episode and then by time, and give each episode an id of its own.",
                        row=self._rows + row,
                        column=self._column,
                    )
                    raise at_line(problem, steps.lines[row]) if steps.lines else problem
                if len(self._ended) == _EPISODES_REMEMBERED:
                    self._ended.clear()
                self._ended.add(name)
                starts[row], self._episode = True, name
        self._rows += len(starts)
        return starts
