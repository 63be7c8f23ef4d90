"""Averaged TD: the estimate is a mean of TD's iterates, which the session's sums may steer.

An anchor moves the iterate and the mean onto the data's fixed point, and counts that as the mean of
all iterates so far. It comes wherever the statistics are solved anyway, and a read gives the fixed
point of the moment. The mean itself is the answer while that point cannot be trusted.

Without statistics, only the values' common level can be put right, at O(d).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field, StrictBool

from tdserve.arrays import Floats, Ints
from tdserve.errors import InvalidRequest
from tdserve.kernels.compiled import LARGEST
from tdserve.learning.algorithms import gains, weights
from tdserve.learning.algorithms.estimator import Context
from tdserve.learning.algorithms.td import TD
from tdserve.learning.blueprint import Blueprint
from tdserve.learning.parts import spacing, until_multiple
from tdserve.learning.settings import SteppedSettings
from tdserve.learning.statistics.fit import Fit


class AveragedTDSettings(SteppedSettings):
    """TD whose estimate is a mean of its iterates."""

    algorithm: Literal["averaged_td"] = Field(
        "averaged_td", description="TD whose estimate is a mean of its iterates."
    )
    averaging: Literal["uniform", "recent"] | None = Field(
        None,
        description="`uniform` is the paper's mean, and the default with a given step size. "
        "`recent` weights later iterates more, and is the default otherwise.",
    )
    anchored: StrictBool | None = Field(
        None,
        description="Let the statistics steer the estimate to the data's fixed point, which makes "
        'it as accurate as `lstd`. By default true with statistics and a step size of "auto".',
    )

    def _defaults(self, statistics: bool) -> dict[str, Any]:
        return super()._defaults(statistics) | {
            "averaging": "uniform" if self.schedule else "recent",
            "anchored": statistics and not self.schedule,
        }

    def first_defaults(self, capacity: int) -> dict[str, Any]:
        return super().first_defaults(capacity) | {"anchored": False}

    def _check(self, capacity: int, active: int | None) -> None:
        if self.anchored and not self.statistics:
            raise InvalidRequest(
                "anchored steers the estimate by the session's statistics, and this one has none. "
                "Set statistics to true, or leave anchored out."
            )
        super()._check(capacity, active)


class AveragedTD(TD):
    Settings = AveragedTDSettings
    decay = gains.AVERAGED_DECAY

    def __init__(self, settings: AveragedTDSettings, context: Context, size: int) -> None:
        super().__init__(settings, context, size)
        self._rule = self._rule._replace(recent=settings.averaging == "recent")
        self._anchors = context.statistics if settings.anchored else None
        steered = settings.anchored or not settings.statistics
        levels = steered and self._rule.tuned and context.blueprint.rules > 1
        # A shift would also move the states that a stream with a half-life has left behind.
        self._level = context.level if levels and not settings.half_life else None

    def estimate(self, features: slice | Ints) -> Floats:
        return weights.mean(self._cells.array[:, features], self._weight, self._rule.recent)

    @property
    def _weight(self) -> float:
        progress = self._context.progress
        return weights.weight_of_iterates(progress.total_weight, progress.weight, self._rule.recent)

    @property
    def solves_on_read(self) -> bool:
        return bool(self._anchors and self._anchors.sums)

    def refined(self, fit: Fit) -> Callable[[], Floats]:
        mean, steady = self.estimate(fit.system.features), self._context.progress.steady
        return partial(_better, fit, mean, steady, self._context.blueprint)

    def adopts(self, fit: Fit) -> bool:
        context = self._context
        return self.solves_on_read and _is_tame(fit, context.progress.mass, context.blueprint)

    @property
    def due_in(self) -> int:
        if self._anchors and self.solves_on_read:
            return self._anchors.due_in
        count = self._context.progress.transitions
        return until_multiple(spacing(count), count) if self._level else super().due_in

    def settle(self) -> None:
        progress = self._context.progress
        if self._anchors and self.solves_on_read:
            if (fit := self._anchors.renewal) and _trusted(
                fit, progress.steady, self._context.blueprint
            ):
                self._move(fit.system.features, fit.solution.theta, fit.solution.theta)
        # Finding the features that are in use takes O(d), so it waits until that is cheap.
        elif self._level and progress.steady and progress.transitions >= progress.extent // 64:
            with np.errstate(all="ignore"):
                if offset := self._level.offset(self.estimate):
                    features, change = offset
                    iterate, mean = self.iterate(features), self.estimate(features)
                    self._move(features, iterate + change, mean + change)

    def _move(self, features: Ints, iterate: Floats, mean: Floats) -> None:
        if (np.abs([iterate, mean]) <= LARGEST).all():
            cells = self._cells.take(features)
            weights.place(cells, iterate, mean, self._weight, self._rule.recent)
            self._cells.array.T[features] = cells.T


def _trusted(fit: Fit, steady: bool, blueprint: Blueprint) -> bool:
    """Where the data drives TD away from its fixed point, that is left to show."""
    solution, is_tame = fit.solution, _is_tame(fit, fit.mass, blueprint)
    return solution.usable and is_tame and bool(steady or solution.stable())


def _is_tame(fit: Fit, mass: float, blueprint: Blueprint) -> bool:
    # A record's categories are like a table's states, whose values stand from the first visit.
    slopes = blueprint.first_category
    return mass >= fit.solution.tame_from or (slopes is not None and mass >= 2 * slopes)


def _better(fit: Fit, mean: Floats, steady: bool, blueprint: Blueprint) -> Floats:
    return fit.solution.theta if _trusted(fit, steady, blueprint) else mean
