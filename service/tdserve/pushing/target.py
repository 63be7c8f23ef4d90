"""The session that a file goes into: the one that exists, or the one that the file calls for."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pydantic import StrictBool, TypeAdapter, ValidationError

from tdserve.arrays import Policy
from tdserve.episodes import EpisodeRules
from tdserve.errors import InvalidRequest, LimitExceeded, MalformedBody, SessionExists, TableFull
from tdserve.features import KINDS, FeatureSpec, Spec
from tdserve.formats import read_json
from tdserve.formats.names import listed
from tdserve.limits import STATISTICS_AT_MOST, Limits
from tdserve.pushing.inference import infer
from tdserve.pushing.ledger import Ledger
from tdserve.pushing.options import AUTO, Options
from tdserve.pushing.plan import Needs
from tdserve.pushing.policy_columns import check_options
from tdserve.pushing.source import Source
from tdserve.pushing.spool import Contents
from tdserve.sessions.action_settings import Actions, labels_of
from tdserve.sessions.episode_settings import Duration, seconds
from tdserve_client import Client, ConnectionFailed, NotFound, Session

_LENGTHS = ("period", "episode_timeout")
_ROOM = {"table": ("max_states", "states"), "record": ("max_categories", "categories")}
_BOUNDS = {
    "discount": (0, 1, "--discount must be from 0 to 1."),
    "trace_decay": (0, 1, "--trace-decay must be from 0 to 1."),
    "half_life": (1, 1e12, "--half-life counts transitions, and must be from 1 to 1e12."),
}


class Target:
    def __init__(self, client: Client, name: str, options: Options, limits: Limits) -> None:
        self._client, self._name, self._options, self._limits = client, name, options, limits
        self._asked = _asked_features(options.features, limits)
        _check_settings(options.settings)
        self.settings = dict(options.settings)
        """The session's or, until it is created, those that were given."""
        self.exists = False
        self.ledger = Ledger({}, is_used=False)
        try:
            info = client.session(name).info()
        except (NotFound, ConnectionFailed) as error:
            is_offline = options.dry_run and isinstance(error, ConnectionFailed)
            if not (is_offline or error.code == "session_not_found"):
                raise
            if "discount" not in self.settings:
                raise InvalidRequest(
                    f"There is no session {name!r}. To create it, add --discount, such as 0.9."
                ) from None
            return
        self.settings, self.exists = info.config, True
        self._check_agreement()
        with suppress(*() if options.append else (NotFound,)):  # An older server has none.
            self.ledger = Ledger(client.session(name).bookmarks(), is_used=info.transitions > 0)

    def needs(self) -> Needs:
        features = self.settings["features"] if self.exists else self._asked
        fields = features.get("fields") or features.get("names")
        is_partial = not self.exists and "fields" in features and "obs" in self._options.columns
        fields = () if is_partial or not isinstance(fields, list | dict) else map(str, fields)
        policy, timed = _policy(self.settings), any(map(self.settings.get, _LENGTHS))
        check_options(self._options.columns, policy)
        return Needs(tuple(fields), timed, policy, self.settings.get("actions") == AUTO)

    def choose_actions(self, source: Source) -> None:
        if self.settings.get("actions") == AUTO:
            found = source.plan.policy.actions
            self.settings["actions"] = len(found) if found == labels_of(len(found)) else list(found)

    def choose_features(self, source: Source) -> Spec:
        features = self.settings["features"] if self.exists else infer(self._asked, source)
        try:
            self._spec: Spec = TypeAdapter(FeatureSpec).validate_python(features)
        except ValidationError as error:
            fault = error.errors()[0]
            field = ".".join(map(str, fault["loc"][1:]))
            reason = fault["msg"].removeprefix("Value error, ")
            raise InvalidRequest(f"--features: {field}{': ' * bool(field)}{reason}.") from None
        if not self.exists and self._spec.capacity > self._limits.max_features:
            raise LimitExceeded(
                f"--features comes to more than {self._limits.max_features:,} features. Ask for "
                'fewer, or hash tiles into a "size".'
            )
        return self._spec

    def episode_rules(self, source: Source) -> EpisodeRules:
        """The session's, so that a log gives the transitions that it would as events."""
        settings, plan = self.settings, source.plan
        for name in filter(settings.get, _LENGTHS):
            if plan.pairs_rows and not plan.chosen["time"]:
                raise InvalidRequest(
                    f"With {name} set, every row needs a time. Name its column with --time."
                )
            if not plan.pairs_rows and name in self._options.settings:
                raise InvalidRequest(
                    f"{name} is for rows that push pairs, and these have their own next "
                    f"observation in {listed(plan.layout.next_obs)}. Add --next-obs ''."
                )
        if self._options.append and settings.get("episode_timeout") and plan.chosen["first"]:
            raise InvalidRequest(
                f"With --append, the start flags in {listed(plan.chosen['first'])} cannot go with "
                "episode_timeout, as each waits for the other. Add --first '', or drop the timeout."
            )
        if self._options.skip_recent and not (plan.pairs_rows and settings.get("episode_timeout")):
            raise InvalidRequest(
                "--skip-recent needs --episode-timeout, and rows with no next observation."
            )
        terminal = frozenset(settings.get("terminal_states") or ())
        if terminal and self._spec.shape.kind != "label":
            raise InvalidRequest(
                f"--terminal-states names labels, but the features are {self._spec.kind!r}. "
                "Name a column of flags with --terminated."
            )
        period, timeout = (seconds(settings.get(name)) for name in _LENGTHS)
        return EpisodeRules(settings["discount"], terminal, period, timeout, plan.policy)

    def with_room(self, contents: Contents, rules: EpisodeRules) -> dict[str, Any]:
        """The features, once they are known to have room for the file's labels."""
        features, labels = self._spec.model_dump(mode="json"), contents.labels
        if not labels:
            return features
        setting, noun = _ROOM[self._spec.kind]
        labels = labels - rules.terminal_states
        if self.exists:
            known = self._client.session(self._name).estimate().labels or []
            if actions := rules.policy.actions:  # Each has a block, labelled `feature|action`.
                first = known[: len(known) // len(actions)]
                known = [label.removesuffix(f"|{actions[0]}") for label in first]
            labels = labels.union(known[self._spec.capacity - features[setting] :])
        room, is_set = features[setting], self.exists or setting in self._asked
        if len(labels) > room:
            if is_set or len(labels) > self._limits.max_features:
                raise TableFull(
                    f"The file would take the {self._spec.kind} to {len(labels):,} {noun}, and its "
                    f"{setting} is {room:,}. Push it to a new session, which is given "
                    "the room it needs."
                )
            room = 2 ** (len(labels).bit_length() + 1)
        elif is_set or not rules.policy.actions:
            return features
        fixed, blocks = self._spec.capacity - features[setting], len(rules.policy.actions) or 1
        # Room to spare is not worth a record's statistics.
        has_sums = (
            self._spec.kind == "record" and (fixed + len(labels)) * blocks <= STATISTICS_AT_MOST
        )
        most = min(self._limits.max_features, STATISTICS_AT_MOST if has_sums else math.inf)
        return features | {setting: max(min(room, int(most) // blocks - fixed), len(labels))}

    def open(self, features: dict[str, Any]) -> Session | None:
        """The session, created if it is missing. A dry run only checks the settings."""
        if self.exists:
            return None if self._options.dry_run else self._client.session(self._name)
        if self._options.dry_run:
            from tdserve.sessions.config import resolve_config  # It loads the learners.

            config = resolve_config(self.settings | {"features": features}, self._limits)
            self.settings = config.model_dump(mode="json")
            return None
        session = self._client.create(self._name, features=features, **self.settings)
        self.settings = session.info().config
        return session

    def _check_agreement(self) -> None:
        asked = self._options.settings | {"features": self._asked}
        for key, wanted, actual in _pairs(asked, self.settings):
            if wanted is not None and not _agrees(key, wanted, actual):
                raise SessionExists(
                    f"The session {self._name!r} exists with {key} {json.dumps(actual)}, not "
                    f"{json.dumps(wanted)}. Drop the option, or choose another name."
                )


def _agrees(key: str, wanted: Any, actual: Any) -> bool:
    if key == "actions":
        return bool(actual) if wanted == AUTO else _actions(wanted) == _actions(actual)
    return bool(seconds(wanted) == seconds(actual) if key in _LENGTHS else wanted == actual)


def _policy(settings: dict[str, Any]) -> Policy:
    return Policy(bool(settings.get("off_policy")), _actions(settings.get("actions")))


def _actions(setting: Any) -> tuple[str, ...]:
    """Until the file has been read, `auto` stands in for its own."""
    return (AUTO,) if setting == AUTO else labels_of(_checked("actions", Actions, setting))


def _pairs(asked: dict[str, Any], actual: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Each setting that was asked for, down to the members of objects, with the session's."""
    for key, wanted in asked.items():
        if isinstance(wanted, dict) and isinstance(actual.get(key), dict):
            yield from ((f"{key}.{k}", w, a) for k, w, a in _pairs(wanted, actual[key]))
        else:
            yield key, wanted, actual.get(key)


def _check_settings(settings: dict[str, Any]) -> None:
    """Those that the reading depends on. The server checks the rest."""
    for name, (low, high, complaint) in _BOUNDS.items():
        value = settings.get(name, low)
        if not (isinstance(value, int | float) and low <= value <= high):
            raise InvalidRequest(complaint)
    for name in settings.keys() & _LENGTHS:
        _checked(name, Duration, settings[name])
    _checked("off_policy", StrictBool, settings.get("off_policy", False))
    if all(_policy(settings)):
        raise InvalidRequest(
            "Give --off-policy or --actions, and not both. With --actions, the policy to be valued "
            "is in --next-action or --next-action-probs, and needs no ratios."
        )


def _checked(name: str, kind: Any, value: Any) -> Any:
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InvalidRequest(f"--{name.replace('_', '-')}: {reason}.") from None


def _asked_features(text: str | None, limits: Limits) -> dict[str, Any]:
    if text is None:
        return {}
    if (kind := text.strip(' "')) in KINDS:
        return {"kind": kind}
    try:
        value = read_json(text.encode(errors="replace"), limits)
    except MalformedBody:
        value = None
    if type(value) is int:
        return {"kind": "vector", "size": value}
    if not isinstance(value, dict):
        raise InvalidRequest(
            f"--features takes a number, one of {listed(KINDS)}, or a JSON object such as "
            """'{"kind": "tiles", "tiles": 16}'."""
        )
    return value
