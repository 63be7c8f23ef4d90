"""One push, from opening the file to the last acknowledgement."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from tempfile import TemporaryFile

from pydantic import ValidationError

from tdserve.cli.push.appending import Appending
from tdserve.cli.push.doubts import doubts
from tdserve.cli.push.fitness import doubt_features
from tdserve.cli.push.log import Log
from tdserve.cli.push.options import Options
from tdserve.cli.push.policy_columns import tells_of_another
from tdserve.cli.push.preview import print_first
from tdserve.cli.push.sending import progress_bar
from tdserve.cli.push.source import Source
from tdserve.cli.push.spool import Contents, Spool
from tdserve.cli.push.target import Target
from tdserve.cli.push.whole import Whole
from tdserve.cli.show import warning_lines
from tdserve.cli.terminal import counted, printable, warn
from tdserve.errors import InvalidData, InvalidRequest, Problem
from tdserve.formats.names import listed
from tdserve.limits import Limits
from tdserve_client import Client, Session, TDServeError

_RETRIES_ONCE_REACHED = 8


def run(client: Client, name: str, path: str, options: Options) -> None:
    limits = _limits()
    label = "standard input" if path == "-" else path
    label = f"the result of --sql on {label}" if options.sql else label
    with ExitStack() as cleanup:
        target = Target(client, name, options, limits)
        client.retries = _RETRIES_ONCE_REACHED
        with _located(label), progress_bar() as progress:
            task = progress.add_task("Checking", total=None)
            source = Source(path, options, target.needs(), limits, cleanup)
            target.choose_actions(source)
            spec = target.choose_features(source)
            log = Log(source, spec.shape, target.settings, target.episode_rules(source), cleanup)
            for rows in log.read(target.ledger.lengths):
                progress.update(task, completed=rows)

            contents = Contents(spec)

            def new_spool() -> Spool:
                return Spool(cleanup.enter_context(TemporaryFile()), contents, log.rules.policy)

            delivery = (
                Appending(log, target.ledger, new_spool, client.session(name))
                if options.append
                else Whole(log, target.ledger, new_spool())
            )
            for rows in delivery.prepare():
                progress.update(task, description="Preparing", completed=rows)
            features = target.with_room(contents, log.rules)
        session = target.open(features)

        _say(*_reading(log), *delivery.describe())
        first = delivery.first if options.features is None else None
        new = () if target.exists else doubt_features(log, features, first)
        for doubt in chain(doubts(log), new, delivery.doubts()):
            warn(doubt)
        if not target.exists:
            _say(*_inferred(features, contents) if options.features is None else ())
            _say(_creation(name, target, features, dry=session is None))
        if session is None:
            print_first(delivery.first, log.rules)
            _say(f"The file gives {delivery.summary()}. Nothing was sent.")
            return
        _say(delivery.send(session))
    client.retries = 0
    _say(*_warnings(session))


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


def _warnings(session: Session) -> list[str]:
    """The rows are in, so nothing that happens here fails the push."""
    try:
        with progress_bar() as progress:
            progress.add_task("Looking for warnings", total=None)
            return warning_lines(session.diagnostics())
    except TDServeError as error:
        return [f"Its warnings could not be read; try `tdserve show`. {error.detail}"]


def _inferred(features: dict[str, object], contents: Contents) -> Iterator[str]:
    if features["kind"] == "table":
        states = counted(len(contents.labels), "state")
        yield f"Inferred a table of {states}, each known by its label."
    elif features["kind"] == "record":
        yield "Inferred a record: the value is a constant, plus a term for each field."
    else:
        yield (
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


def _limits() -> Limits:
    """The server's limits, as far as this environment says. A file is sent in small batches."""
    variables = {field: f"TDSERVE_{field.upper()}" for field in Limits.model_fields}
    given = {field: os.environ[name] for field, name in variables.items() if os.environ.get(name)}
    try:
        return Limits.model_validate(given | {"max_expanded_bytes": 2**36})
    except ValidationError as error:
        fault = error.errors()[0]
        raise InvalidRequest(f"{variables[str(fault['loc'][0])]}: {fault['msg']}.") from None


def _say(*lines: str) -> None:
    for line in lines:
        print(printable(line), flush=True)
