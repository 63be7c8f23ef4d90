"""The settings that algorithms share. Each algorithm's own are beside it."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Discriminator, Field, StrictBool, Tag

from tdserve.errors import InvalidRequest, LimitExceeded
from tdserve.kernels.compiled import LARGEST
from tdserve.limits import STATISTICS_AT_MOST

STATISTICS_BY_DEFAULT = 1024
"""In features. Like `STATISTICS_AT_MOST`, it bounds dense statistics only."""
TILINGS_BY_DEFAULT = 64
"""A row adds to a sum for each two tilings, so past this statistics would crawl."""

RULES = 2
"""A session keeps the rules that it was created under. The first release's are 1."""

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
        "`max_states` in order of appearance; with `actions`, one such block for each. Null means "
        "zeros.",
    )
    trace_decay: Number = Field(
        0.0,
        ge=0,
        le=1,
        description="λ: how far a TD error reaches back along its episode. At 0 each observation "
        "is trusted to hold all that matters. At 1 the values fit the returns that followed.",
    )
    half_life: Annotated[Number, Field(ge=1, le=1e12)] | None = Field(
        None,
        description="After how many transitions a row counts half, so that the values follow a "
        "world that changes. Null means that nothing is forgotten.",
    )
    off_policy: StrictBool = Field(
        False,
        description="Value another policy than the one that acted. Each row then gives its "
        "importance `ratio`, or `target_prob` with `action_prob` or `action_logp`.",
    )
    statistics: StrictBool | None = Field(
        None,
        description="Keep the sums behind `lstd`, `anchored`, intervals and most diagnostics. "
        "For a table, or a tile code of up to 64 tilings, they are sparse, and on by default at "
        "any size. Otherwise they take O(d²) memory: on by default up to 1,024 features, and "
        "refused above 4,096.",
    )

    def resolve(self, capacity: int, active: int | None = None) -> Self:
        """These settings with every default filled in. See `Blueprint` for the arguments."""
        affordable = capacity <= STATISTICS_BY_DEFAULT or 0 < (active or 0) <= TILINGS_BY_DEFAULT
        defaults = self._defaults(affordable if self.statistics is None else self.statistics)
        resolved = self.model_copy(
            update={k: v for k, v in defaults.items() if getattr(self, k) is None}
        )
        resolved._check(capacity, active)
        return resolved

    def _defaults(self, statistics: bool) -> dict[str, Any]:
        return {"statistics": statistics}

    def first_defaults(self, capacity: int) -> dict[str, Any]:
        """The first release's defaults, or what it did before a setting existed."""
        return self._defaults(capacity <= STATISTICS_BY_DEFAULT)

    def _check(self, capacity: int, active: int | None) -> None:
        if self.statistics and active is None and capacity > STATISTICS_AT_MOST:
            raise LimitExceeded(
                f"Dense statistics, which lstd needs, are kept for at most {STATISTICS_AT_MOST:,} "
                f"features, and this session has {capacity:,}. Use fewer, or a table or tiles, or "
                "averaged_td with statistics set to false."
            )
        if self.initial_theta is not None and len(self.initial_theta) != capacity:
            raise InvalidRequest(
                f"initial_theta has {len(self.initial_theta):,} numbers. Give {capacity:,}: one "
                "for each feature, or for each of a table's max_states; with actions, that many "
                "for each action."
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
