"""`tdserve show`: a session's status, warnings and values."""

import math
import statistics
import textwrap
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Annotated, Any, Literal

import typer

from tdserve.cli.connection import AsJson, Key, Name, Url, connect
from tdserve.cli.terminal import print_json, print_table, printable
from tdserve.errors import NotATable
from tdserve.wording import counted
from tdserve_client import Diagnostics, Estimate, SessionInfo, Values

ROWS_BY_DEFAULT = 100
ROWS_IN_SIGHT = 12
"""More may push the warnings off the screen."""
OPTIONAL_SETTINGS = {
    "trace_decay": "trace decay",
    "half_life": "half-life",
    "period": "period",
    "episode_timeout": "episode timeout",
    "terminal_states": "terminal states",
    "actions": "actions",
}

Order = Literal["state", "value", "visits", "-state", "-value", "-visits"]


def show(
    name: Name,
    limit: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="How many rows of values, or weights.",
            show_default=f"{ROWS_BY_DEFAULT}, or all with --json",
        ),
    ] = None,
    sort: Annotated[Order, typer.Option(help="A table's order; - for descending.")] = "state",
    search: Annotated[str | None, typer.Option(help="Only states that hold this text.")] = None,
    confidence: Annotated[float, typer.Option(help="The intervals' level.")] = 0.95,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """Print a session's status, warnings and values."""
    if limit is None and not as_json:
        limit = ROWS_BY_DEFAULT
    with connect(url, key) as client:
        session = client.session(name)
        info, diagnostics = session.info(), session.diagnostics()
        answer: Values | Estimate
        if info.config["features"]["kind"] == "table":
            answer = session.values(confidence=confidence, sort=sort, search=search, limit=limit)
        elif search:
            raise NotATable(f"--search looks through a table's states, and {name!r} has no table.")
        else:
            answer = session.estimate(limit=limit)
    if as_json:
        field = "values" if isinstance(answer, Values) else "estimate"
        print_json({**info.raw, "diagnostics": diagnostics.raw, field: answer.raw})
        return
    print_status(info, diagnostics)
    print()
    if isinstance(answer, Estimate):
        print_weights(answer, info.config.get("actions"))
    elif answer.states:
        print_values(answer)
    else:
        print("No state's label holds that text." if search else "No states yet.")
    rows = answer.theta if isinstance(answer, Estimate) else answer.states
    if diagnostics.warnings and len(rows) > ROWS_IN_SIGHT:
        print(f"\nRead the {counted(len(diagnostics.warnings), 'warning')} above first.")


def print_status(info: SessionInfo, diagnostics: Diagnostics) -> None:
    status: str = diagnostics.status
    if diagnostics.warnings:
        status += f" with {counted(len(diagnostics.warnings), 'warning')}"
    lines = [
        f"{info.name}: {describe(info.config)}",
        f"status: {status}, after {counted(diagnostics.transitions, 'transition')}"
        + (f" and {counted(diagnostics.episodes, 'episode')}" if diagnostics.episodes else ""),
    ]
    if info.config.get("half_life") or info.config.get("off_policy"):
        lines.append(f"effective transitions: {diagnostics.effective_transitions:,.0f}")
    measures = {
        "TD error (rms)": diagnostics.td_error.rms,
        "distance to the fixed point": diagnostics.fixed_point_distance,
        "sampling error": diagnostics.sampling_error,
        "gap to the observed returns": diagnostics.return_gap,
    }
    lines += [f"{label}: {value:.3g}" for label, value in measures.items() if value is not None]
    counts = {"open episodes": diagnostics.open_episodes, "cut episodes": diagnostics.cut_episodes}
    lines += [f"{label}: {count:,}" for label, count in counts.items() if count]
    if diagnostics.clipped:
        lines.append(f"clipped to low and high: {counted(diagnostics.clipped, 'observation')}")
    print(*map(printable, lines + warning_lines(diagnostics)), sep="\n")


def warning_lines(diagnostics: Diagnostics) -> list[str]:
    return [f"warning ({notice.code}): {notice.message}" for notice in diagnostics.warnings]


def describe(config: dict[str, Any]) -> str:
    """The settings that say what the values mean."""
    titles = {name: title for name, title in OPTIONAL_SETTINGS.items() if config.get(name)}
    titles = {"discount": "discount"} | titles
    settings = [f"{title} {spelt(config[name])}" for name, title in titles.items()]
    method = config["algorithm"] + (" off-policy" if config.get("off_policy") else "")
    return ", ".join([method, f"{config['features']['kind']} features", *settings])


def spelt(setting: float | str | list[str]) -> str:
    if isinstance(setting, list):
        return textwrap.shorten(", ".join(map(str, setting)), 80, placeholder=" ...")
    return setting if isinstance(setting, str) else f"{setting:.10g}"


def print_values(values: Values) -> None:
    states = values.states
    number = number_format(state.value for state in states)
    columns = {
        "state": [delimited(state.state) for state in states],
        "action": [delimited(state.action or "") for state in states],
        "value": [number(state.value) for state in states],
        f"{100 * values.confidence:g}% interval": [
            "-"
            if state.lower is None or state.upper is None
            else f"{number(state.lower)} to {number(state.upper)}"
            for state in states
        ],
        "visits": [f"{state.visits:,}" for state in states],
        "observed": [number(state.observed) for state in states],
    }
    if all(state.observed is None for state in states):
        del columns["observed"]
    if not (by_action := states[0].action is not None):
        del columns["action"]
    print_table(list(columns), zip(*columns.values(), strict=True), left=1 + by_action)
    print_remainder(values.total - len(states), "row" if by_action else "state")


def print_weights(estimate: Estimate, actions: int | list[str] | None) -> None:
    labels = estimate.labels or islice(places(estimate.size, actions), len(estimate.theta))
    rows = zip(map(delimited, labels), (f"{weight:.6g}" for weight in estimate.theta), strict=True)
    print_table(("feature|action" if actions else "feature", "theta"), rows)
    print_remainder(estimate.size - len(estimate.theta), "weight")


def places(size: int, actions: int | list[str] | None) -> Iterable[str]:
    """Names for weights that have none. With actions, each has a block of them."""
    if not actions:
        return map(str, range(size))
    names = range(actions) if isinstance(actions, int) else actions
    return (f"{feature}|{action}" for action in names for feature in range(size // len(names)))


def delimited(label: str) -> str:
    """In quotes where it has a space at an end, which a column would hide."""
    return label if label == label.strip(" ") else f'"{label}"'


def print_remainder(count: int, noun: str) -> None:
    if count > 0:
        print(f"and {counted(count, f'more {noun}')}; see --limit")


def number_format(values: Iterable[float | None]) -> Callable[[float | None], str]:
    """One format for a column, with enough decimals for its typical entry."""
    typical = statistics.median([abs(value) for value in values if value] or [1])
    decimals = max(3 if typical < 100 else 1, 2 - math.floor(math.log10(typical)))
    spec = f"z.{decimals}f" if 1e-5 <= typical < 1e9 else ".3e"
    return lambda value: "-" if value is None else format(value, spec)
