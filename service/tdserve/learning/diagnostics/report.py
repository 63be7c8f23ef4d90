"""The diagnostics as users see them."""

from typing import Literal

from pydantic import BaseModel, Field

from tdserve.learning.algorithms.estimator import Epoch

Status = Literal["warming_up", "converging", "converged", "diverging", "unknown"]
WarningCode = Literal[
    "step_too_large",
    "step_too_small",
    "unstable_data",
    "slow_progress",
    "badly_scaled_features",
    "dependent_features",
    "ctd_floor",
    "radius_too_small",
    "no_episode_ends",
    "clipped_observations",
    "no_statistics",
    "statistics_dropped",
    "no_fixed_point",
    "values_differ_from_returns",
    "episodes_cut",
    "endings_pending",
    "drift",
    "short_half_life",
    "dead_end_states",
    "similar_labels",
    "outliers",
    "no_constant",
    "coarse_features",
    "discount_overridden",
    "weak_overlap",
]


class TDError(BaseModel):
    """Over about the last eighth of the stream, and at most 1,000 transitions."""

    mean: float | None = Field(description="Near 0 at the fixed point, if a constant is a feature.")
    rms: float | None = Field(description="It levels off at the noise in the data, not at 0.")


class Assumptions(BaseModel):
    """The paper's assumptions, as observed. A broken one is information, not a fault."""

    bounded_rewards: bool = Field(description="A2: no reward has been larger than 1 in size.")
    independent_features: bool | None = Field(
        description="A3: the features have full rank. Null where `rank` is."
    )
    bounded_features: bool = Field(description="A4: no feature vector has been longer than 1.")
    max_abs_reward: float = Field(description="The largest size of a reward.")
    max_feature_norm: float = Field(description="The largest length of a feature vector.")


class DiagnosticWarning(BaseModel):
    """Something that keeps the estimate from being as good as the data allows."""

    code: WarningCode = Field(description="A stable name for the cause.")
    message: str = Field(description="What is wrong, and what to do.")


class Diagnostics(BaseModel):
    """How far to trust the estimate. What needs statistics is null without them."""

    status: Status = Field(
        description="`converged` means that `fixed_point_distance` is within `sampling_error`: "
        "only more data can improve the estimate much. `unknown` means that the session cannot "
        "tell, and a warning says why."
    )
    transitions: int = Field(description="How many transitions have been applied.")
    episodes: int = Field(description="How many of them were terminated.")
    effective_transitions: float = Field(
        description="How many transitions of equal weight would give the same precision: all of "
        "them, or with a `half_life` at most 2.89 times that. Uneven ratios make it fewer."
    )
    step_size: float | None = Field(
        description="The next step. A self-tuned session gives its step relative to the features' "
        "scale: about the share of a TD error that one update corrects. Null for `lstd`."
    )
    td_error: TDError = Field(description="Recent TD errors.")
    theta_norm: float | None = Field(description="The Euclidean norm of the estimate.")
    mu: float | None = Field(description="The smallest eigenvalue of G, the mean of φφᵀ.")
    rank: int | None = Field(
        description="How many independent features the data has shown. Null for a tile code "
        "with over 1,024 tiles in use."
    )
    fixed_point_distance: float | None = Field(
        description="How far the values are from the LSTD solution of the same data, as a share of "
        "their size: ‖θ − θ̂‖_G / ‖θ̂‖_G."
    )
    sampling_error: float | None = Field(
        description="How far that solution is likely to be from the truth, in the same unit."
    )
    return_gap: float | None = Field(
        description="How far the values are from a regression on the returns that followed, in "
        "the same unit. It includes the returns' own noise; a warning says when chance cannot "
        "explain it. Null with `off_policy`, where rows are out of order or seldom follow the "
        "policy to be valued, or where the check was not kept."
    )
    open_episodes: int = Field(description="The episodes whose next event or row is awaited.")
    cut_episodes: int = Field(description="Those that were cut short for lack of room.")
    epoch: Epoch | None = Field(description="Null except for `ctd`.")
    assumptions: Assumptions = Field(description="The paper's A2 to A4, as observed.")
    warnings: list[DiagnosticWarning] = Field(description="Each says what to do.")
