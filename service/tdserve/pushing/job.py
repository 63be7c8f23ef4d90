"""One push, from opening the file to the last acknowledgement."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from tempfile import TemporaryFile

from tdserve.errors import InvalidData, InvalidRequest, Problem
from tdserve.formats.files import Input
from tdserve.formats.names import listed
from tdserve.limits import Limits
from tdserve.pushing.appending import Appending
from tdserve.pushing.audience import Audience
from tdserve.pushing.doubts import doubts
from tdserve.pushing.fitness import doubt_features
from tdserve.pushing.log import Log
from tdserve.pushing.options import Options
from tdserve.pushing.plan import MissingRole
from tdserve.pushing.policy_columns import tells_of_another
from tdserve.pushing.preview import first_transitions
from tdserve.pushing.source import Source
from tdserve.pushing.spool import Contents, Spool
from tdserve.pushing.target import Target
from tdserve.pushing.whole import Whole
from tdserve.wording import counted
from tdserve_client import Client

_RETRIES_ONCE_REACHED = 8


def run(
    client: Client, name: str, file: Input, options: Options, limits: Limits, audience: Audience
) -> str:
    """Returns what came of it, in a sentence or two."""
    # A file is read and sent in small batches, whatever its size.
    limits = limits.model_copy(update={"max_expanded_bytes": 2**36})
    label = "standard input" if file.path == "-" else file.path
    label = f"the result of --sql on {label}" if options.sql else label
    with ExitStack() as cleanup:
        target = Target(client, name, options, limits)
        client.retries = _RETRIES_ONCE_REACHED
        with _located(label):
            with audience.progress("Checking") as advance:
                source = Source(file, options, target.needs(), limits, cleanup)
                _choose_roles(source, audience)
                target.choose_actions(source)
                spec, rules = target.choose_features(source), target.episode_rules(source)
                log = Log(source, spec.shape, target.settings, rules, cleanup)
                for rows in log.read(target.ledger.lengths):
                    advance(rows)

            contents = Contents(spec)

            def new_spool() -> Spool:
                return Spool(cleanup.enter_context(TemporaryFile()), contents, rules.policy)

            with audience.progress("Preparing") as advance:
                delivery = (
                    Appending(log, target.ledger, new_spool, client.session(name))
                    if options.append
                    else Whole(log, target.ledger, new_spool())
                )
                for rows in delivery.prepare():
                    advance(rows)
            features = target.with_room(contents, rules)
        session = target.open(features)
        audience.settled(target.settings, exists=target.exists)

        for line in chain(_reading(log), delivery.describe()):
            audience.say(line)
        first = delivery.first if options.features is None else None
        new = () if target.exists else doubt_features(log, features, first)
        for doubt in chain(doubts(log), new, delivery.doubts()):
            audience.warn(doubt)
        if not target.exists:
            if options.features is None:
                audience.say(_inferred(features, contents))
            audience.say(_creation(name, target, features, dry=session is None))
        if session:
            return delivery.send(session, audience)
        if delivery.first is not None:
            audience.previewed(first_transitions(delivery.first, rules))
        return f"The file gives {delivery.summary()}. Nothing was sent."


def _choose_roles(source: Source, audience: Audience) -> None:
    audience.opened(source)
    try:
        source.choose_roles()
    except MissingRole as missing:
        audience.planned(missing.roles)
        raise
    audience.planned(source.plan.roles)


def _reading(log: Log) -> Iterator[str]:
    """What was taken for what."""
    plan = log.plan
    yield plan.describe()
    yield from log.source.notes
    if (skipped := log.reader.skipped).rows:
        causes = ", ".join(f"{n:,} in {listed([name])}" for name, n in skipped.by_column.items())
        yield f"Skipped {counted(skipped.rows, 'row')} for a blank or NA: {causes}."
    yield from log.times.notes() if log.times else ()
    if log.times and log.order:
        yield f"Sorted the rows by {log.times.name!r}."
    if log.reader.is_bandit:
        yield "At discount 0 each row is a step by itself, and needs no next one."
    elif plan.pairs_rows:
        successor = "the next of its episode" if plan.layout.episode else "the one after it"
        yield (
            f"There is no next observation, so each row is paired with {successor}. A row's "
            "reward goes with the step from that row to the next."
        )
    if plan.policy.actions and not (tells_of_another(plan.layout) or log.reader.is_bandit):
        yield (
            "The next action is the one that the episode's next row took, so the values are those "
            "of the policy that acted."
        )
    if log.bare:
        yield f"Took {counted(log.bare, 'row')} with no reward for an episode's last observation."


def _inferred(features: dict[str, object], contents: Contents) -> str:
    if features["kind"] == "table":
        states = counted(len(contents.labels), "state")
        return f"Inferred a table of {states}, each known by its label."
    if features["kind"] == "record":
        return "Inferred a record: the value is a constant, plus a term for each field."
    return (
        f"Inferred a vector of {counted(contents.spec.shape.size, 'feature')}, in which values "
        "are linear. For raw measurements, use --features record or --features tiles."
    )


def _creation(name: str, target: Target, features: dict[str, object], *, dry: bool) -> str:
    settings = target.settings
    forgetting = f"half-life {settings['half_life']:.10g}, " if settings.get("half_life") else ""
    policy = "off-policy, " if settings.get("off_policy") else ""
    if actions := settings.get("actions"):
        policy = f"actions {json.dumps(actions, ensure_ascii=False)}, "
    return (
        f"{'Would create' if dry else 'Created'} {name!r}: {settings['algorithm']}, discount "
        f"{settings['discount']:g}, {forgetting}{policy}features {json.dumps(features)}."
    )


@contextmanager
def _located(label: str) -> Iterator[None]:
    """Put the file, line and column in front of whatever is wrong with the file."""
    try:
        yield
    except InvalidRequest:
        raise
    except MemoryError:
        raise InvalidData(f"{label} needs more memory than there is. Split it up.") from None
    except Problem as problem:
        places = getattr(problem, "__notes__", [])
        if not places and problem.row is not None:
            places = [f"row {problem.row} (from 0)"]
        if problem.column is not None:
            places.append(f"column {problem.column!r}")
        where = ", ".join([label, *places])
        raise InvalidData(f"{where}: {problem.detail} Nothing was sent.") from None
