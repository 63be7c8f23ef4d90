"""Least-squares TD: θ = A⁻¹ b, the fixed point of all the data so far."""

from typing import Any, Literal

import numpy as np
from pydantic import Field

from tdserve.arrays import Floats, Ints
from tdserve.errors import InvalidRequest
from tdserve.kernels.compiled import kernel
from tdserve.learning.algorithms.estimator import Context, Estimator
from tdserve.learning.settings import AlgorithmSettings
from tdserve.learning.transitions import Transitions, value_drop
from tdserve.state import State


@kernel
def _td_errors(batch: Transitions, theta: Floats, errors: Floats) -> None:
    for i in range(len(errors)):
        errors[i] = batch.reward[i] - value_drop(batch, i, theta)


class LSTDSettings(AlgorithmSettings):
    """Least-squares TD: the exact fixed point of the data so far."""

    algorithm: Literal["lstd"] = Field(
        "lstd", description="Least-squares TD: the exact fixed point of the data so far."
    )

    def _defaults(self, statistics: bool) -> dict[str, Any]:
        return {"statistics": True}

    def _check(self, capacity: int, active: int | None) -> None:
        if not self.statistics:
            raise InvalidRequest(
                "lstd solves from the session's statistics. Leave statistics out or set it to "
                "true, or choose another algorithm."
            )
        super()._check(capacity, active)


class LSTD(Estimator):
    """All its state is in the session's statistics."""

    Settings = LSTDSettings
    fields = 0
    iterates = False

    def __init__(self, settings: LSTDSettings, context: Context, size: int) -> None:
        assert context.statistics is not None
        self._statistics = context.statistics

    def update(self, batch: Transitions) -> Floats:
        errors = np.empty(len(batch.reward))
        _td_errors(batch, self._statistics.reference, errors)
        return errors

    def estimate(self, features: slice | Ints) -> Floats:
        return self._statistics.reference[features].copy()

    @property
    def solves_on_read(self) -> bool:
        return True

    def state(self) -> State:
        return {}

    def load(self, state: State) -> None:
        pass
