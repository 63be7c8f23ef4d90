"""A file with no next observation, paired as the server pairs events.

Unlike a stream, a file shows which row is the last of its episode.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from tdserve.arrays import Columns, Events, Flags, Ints
from tdserve.episodes import EpisodeRules, OpenEpisodes

_ROWS_AT_ONCE = 2**18


class Ids:
    """The episode of every row of a file, kept on disk. It is empty if none could be read."""

    def __init__(self, file: IO[bytes], parts: Iterable[Ints]) -> None:
        self._file = file
        self._rows = sum(file.write(part.tobytes()) for part in parts) // 8

    def __len__(self) -> int:
        return self._rows

    def between(self, start: int, stop: int) -> Ints:
        self._file.seek(8 * start)
        return np.frombuffer(self._file.read(8 * (stop - start)), np.int64)

    def last_rows(self) -> Ints:
        """The rows after which an id is not seen again, in order. Memory follows their number."""
        ids = rows = np.empty(0, np.int64)
        start = 0
        while len(block := self.between(start, start + max(_ROWS_AT_ONCE, len(ids)))):
            ends = np.flatnonzero(np.append(block[:-1] != block[1:], True))[::-1]
            # The latest come first, since `unique` keeps the first that it finds.
            ids, kept = np.unique(np.concatenate([block[ends], ids]), return_index=True)
            rows = np.concatenate([start + ends, rows])[kept]
            start += len(block)
        return np.sort(rows)

    def start_again(self) -> bool:
        """Whether whole episodes are numbered in turn, and then some number is used once more."""
        changes = upward = 0
        for start in range(0, self._rows, _ROWS_AT_ONCE):
            steps = np.diff(self.between(start, start + _ROWS_AT_ONCE + 1))
            changes += int(np.count_nonzero(steps))
            upward += int(np.count_nonzero(steps == 1))
        in_turn = 3 * upward >= 2 * changes and 2 * changes < self._rows
        return bool(in_turn and changes >= len(self.last_rows()))


class Log:
    def __init__(self, rules: EpisodeRules, ids: Ids | None, *, ends_terminate: bool) -> None:
        """With no `ids`, the rows are one stream, and only their flags end an episode."""
        self._episodes, self._ids, self._ends_terminate = OpenEpisodes(rules), ids, ends_terminate
        self._last_rows = ids.last_rows() if ids else np.empty(0, np.int64)
        self._rows = 0
        self.unpaired = 0
        """The rows that had no next step and did not terminate, so start no transition."""

    def pair(self, parts: Iterable[Events]) -> Iterator[Columns]:
        """A part's last row goes with the next part, as the keys of pushed files require."""
        held: list[Columns] = []
        for events in map(self._with_episodes, filter(len, parts)):
            made, _ = self._episodes.pair(events)
            terminal = self._episodes.rules.terminal(events.obs)
            self.unpaired += len(events) - len(made) - (0 if terminal is None else terminal.sum())
            made = made if self._ids else replace(made, episode=None)
            ready = max(len(made) - int(events.terminated[-1]), 0)
            part = Columns.join([*held, made.take(np.arange(ready))])
            yield replace(part, notes=events.notes)
            held = [made.take(np.arange(ready, len(made)))]
        yield from held

    def _with_episodes(self, events: Events) -> Events:
        start, self._rows = self._rows, self._rows + len(events)
        if not self._ids:
            return events
        is_last: Flags = np.zeros(len(events), np.bool_)
        first, stop = self._last_rows.searchsorted([start, self._rows])
        is_last[self._last_rows[first:stop] - start] = True
        terminated = events.terminated
        truncated = np.zeros_like(is_last) if events.truncated is None else events.truncated
        if self._ends_terminate:
            terminated = terminated | (is_last & ~truncated)
        episode = self._ids.between(start, self._rows)
        return replace(
            events, episode=episode, terminated=terminated, truncated=truncated | is_last
        )
