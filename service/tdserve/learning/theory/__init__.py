"""Settings that meet the paper's theorems, and the bounds that the theorems then give."""

import math
from decimal import Decimal, localcontext

from pydantic import JsonValue

from tdserve.learning.theory.schema import (
    CTD_CONSTANTS,
    MAX_COUNT,
    TD_CONSTANTS,
    AveragedTdAdvice,
    CtdAdvice,
    TdAdvice,
    TheoryReply,
    TheoryRequest,
)
from tdserve.learning.theory.theorems import ALPHA, WIDE, Constants, Theorem1, Theorem2, Theorem3

__all__ = ["TheoryReply", "TheoryRequest", "advise"]

# The longest epoch that a session takes, and one long enough to deserve a word.
LONGEST_EPOCH, LONG_EPOCH = 2**40, 10**6


def advise(request: TheoryRequest) -> TheoryReply:
    with localcontext(WIDE):
        return _Adviser(request).reply()


class _Adviser:
    """Builds a reply, with a note for every figure that it leaves null."""

    def __init__(self, request: TheoryRequest) -> None:
        self._request = request
        self._constants = Constants.of(request)
        self._notes: list[str] = []

    def reply(self) -> TheoryReply:
        # The eigenvalues of E[φφᵀ] sum to E‖φ‖², which the paper takes to be at most 1.
        if self._request.mu * self._request.size > 1:
            self._notes.append(
                "mu × size is above 1, so some features have a norm above 1, which the theorems "
                "rule out. These steps may be too large: scale the features down to be safe."
            )
        td, averaged_td, ctd = self._td(), self._averaged_td(), self._ctd()
        return TheoryReply(td=td, averaged_td=averaged_td, ctd=ctd, notes=self._notes)

    def _td(self) -> TdAdvice:
        theorem = Theorem1(self._constants)
        mean = likely = None
        if self._is_given("td", TD_CONSTANTS):
            mean, likely = self._floats("td", *theorem.bounds())
        return TdAdvice(
            config={"algorithm": "td", "step_size": _schedule(theorem.c0, theorem.c, Decimal(1))},
            expectation_bound=mean,
            probability_bound=likely,
        )

    def _averaged_td(self) -> AveragedTdAdvice:
        theorem = Theorem2(self._constants)
        burn_in = int(theorem.n0) if theorem.n0 <= MAX_COUNT else None
        mean = likely = None
        if burn_in is None or 0 < self._constants.n <= burn_in:
            self._notes.append(
                f"averaged_td: the bounds hold only after {theorem.n0:,.7g} transitions."
            )
        elif self._is_given("averaged_td", TD_CONSTANTS):
            mean, likely = self._floats("averaged_td", *theorem.bounds())
        step_size = _schedule(theorem.c0, theorem.c, ALPHA)
        return AveragedTdAdvice(
            config={"algorithm": "averaged_td", "step_size": step_size, "averaging": "uniform"},
            expectation_bound=mean,
            probability_bound=likely,
            burn_in=burn_in,
        )

    def _ctd(self) -> CtdAdvice:
        theorem = Theorem3(self._constants)
        if theorem.M > LONGEST_EPOCH:
            self._notes.append(
                f"ctd: the theorem asks for an epoch of {theorem.M:.1e} transitions, which no "
                "session can hold. Leave step_size and epoch_length out, and CTD tunes itself."
            )
            return CtdAdvice(config=None, contraction=None, squared_value_error_bound=None)
        if theorem.M > LONG_EPOCH:
            self._notes.append(
                f"CTD's estimate will not move for {int(theorem.M):,} transitions, and they must "
                "fit in TDSERVE_MAX_EPOCH_BYTES. Self-tuned CTD has neither drawback."
            )
        bound = None
        if self._is_given("ctd", CTD_CONSTANTS):
            [bound] = self._floats("ctd", theorem.bound())
        return CtdAdvice(
            config={
                "algorithm": "ctd",
                "step_size": float(theorem.gamma),
                "epoch_length": int(theorem.M),
                "centering": "epoch",
                "radius": self._request.radius,
            },
            contraction=float(theorem.C1),
            squared_value_error_bound=bound,
        )

    def _is_given(self, algorithm: str, constants: tuple[str, ...]) -> bool:
        missing = self._request.lacks(constants)
        if missing:
            self._notes.append(f"{algorithm}: for a bound, also give {', '.join(missing)}.")
        return not missing

    def _floats(self, algorithm: str, *bounds: Decimal) -> list[float | None]:
        floats = [float(bound) for bound in bounds]
        if not all(map(math.isfinite, floats)):
            self._notes.append(f"{algorithm}: a bound is above 1e308, and so says nothing.")
        return [bound if math.isfinite(bound) else None for bound in floats]


def _schedule(c0: Decimal, c: Decimal, alpha: Decimal) -> JsonValue:
    return {"c0": float(c0), "c": float(c), "alpha": float(alpha)}
