"""The settings that algorithms share. Each algorithm's own are beside it."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Discriminator, Field, StrictBool, Tag

from tdserve.errors import InvalidRequest, LimitExceeded
from tdserve.learning.kernels.compiled import LARGEST

STATISTICS_BY_DEFAULT = 1024
STATISTICS_AT_MOST = 4096

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0, le=LARGEST)]
Step = Annotated[Number, Field(gt=0, le=1e100)]


class StepSchedule(BaseModel):
    """Steps of c0 · (c / (c + n))^alpha, where n counts the transitions already applied."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    c0: Step = Field(description="The first step.")
    c: Positive = Field(description="About how many transitions pass before steps shrink.")
    alpha: Number = Field(
        1.0, ge=0, le=1, description="How fast steps shrink: 1 in Theorem 1, above ½ in Theorem 2."
    )


def _form(value: object) -> str:
    """Pick the one form that a step size is checked against, so that an error names one cause."""
    if isinstance(value, str):
        return "auto"
    return "schedule" if isinstance(value, dict | StepSchedule) else "constant"


StepSize = Annotated[
    Annotated[Literal["auto"], Tag("auto")]
    | Annotated[Step, Tag("constant")]
    | Annotated[StepSchedule, Tag("schedule")],
    Discriminator(_form),
]


class AlgorithmSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    algorithm: str
    initial_theta: list[Annotated[Number, Field(ge=-LARGEST, le=LARGEST)]] | None = Field(
        None,
        description="Where θ starts: a number for each feature, or for each of a table's "
        "`max_states` in order of appearance. Null means zeros.",
    )
    statistics: StrictBool | None = Field(
        None,
        description="Keep the sums behind `lstd`, intervals and most diagnostics, at O(d²) memory. "
        "By default true up to 1,024 features; refused above 4,096.",
    )

    def resolve(self, capacity: int) -> Self:
        """These settings with every default filled in, for at most `capacity` features."""
        resolved = self.model_copy(
            update={k: v for k, v in self._defaults(capacity).items() if getattr(self, k) is None}
        )
        resolved._check(capacity)
        return resolved

    def _defaults(self, capacity: int) -> dict[str, Any]:
        return {"statistics": capacity <= STATISTICS_BY_DEFAULT}

    def _check(self, capacity: int) -> None:
        if self.statistics and capacity > STATISTICS_AT_MOST:
            raise LimitExceeded(
                f"Statistics, which lstd needs, are kept for at most {STATISTICS_AT_MOST:,} "
                f"features or states, and this session has {capacity:,}. Use fewer, or use "
                "averaged_td with statistics set to false."
            )
        if self.initial_theta is not None and len(self.initial_theta) != capacity:
            raise InvalidRequest(
                f"initial_theta has {len(self.initial_theta):,} numbers. Give {capacity:,}: one "
                "for each feature, or for each of a table's max_states."
            )


class SteppedSettings(AlgorithmSettings):
    step_size: StepSize = Field(
        "auto",
        description="A constant or a schedule gives the paper's algorithm exactly. "
        'With "auto" the service tunes itself.',
    )

    @property
    def schedule(self) -> tuple[float, float, float] | None:
        """(c0, c, alpha), or None where the service tunes itself."""
        step = self.step_size
        if isinstance(step, StepSchedule):
            return float(step.c0), float(step.c), float(step.alpha)
        return None if step == "auto" else (float(step), 1.0, 0.0)
