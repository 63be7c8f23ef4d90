"""The session that a file goes into: the one that exists, or the one that the file calls for."""

import json
from typing import Any

from pydantic import TypeAdapter, ValidationError

from tdserve.cli.push.options import Options
from tdserve.cli.push.source import Source
from tdserve.episodes import EpisodeRules
from tdserve.errors import (
    InvalidData,
    InvalidRequest,
    LimitExceeded,
    MalformedBody,
    SessionExists,
    TableFull,
)
from tdserve.features import KINDS, FeatureSpec, Spec
from tdserve.formats import read_json
from tdserve.formats.names import listed
from tdserve.limits import Limits
from tdserve_client import Client, NotFound, Session

_BOXED = ("tiles", "fourier")


class Target:
    def __init__(self, client: Client, name: str, options: Options, limits: Limits) -> None:
        self._client, self._name, self._options, self._limits = client, name, options, limits
        self._asked = _asked_features(options.features, limits)
        self.config: dict[str, Any] = {}
        try:
            self.config = client.session(name).info().config
        except NotFound as error:
            if error.code != "session_not_found":
                raise
            if options.discount is None:
                raise InvalidRequest(
                    f"There is no session {name!r}. To create it, add --discount, such as 0.9."
                ) from None
            if not 0 <= options.discount <= 1:
                raise InvalidRequest("--discount must be from 0 to 1.") from None
        if not 0 <= (options.trace_decay or 0) <= 1:
            raise InvalidRequest("--trace-decay must be from 0 to 1.")
        if options.half_life is not None and not 1 <= options.half_life <= 1e12:
            raise InvalidRequest("--half-life counts transitions, and must be from 1 to 1e12.")
        self.exists = bool(self.config)
        if self.exists:
            self._check_agreement()

    def choose_features(self, source: Source) -> Spec:
        features = self.config["features"] if self.exists else self._infer(source)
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

    @property
    def traced(self) -> bool:
        return bool((self.config or self._options.settings()).get("trace_decay"))

    def episode_rules(self, source: Source) -> EpisodeRules:
        """The session's, so that a log gives the transitions that it would as events."""
        settings = self.config or self._options.settings()
        timed = [name for name in ("period", "episode_timeout") if settings.get(name)]
        if timed and source.plan.pairs_rows:
            raise InvalidRequest(
                f"The session {self._name!r} has {timed[0]} set, and push reads no times. "
                f"Send the rows to /v1/sessions/{self._name}/events."
            )
        terminal = frozenset(settings.get("terminal_states") or ())
        if terminal and self._spec.shape.kind != "label":
            raise InvalidRequest(
                f"--terminal-states names labels, but the features are {self._spec.kind!r}. "
                "Name a column of flags with --terminated."
            )
        return EpisodeRules(settings["discount"], terminal)

    def open(self, labels: set[str]) -> Session:
        """The session, created if it is missing, once it is known to have room for `labels`."""
        features, room = self._spec.model_dump(mode="json"), self._spec.capacity
        if labels and self.exists:
            labels = labels.union(self._client.session(self._name).estimate().labels or ())
        if len(labels) > room:
            if (
                self.exists
                or "max_states" in self._asked
                or len(labels) > self._limits.max_features
            ):
                raise TableFull(
                    f"The file would take the table to {len(labels):,} states, and its max_states "
                    f"is {room:,}. Push it to a new session, which is given the room it needs."
                )
            features["max_states"] = min(
                2 ** (len(labels).bit_length() + 1), self._limits.max_features
            )
        if self.exists:
            return self._client.session(self._name)
        session = self._client.create(self._name, features=features, **self._options.settings())
        self.config = session.info().config
        return session

    def _infer(self, source: Source) -> dict[str, Any]:
        """The features that were asked for, with what they leave out taken from the file."""
        asked, kind = self._asked, self._asked.get("kind")
        if kind not in (None, "vector", *_BOXED) or (asked and kind is None):
            return asked
        shape = source.guess_shape(numeric=kind is not None)
        if shape.kind == "sparse":
            raise InvalidData(
                "The observations are sparse, so say how many features there are: "
                """--features '{"kind": "sparse", "size": 100000}'."""
            )
        if shape.kind == "label":
            return {"kind": "table"}
        if kind not in _BOXED:
            return {"kind": "vector", "size": shape.size} | asked
        if {"low", "high"} <= asked.keys():
            return asked
        low, high = source.bounds(shape)
        high[high == low] += 1 + abs(low[high == low])
        return {"low": low.tolist(), "high": high.tolist()} | asked

    def _check_agreement(self) -> None:
        asked = self._options.settings()
        pairs = [(key, value, self.config.get(key)) for key, value in asked.items()]
        pairs += [
            (f"features.{k}", v, self.config["features"].get(k)) for k, v in self._asked.items()
        ]
        for key, wanted, actual in pairs:
            if wanted is not None and wanted != actual:
                raise SessionExists(
                    f"The session {self._name!r} exists with {key} {json.dumps(actual)}, not "
                    f"{json.dumps(wanted)}. Drop the option, or choose another name."
                )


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
