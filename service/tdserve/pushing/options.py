"""What the user asked for."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from tdserve.errors import InvalidRequest

AUTO = "auto"
"""As the `actions`, those that the file has."""

ROLE_OF_FLAG = {
    **{role: role for role in ("obs", "next_obs", "reward", "terminated", "truncated")},
    **{role: role for role in ("first", "last", "episode", "time")},
    "row_discount": "discount",
    "discount_mask": "mask",
    **{role: role for role in ("ratio", "target_prob", "action_prob", "action_logp")},
    **{role: role for role in ("action", "next_action", "next_action_probs", "action_probs")},
}
"""The options that name columns."""
FLAG_OF_ROLE = {role: flag for flag, role in ROLE_OF_FLAG.items()}
_SETTINGS = (
    "discount",
    "algorithm",
    "features",
    "trace_decay",
    "half_life",
    "terminal_states",
    "period",
    "episode_timeout",
    "actions",
)


@dataclass(frozen=True)
class Options:
    settings: dict[str, Any]
    """Those that were given, other than the features, as a session spells them."""
    features: str | None
    columns: dict[str, str]
    """For each role that an option names, its text."""
    episode_end: Literal["terminated", "truncated"] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    encoding: str | None
    sheet: str | None
    sql: str | None
    headed: bool
    skip_incomplete: bool
    skip_recent: bool
    append: bool
    again: bool
    dry_run: bool

    def __post_init__(self) -> None:
        if self.date_order and self.columns.get("time") == "":
            raise InvalidRequest("--date-order is for the column that --time names.")
        if self.skip_recent and self.append:
            raise InvalidRequest(
                "--skip-recent is for a log that is complete. With --append, recent steps wait on "
                "the server for their outcome. Drop one of the options."
            )


def options_from(flags: Mapping[str, Any]) -> Options:
    """From the command's options, or an upload's, by their names. Any may be missing."""
    named = {name: flags.get(name) for name in _SETTINGS}
    named["off_policy"] = flags.get("off_policy") or None
    settings = _settings(named, flags.get("settings") or ())
    return Options(
        features=settings.pop("features", None),
        settings=settings,
        columns={role: flags[f] for f, role in ROLE_OF_FLAG.items() if flags.get(f) is not None},
        episode_end=flags.get("episode_end"),
        date_order=flags.get("date_order"),
        encoding=flags.get("encoding"),
        sheet=flags.get("sheet"),
        sql=flags.get("sql"),
        headed=not flags.get("no_header"),
        skip_incomplete=bool(flags.get("skip_incomplete")),
        skip_recent=bool(flags.get("skip_recent")),
        append=bool(flags.get("append")),
        again=bool(flags.get("again")),
        dry_run=bool(flags.get("dry_run")),
    )


def _settings(named: dict[str, Any], assignments: Sequence[str]) -> dict[str, Any]:
    """The settings that have options of their own, and those that `--set` gives."""
    settings = {name: value for name, value in named.items() if value is not None}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        name = name.strip().replace("-", "_")
        if not (name and equals):
            raise InvalidRequest(
                f"--set takes NAME=VALUE, such as step_size=0.1, not {text or name!r}."
            )
        if name == "name":
            raise InvalidRequest("A session's name is no setting. Give it before the file.")
        if name in settings:
            raise InvalidRequest(f"{name} is given twice. Drop one of the options.")
        settings[name] = text if name == "features" else _value(text)
    for name in settings.keys() & {"period", "episode_timeout"}:
        settings[name] = _value(str(settings[name]))
    if (states := settings.pop("terminal_states", None)) is not None:
        labels = states if isinstance(states, list) else str(states).split(",")
        settings["terminal_states"] = (
            sorted({str(label).strip() for label in labels} - {""}) or None
        )
    if isinstance(actions := settings.get("actions"), str):
        settings["actions"] = _actions(actions.strip())
    return {name: value for name, value in settings.items() if value is not None}


def _actions(text: str) -> Any:
    """A count, `auto`, or labels: as JSON, or with commas between them."""
    value = _value(text)
    if text == AUTO or type(value) in (int, list):
        return value
    if "," not in text:
        raise InvalidRequest(
            f"--actions takes a count, labels such as stay,go, or auto, and not {text!r}. To name "
            "their column, add --action."
        )
    return [label.strip() for label in text.split(",")]


def _value(text: str) -> Any:
    """JSON where it is that, so that a word needs no quotes."""
    try:
        return json.loads(text.lower() if text.lower() in ("true", "false") else text)
    except (ValueError, RecursionError):
        return text
