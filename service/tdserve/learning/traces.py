"""The vector z that multiplies the TD error:

    f(θ) = δ z        A = Σ z (φ − β φ′)ᵀ        b = Σ z r        z = ρ (λ β₋ z₋ + φ)

β₋ and z₋ are those of the row that this one continues. z is worked out once, here, and every
kernel takes it from the batch's `trace`. At λ = 0 there is no `Traces`, and without ratios z is
`obs` itself.

With actions, z₋ is also multiplied by the chance that the policy to be valued takes this row's
action (tree backup). So a trace is Sarsa's while the log follows that policy, and ends otherwise.

With a half-life, z₋ has also faded since its row, so that each φ in z keeps its own row's weight.
Otherwise the rows of other episodes that came in between would act as a λ above 1.
"""

from typing import NamedTuple

import numpy as np

from tdserve.arrays import Floats, Rows, read_only
from tdserve.episodes.roster import END, NOWHERE, Roster, close, crowded, enter, find, idlest
from tdserve.kernels.compiled import kernel, width
from tdserve.learning.actions import Choices
from tdserve.learning.arena import blend, fits, row_bytes
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.links import Links, destination, episode_of, goes_on, origin
from tdserve.learning.parts import Part, Progress
from tdserve.learning.paths import Followed, Paths, base_bytes
from tdserve.learning.transitions import Transitions, frozen_rows, part_of, ratio_of
from tdserve.state import Fields, State

CARRY, HEARD, POLICY = range(3)
"""An episode's notes. From `POLICY` on, they hold its last load or its next action's chances."""
_HEAVIEST = 1e100

_TOTALS = Fields()
CUT = _TOTALS.add("the count of episodes cut", 0, 2**53)
CONTINUED = _TOTALS.add("the count of rows that continued another", 0, 2**53)
WAITED = _TOTALS.add("the sum of their distances from it", 0, 2**106)


class _Rule(NamedTuple):
    decay: float
    half_life: float
    """0 for none."""
    base_bytes: int


def _notes(blueprint: Blueprint) -> Fields:
    notes = Fields()
    notes.add("the share of a trace that the next row inherits", 0, 1)
    notes.add("the count at an episode's last row", 0, 2**53)
    if blueprint.ratios:
        notes.add("a trace's load", 0, _HEAVIEST)
    for _ in blueprint.actions:
        notes.add("an action's probability", 0, 1)
    return notes


@kernel
def _extend(
    batch: Transitions,
    links: Links,
    choices: Choices,
    first: int,
    rule: _Rule,
    paths: Followed,
    traces: Rows,
    totals: Floats,
    loads: Floats,
) -> int:
    """Write each row's z at the next place, while there is space. Returns how many it wrote."""
    places = paths.places
    for i in range(len(batch.reward)):
        episode, place = episode_of(links, i), places.counts[END]
        last, carry, wait = find(places, episode), 0.0, 0.0
        if last != NOWHERE and paths.marks[last] == origin(batch, links, i):
            wait = max(first + i - paths.notes[last, HEARD], 1.0)
            carry = paths.notes[last, CARRY]
            carry *= 2.0 ** (-wait / rule.half_life) if rule.half_life else 1.0
            if len(choices.action):
                carry *= paths.notes[last, POLICY + choices.action[i]]
        if not fits(traces, place, width(batch.obs, i) + (width(traces, last) if carry else 0)):
            return i
        ratio = ratio_of(batch, i)
        blend(traces, place, ratio, batch.obs, i, ratio * carry, last, paths.scratch)
        if len(loads):
            inherited = carry * paths.notes[last, POLICY] if carry else 0.0
            loads[i] = paths.notes[place, POLICY] = min(ratio * (inherited + 1), _HEAVIEST)
        totals[CONTINUED] += wait > 0
        totals[WAITED] += wait

        if last != NOWHERE:
            close(places, last)
        stays_open = goes_on(batch, links, i)
        enter(places, episode, stays_open * (rule.base_bytes + row_bytes(traces, place)))
        if stays_open:
            paths.marks[place] = destination(batch, links, i)
            paths.notes[place, CARRY] = rule.decay * batch.discount[i]
            paths.notes[place, HEARD] = first + i
            for action in range(choices.next_probs.shape[1]):
                paths.notes[place, POLICY + action] = choices.next_probs[i, action]
        while crowded(places):
            close(places, idlest(places))
            totals[CUT] += 1
    return len(batch.reward)


class Traces(Part):
    def __init__(self, blueprint: Blueprint, size: int, progress: Progress) -> None:
        self._progress = progress
        notes, half_life = _notes(blueprint), float(blueprint.half_life or 0)
        self._rule = _Rule(float(blueprint.trace_decay), half_life, base_bytes(notes))
        roster = Roster(blueprint.limits.max_open_episodes, blueprint.limits.open_episode_bytes)
        self._paths = Paths(roster, notes, ("traces",), size, blueprint.sparse)
        self._totals = np.zeros(len(_TOTALS))

    @property
    def open(self) -> int:
        return len(self._paths.roster)

    @property
    def cut(self) -> int:
        """The episodes that were let go for lack of room."""
        return int(self._totals[CUT])

    @property
    def interleaving(self) -> float:
        """How many rows of the stream pass, on average, from one of an episode's to its next."""
        return max(float(self._totals[WAITED] / max(self._totals[CONTINUED], 1)), 1)

    @property
    def nbytes(self) -> int:
        return self._paths.nbytes

    @property
    def saved_bytes(self) -> int:
        return self._paths.roster.load_bytes

    def grow(self, size: int) -> None:
        self._paths.grow(size)

    def extend(
        self, batch: Transitions, links: Links, choices: Choices
    ) -> tuple[Transitions, Floats]:
        """The batch's first rows, one at least, with their traces and, given ratios, their loads.

        A load is the trace of a feature that is always 1. It shows how the ratios multiply up.
        """
        paths, before = self._paths, self._progress.transitions
        loads = np.empty(len(batch.ratio))
        while True:
            first, (traces,) = paths.roster.end, paths.arenas
            if count := _extend(
                batch,
                links,
                choices,
                before,
                self._rule,
                paths.followed,
                traces,
                self._totals,
                loads,
            ):
                trace = frozen_rows(part_of(traces, first, first + count))
                return batch.part(0, count)._replace(trace=trace), read_only(loads[:count])
            paths.make_space(batch, 0)

    def rest(self) -> None:
        self._paths.trim()

    def state(self) -> State:
        return self._paths.state() | {"totals": self._totals}

    def load(self, state: State) -> None:
        self._totals = _TOTALS.take(state, "totals")
        self._paths.load(state, self._progress.extent)
