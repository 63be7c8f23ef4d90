"""What `POST /v1/theory` takes and gives."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, field_validator, model_validator

from tdserve.kernels.compiled import LARGEST

# The largest count that every JSON reader holds exactly.
MAX_COUNT = 2**53
# Within these, the step sizes of Theorems 1 and 2 are ones that a session takes, at any discount.
MIN_MU, MAX_MU = 1e-30, 1e30

Magnitude = Annotated[float, Field(ge=0)]

# The constants that each bound needs beyond `transitions` and `fixed_point_norm`.
TD_CONSTANTS = ("mixing_bound",)
CTD_CONSTANTS = ("mixing_rate", "mixing_factor", "radius")


class TheoryRequest(BaseModel):
    """A problem's constants. `discount`, `mu` and `size` give settings; the rest give bounds."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        json_schema_extra={"examples": [{"discount": 0.9, "mu": 0.08, "size": 3}]},
    )

    discount: float = Field(
        ge=0, description="β, from 0 to below 1.", json_schema_extra={"exclusiveMaximum": 1}
    )
    mu: float = Field(
        description="μ, the smallest eigenvalue of E[φφᵀ]. A session's diagnostics estimate it.",
        json_schema_extra={"minimum": MIN_MU, "maximum": MAX_MU},
    )
    size: int = Field(ge=1, le=MAX_COUNT, description="d, the number of features.")
    transitions: int | None = Field(
        default=None, ge=1, le=MAX_COUNT, description="n: give the bounds after so many."
    )
    fixed_point_norm: Magnitude | None = Field(
        default=None, description="‖θ*‖, or a bound on it. Every bound needs it."
    )
    initial_theta_norm: Magnitude = Field(default=0.0, description="‖θ₀‖.")
    mixing_bound: Magnitude | None = Field(
        default=None, description="B′ of the uniform mixing assumption, for Theorems 1 and 2."
    )
    confidence: float = Field(
        default=0.95, gt=0, lt=1, description="1 − δ, for the bounds in high probability."
    )
    mixing_rate: float | None = Field(
        default=None,
        ge=0,
        lt=1,
        description="ρ in |P(sₜ = s | s₀) − ψ(s)| ≤ C ρᵗ, for Theorem 3.",
    )
    mixing_factor: Magnitude | None = Field(default=None, description="C in the same inequality.")
    radius: float | None = Field(
        default=None,
        gt=0,
        le=LARGEST,
        description="H, the radius onto which CTD projects, for Theorem 3.",
    )

    @field_validator("discount")
    @classmethod
    def _check_discount(cls, discount: float) -> float:
        if discount >= 1:
            raise ValueError(
                "the theorems need a discount below 1, since they divide by 1 − discount. For "
                "episodes at discount 1, leave step_size out and let the session tune itself"
            )
        return discount

    @field_validator("mu")
    @classmethod
    def _check_mu(cls, mu: float) -> float:
        if not MIN_MU <= mu <= MAX_MU:
            raise ValueError(
                f"the theorems need a positive mu, here from {MIN_MU} to {MAX_MU}. Drop features "
                "that depend on the others, and scale the rest to a norm of about 1"
            )
        return mu

    @model_validator(mode="after")
    def _check_radius(self) -> Self:
        needed = max(self.fixed_point_norm or 0.0, self.initial_theta_norm)
        if self.radius is not None and self.radius < needed:
            raise ValueError(f"the ball must hold θ* and θ₀; raise radius to at least {needed}")
        return self

    def lacks(self, constants: tuple[str, ...]) -> list[str]:
        """The fields still to be given for a bound that needs these `constants`."""
        needed = ("transitions", "fixed_point_norm", *constants)
        return [name for name in needed if getattr(self, name) is None]


class Advice(BaseModel):
    config: dict[str, JsonValue] | None = Field(
        description="Settings that meet the theorem, to merge with `discount` and `features`."
    )


class TdAdvice(Advice):
    """Theorem 1. A bound is null where a constant is missing or it overflows."""

    expectation_bound: float | None = Field(description="A bound on the mean of ‖θ − θ*‖.")
    probability_bound: float | None = Field(
        description="A bound on ‖θ − θ*‖ that holds with probability `confidence`."
    )


class AveragedTdAdvice(TdAdvice):
    """Theorem 2. A bound is also null until `transitions` is past `burn_in`."""

    burn_in: int | None = Field(
        description="n₀: the transitions before the step is as small as the proof needs."
    )


class CtdAdvice(Advice):
    """Theorem 3. Everything is null where the epoch would be longer than any session takes."""

    contraction: float | None = Field(
        description="C₁: the factor by which the theorem shrinks the squared error each epoch."
    )
    squared_value_error_bound: float | None = Field(
        description="The paper's bound on the mean of ‖Φ(θ − θ*)‖² under the stationary "
        "distribution, for geometrically mixing chains. It omits the floor at which CTD stops."
    )


class TheoryReply(BaseModel):
    """The paper's formulas. They are not guarantees: act on a session's measured intervals."""

    td: TdAdvice
    averaged_td: AveragedTdAdvice
    ctd: CtdAdvice
    notes: list[str] = Field(description="Why a figure is null, and what to beware of.")
