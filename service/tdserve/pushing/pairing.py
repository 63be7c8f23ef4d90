"""A file with no next observation, paired as the server pairs events."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import cast

import numpy as np

from tdserve.arrays import Columns, Events, Ints
from tdserve.episodes import EpisodeRules, OpenEpisodes
from tdserve.pushing.shelf import Shelf, by_share, join_batches

OPEN_BYTES = 2**27
"""About as much as the open episodes take in memory at once."""
_ROSTER_BYTES = 200


def shares_for(most_open: int, row_bytes: float) -> int:
    """The waiting rows are copied when they are compacted, and may have as many gaps again."""
    return max(math.ceil(most_open * (3 * row_bytes + _ROSTER_BYTES) / OPEN_BYTES), 1)


def pair(parts: Iterable[Events], rules: EpisodeRules, shares: int) -> Iterator[Columns]:
    """With several `shares`, only the episodes of one are in memory at a time."""
    if shares > 1:
        yield from _in_shares(parts, rules, shares)
        return
    episodes = OpenEpisodes(rules)
    held: list[Columns] = []
    for events in parts:
        made, _ = episodes.pair(events)
        # A part's last row goes with the next part, as the keys of pushed files require.
        ready = max(len(made) - int(events.terminated[-1]), 0)
        yield Columns.join([*held, made.take(np.arange(ready))])
        held = [made.take(np.arange(ready, len(made)))]
    yield from held


def _in_shares(parts: Iterable[Events], rules: EpisodeRules, shares: int) -> Iterator[Columns]:
    """Each part is split by episode, and its transitions are merged back into their order."""
    with ExitStack() as cleanup:
        shelf = Shelf(cleanup)
        places = [
            [shelf.put((events.take(rows), rows)) for rows in by_share(events.episode, shares)]
            for events in parts
        ]
        for share in range(shares):
            episodes = OpenEpisodes(rules)
            for pieces in places:
                events, rows = shelf.get(pieces[share])
                made, tally = episodes.pair(events)
                completed_by: Ints = np.repeat(rows, np.diff(tally.transitions, prepend=0))
                pieces[share] = shelf.put((made, completed_by))
        for pieces in places:
            batches, rows = zip(*map(shelf.get, pieces), strict=True)
            merged = cast("Columns", join_batches(batches))
            yield merged.take(np.concatenate(rows).argsort(kind="stable"))


def without_ids(parts: Iterable[Columns]) -> Iterator[Columns]:
    return (replace(part, episode=None) for part in parts)
