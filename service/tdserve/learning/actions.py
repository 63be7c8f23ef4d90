"""Action values: a weight for each feature and action.

φ sits among the weights of the action taken, and φ′ is spread over the actions by their
probabilities under the policy to be valued. Nothing after this stage need know of actions.

Feature j of action a is number j · actions + a, so that a table can grow. Users see a block for
each action.
"""

from collections.abc import Sequence
from typing import NamedTuple, overload

import numpy as np

from tdserve.arrays import Floats, Ints, Rows, Sparse, one_hot, read_only
from tdserve.kernels.compiled import entry, kernel, width
from tdserve.learning.links import Links, fingerprints
from tdserve.learning.transitions import Transitions, frozen_rows


class Choices(NamedTuple):
    """For the rows of a batch. Both are empty in a session without actions."""

    action: Ints = read_only(np.zeros(0, np.int64))
    next_probs: Floats = read_only(np.zeros((0, 0)))
    """What the policy to be valued does at `next_obs`: a column for each action."""

    def frozen(self) -> "Choices":
        return self if self is NO_CHOICES else Choices._make(map(read_only, self))

    def part(self, start: int, stop: int) -> "Choices":
        return self if self is NO_CHOICES else Choices._make(c[start:stop] for c in self)


NO_CHOICES = Choices()


@kernel
def _spread(rows: Sparse, shares: Floats, found: Sparse) -> None:
    end, actions = 0, shares.shape[1]
    for i in range(len(shares)):
        for a in range(actions):
            for k in range(width(rows, i) if shares[i, a] else 0):
                j, x = entry(rows, i, k)
                found.indices[end], found.values[end] = np.int64(j) * actions + a, shares[i, a] * x
                end += 1
        found.indptr[i + 1] = end


def spread(rows: Rows, shares: Floats) -> Rows:
    """Row i with each entry given to action a in the share `shares[i, a]`."""
    if not isinstance(rows, Sparse):
        with np.errstate(all="ignore"):  # The monitor refuses what overflows.
            found = rows[:, :, None] * shares[:, None, :]
        return read_only(found.reshape(len(rows), rows.shape[1] * shares.shape[1]))
    entries = int(np.diff(rows.indptr) @ np.count_nonzero(shares, axis=1))
    wide = Sparse(np.zeros_like(rows.indptr), np.empty(entries, np.int64), np.empty(entries))
    _spread(frozen_rows(rows), read_only(shares), wide)  # type: ignore[arg-type]
    return frozen_rows(wide)


def with_actions(batch: Transitions, links: Links, choices: Choices) -> tuple[Transitions, Links]:
    """The links go on comparing observations alone."""
    if not len(links.origin):
        here, there = (read_only(fingerprints(rows)) for rows in (batch.obs, batch.next_obs))
        links = links._replace(origin=here, destination=there)
    taken = one_hot(choices.action, choices.next_probs.shape[1])
    obs, ahead = spread(batch.obs, taken), spread(batch.next_obs, choices.next_probs)
    return batch._replace(obs=obs, next_obs=ahead, trace=obs), links


def on_policy(links: Links, choices: Choices) -> Links:
    """Links by which a row follows on only if it took the action that the policy is sure to."""
    probs = choices.next_probs
    sure = np.where(probs.max(axis=1) == 1, probs.argmax(axis=1), -1)
    return links._replace(
        origin=read_only(links.origin ^ choices.action),
        destination=read_only(links.destination ^ sure),
    )


def interleaved(blocks: Floats, actions: int) -> Floats:
    """Weights in the learner's order, from a block for each action."""
    return blocks.reshape(actions, -1).T.ravel() if len(blocks) else blocks


class PairLabels(Sequence[str]):
    """`feature|action`, in the learner's order. The features' list may go on growing."""

    def __init__(self, features: Sequence[str], actions: Sequence[str]) -> None:
        self._features, self._actions = features, actions

    def __len__(self) -> int:
        return len(self._features) * len(self._actions)

    @overload
    def __getitem__(self, place: int) -> str: ...
    @overload
    def __getitem__(self, place: slice) -> list[str]: ...
    def __getitem__(self, place: int | slice) -> str | list[str]:
        if isinstance(place, slice):
            return [self[j] for j in range(len(self))[place]]
        feature, action = divmod(place, len(self._actions))
        return f"{self._features[feature]}|{self._actions[action]}"
