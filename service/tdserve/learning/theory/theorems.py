"""The three theorems of Korda and Prashanth, in the paper's own letters.

The constants pass 10³⁰⁸ on ordinary problems, on the way to results that may not. So the
arithmetic is decimal, under `WIDE`, where an exponent has 18 digits and nothing raises.
docs/paper.md lists each place where these formulas depart from the printed ones.
"""

from dataclasses import dataclass
from decimal import MAX_EMAX, MIN_EMIN, ROUND_CEILING, Context, Decimal
from typing import NamedTuple, Self

from tdserve.learning.theory.schema import TheoryRequest

WIDE = Context(prec=60, Emax=MAX_EMAX, Emin=MIN_EMIN, traps=[])

# Theorem 2's exponent: the middle of (½, 1), and one for which its series has a closed bound.
ALPHA = Decimal("0.75")
ZETA_OF_2_ALPHA = Decimal("2.6123753486854883")


@dataclass(frozen=True)
class Constants:
    """A request in the paper's letters. A constant that was not given is 0."""

    beta: Decimal
    mu: Decimal
    d: Decimal
    n: Decimal
    star: Decimal  # ‖θ*‖
    start: Decimal  # ‖θ₀‖
    B: Decimal
    delta: Decimal
    rho: Decimal
    rho_factor: Decimal
    H: Decimal

    @classmethod
    def of(cls, request: TheoryRequest) -> Self:
        return cls(
            beta=Decimal(request.discount),
            mu=Decimal(request.mu),
            d=Decimal(request.size),
            n=Decimal(request.transitions or 0),
            star=Decimal(request.fixed_point_norm or 0),
            start=Decimal(request.initial_theta_norm),
            B=Decimal(request.mixing_bound or 0),
            delta=1 - Decimal(request.confidence),
            rho=Decimal(request.mixing_rate or 0),
            rho_factor=Decimal(request.mixing_factor or 0),
            H=Decimal(request.radius or 0),
        )

    @property
    def drift(self) -> Decimal:
        """μ(1 − β): the least pull towards θ* for a unit step."""
        return self.mu * (1 - self.beta)

    @property
    def step_limit(self) -> Decimal:
        """The largest step that the proofs of Theorems 1 and 2 allow."""
        return self.drift / (2 * (1 + self.beta) ** 2)

    @property
    def distance(self) -> Decimal:
        """A bound on ‖θ₀ − θ*‖, exact when θ₀ = 0."""
        return self.start + self.star

    @property
    def C(self) -> Decimal:
        return 6 * self.d * self.B * ((self.distance + self.d) / (1 - self.beta)) ** 2

    @property
    def noise(self) -> Decimal:
        """2 [1 + β(3 − β)] ln(1/δ), which both bounds in high probability hold."""
        return 2 * (1 + self.beta * (3 - self.beta)) * (1 / self.delta).ln()


class Bounds(NamedTuple):
    expectation: Decimal
    probability: Decimal


class Theorem1:
    """TD with γₙ = c₀c / (c + n), where c₀ < μ(1 − β) / (2(1 + β)²) and μ(1 − β)c₀c > 1."""

    def __init__(self, constants: Constants) -> None:
        self._k = constants
        self.c0 = constants.step_limit * Decimal("0.9")
        # With μ(1 − β)c₀c = 2, the noise term's factor c₀²c² / (μ(1 − β)c₀c − 1) is at its least.
        self.c = 2 / (constants.drift * self.c0)

    def bounds(self) -> Bounds:
        k, c0, c = self._k, self.c0, self.c
        excess = k.drift * c0 * c - 1
        K1 = (
            c * (k.distance + k.C) / (k.n + c) ** excess
            + ((1 + k.star) * (c0 * c) ** 2 + k.C * c0 * c) / excess
        ).sqrt()
        K2 = c0 * c * k.B * ((2 + c0 * c) * k.noise / excess).sqrt() + K1
        return Bounds(K1 / (k.n + c).sqrt(), K2 / (k.n + c).sqrt())


class Theorem2:
    """Averaged TD with γₙ = c₀ (c / (c + n))^α. Any c₀ and c will do, so ours do not use μ."""

    def __init__(self, constants: Constants) -> None:
        self._k = constants
        self.c0 = Decimal("0.5")
        self.c = (1 / (1 - constants.beta)).to_integral_value()  # The horizon.
        too_large = max(self.c0 / constants.step_limit, Decimal(1))
        self.n0 = _ceil(self.c * (too_large ** (1 / ALPHA) - 1))

    def bounds(self) -> Bounds:
        """The last display of each half of the proof, for n > n₀."""
        k, c, n0 = self._k, self.c, self.n0
        scale = self.c0 * c**ALPHA
        early_steps = scale * (c + n0) ** (1 - ALPHA)
        early_error = (1 + k.d * early_steps) * (2 * (1 + k.beta) * early_steps).exp() + k.star
        decay = k.drift * scale / (1 - ALPHA)
        sampling = (1 + k.star).sqrt() * scale + (k.C * scale).sqrt()
        sampling /= decay ** (ALPHA * (1 + 2 * ALPHA) / (2 * (1 - ALPHA)))
        expectation = (
            n0 * early_error / k.n
            + (early_error + k.C) * self._series(decay / 2) / k.n
            + sampling / (k.n + c) ** (ALPHA / 2)
        )
        shape = 3**ALPHA + (4 * ALPHA / (k.drift * scale) + 2**ALPHA / ALPHA) ** 2
        deviation = 2 / k.drift * ((1 + ZETA_OF_2_ALPHA) * k.B * k.noise * shape / k.n).sqrt()
        return Bounds(expectation, expectation + deviation)

    def _series(self, a: Decimal) -> Decimal:
        """Σ exp(−a ((k + c)^¼ − (c + n₀)^¼)) over k ≥ 1, bounded by its integral from 0."""
        x, x0 = a * self.c ** (1 - ALPHA), a * (self.c + self.n0) ** (1 - ALPHA)
        return 4 * (x**3 + 3 * x**2 + 6 * x + 6) / a**4 * (x0 - x).exp()


class Theorem3:
    """CTD with the shortest epoch for which C₁ ≤ ½, and the step that allows it."""

    def __init__(self, constants: Constants) -> None:
        k = self._k = constants
        self.gamma = (1 - k.beta) / (3 * k.d**2)
        self.M = _ceil(6 * k.d**2 / (k.mu * (1 - k.beta) ** 2))
        self._margin = (1 - k.beta) - k.d**2 * self.gamma / 2
        self.C1 = (1 / (2 * k.mu * self.gamma * self.M) + self.gamma * k.d**2 / 2) / self._margin

    def bound(self) -> Decimal:
        """Part (i), on the squared value error after the epochs that n transitions complete."""
        k, gamma, M, C1 = self._k, self.gamma, self.M, self.C1
        m = k.n // M
        # With ‖φ‖ ≤ 1, the first value error is at most ‖θ₀ − θ*‖.
        if m == 0:
            return k.distance**2
        C2 = gamma / (M * self._margin)
        mixing = k.rho_factor * M * C2 * k.H * (5 * gamma + 4) * max(C1, k.rho**M) ** (m - 1)
        return C1**m * k.distance**2 + mixing


def _ceil(number: Decimal) -> Decimal:
    return number.to_integral_value(ROUND_CEILING)
