"""What every part of a learner is built for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdserve.arrays import Floats, Ints
from tdserve.learning.settings import STATISTICS_BY_DEFAULT
from tdserve.limits import Limits


@dataclass(frozen=True)
class Blueprint:
    capacity: int
    """The most features that there can come to be."""
    sparse: bool
    active: int | None
    """How many features every row has: 1 for a table, or a tile code's tilings."""
    initial: Floats
    """`initial_theta`, or empty for zeros."""
    limits: Limits
    rules: int
    trace_decay: float
    half_life: float | None
    late_endings: bool
    """Whether episodes end by a timeout, so that endings come later than other transitions."""
    first_category: int | None = None
    """For a record, whose features are a constant 1, some numbers, and from here on 1s and 0s."""
    ratios: bool = False
    actions: Sequence[str] = ()
    """Their labels. Every count of features here is then one of weights: see `actions.py`."""

    @property
    def copies(self) -> int:
        """How many weights each feature of an observation has."""
        return len(self.actions) or 1

    @property
    def constants(self) -> int:
        """How many of the first weights are those of a record's constant."""
        return self.copies if self.is_record else 0

    @property
    def traced(self) -> bool:
        """Whether z is anything other than φ."""
        return self.trace_decay > 0 or self.ratios

    @property
    def off_policy(self) -> bool:
        return self.ratios or bool(self.actions)

    @property
    def checks_returns(self) -> bool:
        """With ratios the returns that followed are another policy's, and too noisy to correct."""
        return self.rules > 1 and not self.ratios

    @property
    def is_record(self) -> bool:
        return self.first_category is not None

    @property
    def is_table(self) -> bool:
        return self.active == 1

    @property
    def sparse_sums(self) -> bool:
        """A small tile code's are dense, which is several times as quick to add to."""
        if self.active is None or self.rules == 1:
            return False
        return self.is_table or self.capacity > STATISTICS_BY_DEFAULT

    def start(self, size: int) -> Floats:
        """The initial θ of the first features."""
        return self.initial[:size].copy() if len(self.initial) else np.zeros(size)

    def start_of(self, features: Ints) -> Floats:
        return self.initial[features] if len(self.initial) else np.zeros(len(features))

    def extended(self, theta: Floats, size: int) -> Floats:
        """θ, and then the start of later features, up to `size` or the capacity."""
        longer = self.start(min(size, self.capacity))
        longer[: len(theta)] = theta
        return longer
