"""Events to transitions. Each open episode has one event that waits for the next."""

import numpy as np

from tdserve.arrays import NO_EPISODE, Columns, Events, Flags, Floats, Labels, Records, Shape
from tdserve.episodes.deadlines import new_deadlines
from tdserve.episodes.pairing import Arrivals, Tally, pair_up
from tdserve.episodes.roster import Roster
from tdserve.episodes.rules import EpisodeRules
from tdserve.episodes.steps import Steps
from tdserve.episodes.transitions import transitions
from tdserve.episodes.waiting import Waiting
from tdserve.state import State, require, take_count

# So many places and bytes may lie unused, or a few episodes would be compacted at every write.
_SPARE_PLACES, _SPARE_BYTES = 64, 2**14
_NO_TIMES = np.empty(0)
_NO_DEADLINES = new_deadlines(_NO_TIMES, 0, timeout=0)


class OpenEpisodes:
    """After `pair` raises, its state is meaningless: throw it away."""

    def __init__(self, rules: EpisodeRules, most: int = 2**62, heaviest: int = 2**62) -> None:
        """Past the `most` episodes, or the `heaviest` bytes, the longest idle one is cut."""
        self.rules = rules
        self.cut = 0
        """The episodes that were cut, and whose waiting events therefore became no transition."""
        self._roster = Roster(most, heaviest)
        self._waiting: Waiting | None = None
        self._deadlines = _NO_DEADLINES

    @property
    def open(self) -> int:
        return len(self._roster)

    @property
    def nbytes(self) -> int:
        if self._waiting is None:
            return 0
        deadlines = self._deadlines.times.nbytes + self._deadlines.places.nbytes
        return self._roster.nbytes + self._waiting.nbytes + deadlines

    @property
    def saved_bytes(self) -> int:
        return self._roster.load_bytes

    def pair(self, events: Events) -> tuple[Columns, Tally]:
        """The transitions that these events complete, in the order in which they do so."""
        steps = Steps.of(events)
        if self._waiting is None or self._roster.end + len(steps) > self._roster.capacity:
            self._compact(steps.take(np.arange(0)), spare=len(steps))
        assert self._waiting is not None
        terminated, truncated, terminal = self._ends(events)
        weights = steps.weights()
        added = int(weights.sum())
        for ends in (terminated, truncated, terminal):
            if ends is not None:
                weights[ends] = 0
        times = events.time if self.rules.timeout and events.time is not None else _NO_TIMES
        assert not self.rules.timeout or len(times) == len(events)
        arrivals = Arrivals(events.episode, weights, terminated, times)
        pairs, tally = pair_up(self._roster.places, self._deadlines, arrivals)
        columns = transitions(self._waiting.steps(), events, pairs, truncated, terminal, self.rules)
        self.cut += int(tally.cut[-1]) if len(events) else 0
        if self._is_mostly_gaps(self._waiting.weight + added):
            self._compact(steps)
        else:
            self._waiting.append(steps)
        return columns, tally

    def _ends(self, events: Events) -> tuple[Flags, Flags | None, Flags | None]:
        """The rows that are terminated, truncated, and at a terminal state. None is two of them."""
        terminated, terminal = events.terminated, self.rules.terminal(events.obs)
        ended = terminated
        if terminal is not None:
            terminated, ended = terminated & ~terminal, terminated | terminal
        return terminated, None if events.truncated is None else events.truncated & ~ended, terminal

    def _is_mostly_gaps(self, weight: int) -> bool:
        too_wide = self._roster.capacity > 4 * (self.open + _SPARE_PLACES)
        return too_wide or weight > 2 * self._roster.load_bytes + _SPARE_BYTES

    def _compact(self, newest: Steps, spare: int = 0) -> None:
        """Keep only the steps that wait. The `newest` have the last places, and are not stored."""
        first = self._roster.end - len(newest)
        kept = self._roster.compact(spare + self.open + _SPARE_PLACES)
        stored = kept.searchsorted(first)
        fresh = newest.take(kept[stored:] - first)
        if self._waiting is None:
            self._waiting = Waiting(fresh)
        else:
            self._waiting = self._waiting.compacted(kept[:stored])
            self._waiting.append(fresh)
        self._schedule(self._waiting.steps().time)

    def _schedule(self, times: Floats | None) -> None:
        """Start the deadlines again, once the open episodes have the first places."""
        if self.rules.timeout:
            times = _NO_TIMES if times is None else times
            self._deadlines = new_deadlines(times, self._roster.capacity, self.rules.timeout)

    def waiting(self) -> Steps | None:
        """The events that wait, from the longest idle to the newest."""
        if not (self._waiting and self.open):
            return None
        return self._waiting.steps().take(self._roster.open_places())

    def state(self) -> State:
        state = {"cut": np.array(self.cut)} if self.cut else {}
        steps = self.waiting()
        return state if steps is None else state | self._roster.state() | steps.state()

    def load(self, state: State, shape: Shape) -> Steps | None:
        """Take up an untrusted state, in a new object. Returns the events that wait."""
        self.cut = take_count(state, "cut") if "cut" in state else 0
        if state.keys() <= {"cut"}:
            return None
        steps = Steps.load(state, shape, self.rules.policy)
        self._roster.load(state, steps.weights())
        require((state["episodes"] != NO_EPISODE).all(), "an open episode has no id")
        labels = steps.obs.categories if isinstance(steps.obs, Records) else steps.obs
        if isinstance(labels, Labels):
            require((labels.codes >= 0).all(), "a waiting event has no label")
        if self.rules.timed:
            timed = steps.time is not None and not np.isnan(steps.time).any()
            require(timed, "a waiting event has no time")
        self._waiting = Waiting(steps)
        self._schedule(steps.time)
        return steps
