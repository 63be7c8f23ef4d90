"""The JSON bodies, for the API reference alone. `tdserve.formats` is what reads them."""

from types import GenericAlias
from typing import Annotated, Any

from pydantic import BaseModel, Field, NonNegativeInt, create_model

from tdserve.arrays import LARGEST_RATIO


class SparseObservation(BaseModel):
    """The non-zero features of one observation."""

    indices: list[NonNegativeInt] = Field(description="Their positions.", examples=[[4, 70]])
    values: list[float] | None = Field(None, description="Their values; ones by default.")


Observation = list[float] | float | str | SparseObservation | dict[str, float | str | bool]
Discount = Annotated[float, Field(ge=0, le=1)]
Probability = Annotated[float, Field(ge=0, le=1)]
Propensity = Annotated[float, Field(gt=0, le=1)]
LogProbability = Annotated[float, Field(le=0)]
Ratio = Annotated[float, Field(ge=0, le=LARGEST_RATIO)]
Action = str | int
Chances = list[Probability] | dict[str, Probability]

_OBS = (
    "A vector, a table's label (text or integer), sparse features, or an object of named fields, "
    "as the session takes. Named fields may instead have a column each, such as `country` and "
    "`next_country`."
)
_TERMINATED = "The episode ended, and nothing follows. False by default."
_DISCOUNT = "Overrides the session's discount."
_EPISODE = "Whose row this is. Rows of one id are in order, and may be interleaved with others."
_CHANCES = "a probability for each action, in the session's order or by label."


class _Step(BaseModel):
    obs: Observation = Field(description=_OBS)
    reward: float = Field(description="The reward on the way from `obs` to `next_obs`.")
    next_obs: Observation | None = Field(
        None, description="The observation that followed. Ignored, and optional, where terminated."
    )
    terminated: bool = Field(False, description=_TERMINATED)
    truncated: bool = Field(
        False,
        description="The episode was cut short, so `next_obs` still has a value. False by default.",
    )
    discount: Discount | None = Field(None, description=_DISCOUNT)
    episode: str | int | None = Field(None, description=_EPISODE)


class _Moment(BaseModel):
    episode: str | int = Field(description=_EPISODE)
    obs: Observation = Field(description=_OBS)
    reward: float = Field(
        description="The reward on the way from this event to the next of its episode."
    )
    terminated: bool = Field(False, description=_TERMINATED)
    truncated: bool = Field(
        False, description="The episode was cut short: this row is only a next observation."
    )
    discount: Discount | None = Field(None, description=_DISCOUNT)
    time: float | str | None = Field(
        None, description="A number, or ISO 8601 text. `period` and `episode_timeout` need it."
    )


class _Policy(BaseModel):
    """As a first base class, its fields come after those of the second."""

    ratio: Ratio | None = Field(
        None,
        description="With `off_policy`: the logged action's chance under the policy to be valued, "
        "over its chance under the policy that acted.",
    )
    target_prob: Probability | None = Field(
        None,
        description="In place of `ratio`: the logged action's chance under the policy to be "
        "valued.",
    )
    action_prob: Propensity | None = Field(
        None,
        description="With `target_prob`: the logged action's chance under the policy that acted.",
    )
    action_logp: LogProbability | None = Field(
        None, description="In place of `action_prob`: its natural logarithm."
    )
    action: Action | None = Field(None, description="With `actions`: the one that was taken.")
    next_action: Action | None = Field(
        None,
        description="With `actions`: what the policy to be valued does at the next observation.",
    )
    next_action_probs: Chances | None = Field(
        None, description=f"In place of `next_action`: {_CHANCES}"
    )


class Transition(_Policy, _Step):
    """One transition. The usual spellings, such as `state` and `done`, are understood too."""


class Event(_Policy, _Moment):
    """What just happened in one episode."""

    action_probs: Chances | None = Field(
        None,
        description="With `actions`: what the policy to be valued does at this event's `obs`, as "
        f"{_CHANCES} Without it, or a `next_action` on the event before, that is `action`.",
    )


def _as_columns(row: type[BaseModel], name: str, doc: str) -> type[BaseModel]:
    """A model with a list for each of a row's fields."""
    columns: dict[str, Any] = {}
    for key, field in row.model_fields.items():
        cells = GenericAlias(list, field.annotation)
        kind, default = (cells, ...) if field.is_required() else (cells | None, None)
        columns[key] = kind, Field(default, description=field.description)
    return create_model(name, __doc__=doc, **columns)


Batch = _as_columns(Transition, "Batch", "Transitions as columns of one length.")
EventBatch = _as_columns(Event, "EventBatch", "Events as columns of one length.")


class Query(BaseModel):
    """Observations to value."""

    obs: list[Observation] = Field(description=_OBS)
    confidence: float | None = Field(None, gt=0, lt=1, description="Overrides the parameter.")
    action: list[Action | None] | Action | None = Field(
        None, description="With `actions`: the one to value, for each observation or for all."
    )
    action_probs: list[Chances | None] | Chances | None = Field(
        None, description=f"In place of `action`: {_CHANCES}"
    )


class WeightedQuery(Query):
    """Observations whose values are to be added up."""

    weights: list[float] | None = Field(
        None, description="One for each observation. Without them, the answer is the mean."
    )
