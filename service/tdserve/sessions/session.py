"""A session in memory: open episodes, features and a learner. It knows no storage or threads."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from tdserve.arrays import Columns, Events, Rows, runs
from tdserve.episodes import OpenEpisodes, Tally
from tdserve.errors import LimitExceeded, Problem, TooLarge
from tdserve.features import Table
from tdserve.learning import (
    NO_CHOICES,
    RULES,
    Analysis,
    Choices,
    Intake,
    Learner,
    Links,
    Transitions,
    fingerprints,
)
from tdserve.limits import Limits, in_units
from tdserve.sessions import bookmarks
from tdserve.sessions.admission import admit, readmit
from tdserve.sessions.config import Config
from tdserve.sessions.listing import STATE_BYTES, Listing
from tdserve.state import State, nest, unnest

# What the Python objects around a session's arrays weigh, with the gaps that they leave in the heap
# (`benchmarks.capacity` checks it), and each float in a list of them.
_OBJECT_BYTES = 32_000
_FLOAT_BYTES = 32


class Session:
    def __init__(
        self, config: Config, limits: Limits, state: State | None = None, rules: int = RULES
    ) -> None:
        self.config = config
        self.policy = config.policy
        self.rules = rules
        self.limits = limits
        self.features = config.features.build()
        self.features.half_life = config.half_life
        if state:
            self.features.load(unnest("features", state))
        self.learner = Learner(
            config,
            size=self.features.size,
            sparse=self.features.sparse,
            limits=limits,
            capacity=config.features.capacity,
            active=config.features.active,
            rules=rules,
            labels=self.features.labels,
            late_endings=config.episode_timeout is not None,
            first_category=config.features.first_category,
            actions=self.policy.actions,
        )
        if state:
            self.learner.load(unnest("learner", state))
        self.events = OpenEpisodes(
            config.episode_rules(), limits.max_open_episodes, limits.open_episode_bytes
        )
        if state and (waiting := self.events.load(unnest("events", state), config.features.shape)):
            readmit(waiting, self.features)
        self.bookmarks = bookmarks.Bookmarks()
        self.bookmarks.update(bookmarks.unpack(unnest("bookmarks", state or {})))
        self.listed: Listing | None = None
        """This version's listing, once a reader has asked for it."""

    @property
    def transitions(self) -> int:
        return self.learner.transitions

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        held = self.learner.nbytes + self.features.nbytes + self._config_bytes + _OBJECT_BYTES
        held += self.events.nbytes + self.bookmarks.nbytes
        return held + (STATE_BYTES * self.listed.size if self.listed else 0)

    @property
    def saved_bytes(self) -> int:
        """About what its checkpoint would weigh."""
        learnt = self.learner.saved_bytes + self.features.nbytes
        return learnt + self.events.saved_bytes + self.bookmarks.nbytes + self._config_bytes

    @property
    def _config_bytes(self) -> int:
        return _FLOAT_BYTES * len(self.config.initial_theta or ())

    @property
    def intake(self) -> Intake:
        features, events = self.features, self.events
        discount = None if events.rules.period else self.config.discount
        origin = () if features.origin is None else tuple(features.origin.tolist())
        return Intake(features.clipped, events.open, events.cut, discount, features.sample, origin)

    def analysis(self) -> Analysis:
        return self.learner.analysis(self.intake)

    def listing(self, table: Table) -> Listing:
        self.listed = self.listed or Listing(table, self.learner, self.analysis())
        return self.listed

    def state(self) -> State:
        learnt = nest("features", self.features.state()) | nest("learner", self.learner.state())
        marks = bookmarks.pack(self.bookmarks.by_name)
        return learnt | nest("events", self.events.state()) | nest("bookmarks", marks)

    def check_expansion(self, rows: int, columns: int, beside: int = 0) -> None:
        expanded = columns * self.features.expanded_bytes(rows) + beside
        if expanded > self.limits.max_expanded_bytes:
            raise TooLarge(
                f"These {rows:,} rows expand to {in_units(expanded)} of features, past the limit "
                f"of {in_units(self.limits.max_expanded_bytes)} (TDSERVE_MAX_EXPANDED_BYTES). "
                "Send fewer rows at a time."
            )

    def stage(self, batch: Columns | Events) -> Callable[[], Tally | None]:
        """Refuse a batch with nothing changed, or else return the rest of its update.

        Where that rest refuses it, the session must be thrown away.
        """
        if isinstance(batch, Columns):
            return partial(self.learn, self.prepare(batch))
        self.check_expansion(len(batch), columns=2)
        admit(batch, self.features, self.events.rules)
        return partial(self._follow, batch)

    def _follow(self, events: Events) -> Tally:
        columns, tally = self.events.pair(events)
        # One event can time out every open episode, and they need not all fit at once.
        fitting = self.limits.max_expanded_bytes // (2 * self.features.expanded_bytes(1) + 1)
        for run in runs(max(len(columns), 1), max(fitting, 1)):
            try:
                self.learn(self.prepare(columns.part(run)))
            except Problem as problem:
                if problem.row is not None:  # It is the row of the event that made the transition.
                    problem.row = int(tally.transitions.searchsorted(run.start + problem.row + 1))
                    problem.column = problem.column and "obs"
                raise
        return tally

    def prepare(self, columns: Columns) -> tuple[Transitions, Links, Choices]:
        """The first half of an update. Where it refuses a batch, nothing has changed."""
        self.check_expansion(len(columns), columns=2)
        if (terminal := self.events.rules.terminal(columns.next_obs)) is not None:
            columns = replace(columns, terminated=columns.terminated | terminal)
        obs, next_obs = self.features.expand(columns)
        discount = np.where(columns.terminated, 0.0, self.config.discount)
        if columns.discount is not None:
            given = ~(np.isnan(columns.discount) | columns.terminated)
            np.copyto(discount, columns.discount, where=given)
        batch = Transitions(obs, columns.reward, next_obs, discount, columns.terminated)
        if columns.ratio is not None:
            batch = batch._replace(ratio=columns.ratio)
        links = Links.of(episode=columns.episode, truncated=columns.truncated)
        if self.features.blurs:
            here, there = (fingerprints(cast("Rows", c)) for c in (columns.obs, columns.next_obs))
            links = links._replace(origin=here, destination=there)
        if columns.action is None or columns.next_action_probs is None:
            return batch, links, NO_CHOICES
        return batch, links, Choices(columns.action, columns.next_action_probs)

    def learn(self, prepared: tuple[Transitions, Links, Choices]) -> None:
        """The second half. Where it refuses a batch, the session must be thrown away."""
        self.listed = None
        self.learner.grow(self.features.size)
        self.learner.update(*prepared)
        if (excess := self.saved_bytes - self.limits.max_session_bytes) <= 0:
            return
        self.learner.shed(excess)
        if self.saved_bytes > self.limits.max_session_bytes:
            raise LimitExceeded(
                f"The batch would take the session past {in_units(self.limits.max_session_bytes)} "
                "(TDSERVE_MAX_SESSION_BYTES). Raise that limit, or use fewer or shorter labels."
            )
