"""A session's settings: what it estimates, joined with one algorithm's own fields."""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeAlias

from pydantic import Field, ValidationError, create_model, model_validator

from tdserve.arrays import Policy
from tdserve.episodes import EpisodeRules
from tdserve.errors import InvalidRequest, LimitExceeded
from tdserve.features import FeatureSpec, RecordFeatures
from tdserve.learning import ALGORITHMS, AlgorithmSettings
from tdserve.limits import STATISTICS_AT_MOST, Limits
from tdserve.sessions.action_settings import Actions, labels_of
from tdserve.sessions.complaints import explain, quote
from tdserve.sessions.episode_settings import Duration, TerminalStates, seconds

DEFAULT_ALGORITHM = "averaged_td"


class Config(AlgorithmSettings):
    discount: float = Field(
        ge=0,
        le=1,
        strict=True,
        description="What a reward one step later is worth. 1 is for episodes that end.",
        examples=[0.9],
    )
    features: FeatureSpec = Field(
        description='What an observation is: a vector\'s length, `"table"`, or a kind of features.',
        examples=[3],
    )
    actions: Actions = Field(
        None,
        description="A count, or labels: estimate a value for each state and action. Each row then "
        "gives its `action`, and the policy to be valued as `next_action` or `next_action_probs`.",
    )
    terminal_states: TerminalStates = Field(
        None, description="For a table, labels. Arriving at one ends the episode."
    )
    period: Duration | None = Field(
        None,
        description="For events: `discount` applies to this much `time`, and not to a step. A "
        'number in that column\'s units, or a duration such as `"1d"` or `"90s"`.',
    )
    episode_timeout: Duration | None = Field(
        None,
        description="For events: an episode that is silent for longer than this has terminated. "
        "It is given as `period` is.",
    )

    @model_validator(mode="after")
    def _check_terminal_states(self) -> Self:
        if self.terminal_states and self.features.shape.kind != "label":
            raise ValueError(
                f'terminal_states are labels, so they need "table" features, not '
                f'"{self.features.kind}". Remove them, and set terminated on an episode\'s last row'
            )
        return self

    @model_validator(mode="after")
    def _check_timeout(self) -> Self:
        if self.half_life and self.episode_timeout is not None:
            raise ValueError(
                "episode_timeout cannot be used with half_life: an ending that is learnt late "
                "would outweigh the rows of its own episode. Leave one out. Episodes can also end "
                "by terminated or by terminal_states"
            )
        return self

    @model_validator(mode="after")
    def _check_policy(self) -> Self:
        if self.off_policy and self.actions:
            raise ValueError(
                "off_policy cannot be used with actions, which value another policy without "
                "ratios. Leave off_policy out, and give that policy as next_action or "
                "next_action_probs"
            )
        return self

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if self.initial_theta is not None and self.features.shape.kind == "record":
            raise ValueError(
                "initial_theta cannot be used with a record, whose weights are laid out as the "
                "data comes. Leave it out"
            )
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _share_categories(cls, fields: Any, validate: Callable[[Any], Self]) -> Self:
        """By default a record takes no more categories than leave room for its statistics."""
        config = validate(fields)
        record = config.features
        if not isinstance(record, RecordFeatures) or "max_categories" in record.model_fields_set:
            return config
        room = STATISTICS_AT_MOST // config.policy.copies - record.first_category
        if not (config.actions and 0 < room < record.max_categories):
            return config
        fewer = record.model_copy(update={"max_categories": room})
        return config.model_copy(update={"features": fewer})

    def resolve(self, capacity: int, active: int | None = None) -> Self:
        """A record's statistics cost only what the categories that are seen take."""
        is_record = self.features.shape.kind == "record"
        if is_record and self.statistics is None and capacity <= STATISTICS_AT_MOST:
            return self.model_copy(update={"statistics": True}).resolve(capacity, active)
        return super().resolve(capacity, active)

    @property
    def policy(self) -> Policy:
        return Policy(self.off_policy, labels_of(self.actions))

    @property
    def capacity(self) -> int:
        """The most weights that there can come to be."""
        return self.features.capacity * self.policy.copies

    def episode_rules(self) -> EpisodeRules:
        terminal = frozenset(self.terminal_states or ())
        return EpisodeRules(
            self.discount,
            terminal,
            seconds(self.period),
            seconds(self.episode_timeout),
            self.policy,
        )


CONFIGS: dict[str, type[Config]] = {
    name: create_model(
        f"{estimator.__name__}Config",
        __base__=(estimator.Settings, Config),  # type: ignore[arg-type]
        __doc__=f"The settings of a session whose algorithm is `{name}`.",
    )
    for name, estimator in ALGORITHMS.items()
}

if TYPE_CHECKING:
    AnyConfig: TypeAlias = Config
else:
    AnyConfig = Annotated[reduce(or_, CONFIGS.values()), Field(discriminator="algorithm")]


def parse_config(fields: object) -> Config:
    if not isinstance(fields, dict):
        raise InvalidRequest('Send an object of settings: {"discount": 0.9, "features": 3}.')
    algorithm = fields.get("algorithm", DEFAULT_ALGORITHM)
    if not isinstance(algorithm, str) or algorithm not in CONFIGS:
        raise InvalidRequest(f"algorithm: {quote(algorithm)} is not one of {', '.join(CONFIGS)}.")
    model = CONFIGS[algorithm]
    if unknown := [field for field in fields if field not in model.model_fields]:
        raise InvalidRequest(_explain_unknown(unknown[0], algorithm))
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise InvalidRequest(explain(error.errors())) from None


def resolve_config(fields: object, limits: Limits) -> Config:
    """Checked settings, with every default filled in."""
    config = parse_config(fields)
    config.features.check(limits)
    if config.capacity > limits.max_features:
        raise LimitExceeded(
            f"With a weight for each feature and action, these settings give {config.capacity:,}, "
            f"and the limit is {limits.max_features:,} (TDSERVE_MAX_FEATURES). "
            f"{config.features.how_to_shrink}, or use fewer actions."
        )
    return config.resolve(config.capacity, config.features.active)


def upgrade_config(fields: object) -> object:
    """Stored settings, with those that the first release lacked set to what it did."""
    if not isinstance(fields, dict):
        return fields
    config = parse_config(fields)
    return config.first_defaults(config.capacity) | fields


def describe_difference(stored: Config, asked: Config) -> str:
    """A setting that is left out matches its default in any release."""
    capacity = asked.capacity
    wanted = asked.resolve(capacity, asked.features.active)
    old, new = stored.model_dump(mode="json"), wanted.model_dump(mode="json")
    for field, default in asked.first_defaults(capacity).items():
        if getattr(asked, field) is None and old.get(field) == default:
            new[field] = default
    for field in ("period", "episode_timeout"):
        if seconds(old[field]) == seconds(new[field]):
            del old[field]
    if stored.policy == wanted.policy:
        del old["actions"]  # A count stands for its labels.
    if not any(stored.initial_theta or ()) and not any(wanted.initial_theta or ()):
        del old["initial_theta"]  # Null stands for zeros.
    if "names" in new["features"]:
        old["features"].setdefault("names", None)
    if stored.features.kind == wanted.features.kind == "record":
        for one, other in (old, new), (new, old):  # A field that one lacks is null there.
            fields = one["features"]["fields"]
            fields |= dict.fromkeys(sorted(other["features"]["fields"].keys() - fields))
    return "; ".join(_differences(old, new))


def _differences(stored: dict[str, Any], wanted: dict[str, Any], path: str = "") -> Iterator[str]:
    for field, old in stored.items():
        new = wanted.get(field, old)  # A field that one lacks follows from `algorithm` or `kind`.
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _differences(old, new, f"{path}{field}.")
        elif old != new:
            yield f"{path}{field} is {quote(old)}, not {quote(new)}"


def _explain_unknown(field: str, algorithm: str) -> str:
    if owners := [name for name, model in CONFIGS.items() if field in model.model_fields]:
        return (
            f"{field} is a setting of {' and '.join(owners)}, not of {algorithm}. "
            "Remove it, or change the algorithm."
        )
    known = ", ".join(CONFIGS[algorithm].model_fields)
    return f"{quote(field)} is not a setting. Those of {algorithm} are {known}."
