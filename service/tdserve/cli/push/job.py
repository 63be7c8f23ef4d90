"""One push, from opening the file to the last acknowledgement."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

from pydantic import ValidationError
from rich.console import Console
from rich.progress import BarColumn, Progress, TimeElapsedColumn

from tdserve.cli.push.options import Options
from tdserve.cli.push.source import Source
from tdserve.cli.push.spool import Spool, as_first_released
from tdserve.cli.push.target import Target
from tdserve.cli.show import warning_lines
from tdserve.cli.terminal import complain, counted, printable
from tdserve.errors import InvalidData, InvalidRequest, KeyReused, Problem
from tdserve.formats.files import DataFile
from tdserve.formats.registry import ARROW
from tdserve.limits import Limits
from tdserve_client import Client, ConnectionFailed, Receipt, Session, TDServeError, Unavailable

_RETRIES_ONCE_REACHED = 8
_HOW_TO_RESUME = "Run the same command to resume."


class Outcome(NamedTuple):
    added: int
    total: int
    """The session's transitions afterwards."""


def run(client: Client, name: str, path: str, options: Options) -> None:
    limits = _limits()
    label = "standard input" if path == "-" else path
    with ExitStack() as cleanup:
        stream = sys.stdin.buffer if path == "-" else cleanup.enter_context(Path(path).open("rb"))
        target = Target(client, name, options, limits)
        client.retries = _RETRIES_ONCE_REACHED
        with _located(label), _progress() as progress:
            task = progress.add_task("Checking", total=None)
            source = Source(DataFile(stream, path, options.encoding, cleanup), options, limits)
            spec = target.choose_features(source)
            spool = Spool(cleanup.enter_context(TemporaryFile()), spec.build())
            rules = target.episode_rules(source)
            for rows in spool.fill(source.transitions(spec.shape, rules, traced=target.traced)):
                progress.update(task, completed=rows)
            if not spool.rows:
                raise InvalidData("No row has a next one in its episode, so none is a transition.")
            session = target.open(spool.labels - rules.terminal_states)
        _say(*source.describe(), *spool.notes)
        for doubt in source.doubts():
            print(printable(f"Warning: {doubt}"), file=sys.stderr)
        if unpaired := source.unpaired:
            _say(f"No transition starts at {counted(unpaired, 'row')} on which the log is cut off.")
        if not target.exists:
            _say(*_creation(name, target, spool, inferred=options.features is None))
        # Each time that a file is counted has keys of its own, so a repeat can resume too.
        fingerprint = source.fingerprint()
        for repeat in count():
            added, total = _send(session, spool, f"push-{fingerprint}-{repeat}")
            if added or not options.again:
                break
    holds = f"{name!r} has {counted(total, 'transition')}."
    if not added:
        _say(
            f"This file was already pushed, so nothing was added; --again counts it again. {holds}"
        )
    elif added < spool.rows:
        _say(f"Resumed after {spool.rows - added:,} and pushed the other {added:,}. {holds}")
    else:
        _say(f"Pushed {counted(added, 'transition')}. {holds}")
    client.retries = 0
    _say(*_warnings(session))


def _warnings(session: Session) -> list[str]:
    """The rows are in, so nothing that happens here fails the push."""
    try:
        with _progress() as progress:
            progress.add_task("Looking for warnings", total=None)
            return warning_lines(session.diagnostics())
    except TDServeError as error:
        return [f"Its warnings could not be read; try `tdserve show`. {error.detail}"]


def _send(session: Session, spool: Spool, prefix: str) -> Outcome:
    added = done = total = 0
    with _progress() as progress:
        task = progress.add_task("Sending", total=spool.rows)
        for number, body in enumerate(spool.bodies()):
            try:
                receipt = _deliver(session, body, f"{prefix}-{number}")
            except TDServeError as error:
                raise _stopped(error, done, spool.rows) from None
            except KeyboardInterrupt:
                complain(f"Interrupted. {_HOW_TO_RESUME}")
                raise
            done, total = done + receipt.accepted, receipt.transitions
            added += 0 if receipt.duplicate else receipt.accepted
            progress.update(task, completed=done)
    return Outcome(added, total)


def _deliver(session: Session, body: bytes, key: str) -> Receipt:
    """A key is bound to the exact body, and the first release may have used this one."""
    try:
        return session.send_body(body, ARROW, key=key)
    except TDServeError as error:
        if error.code != KeyReused.code:
            raise
    return session.send_body(as_first_released(body), ARROW, key=key)


def _stopped(error: TDServeError, done: int, rows: int) -> TDServeError:
    detail = error.detail
    if error.code == KeyReused.code:
        detail = "This file was pushed before, but read in another way. Push it to a new session."
    elif error.row is not None:
        detail = f"At transition {done + error.row + 1:,}: {detail}"
    detail += f" The push stopped after {done:,} of {counted(rows, 'transition')}."
    if isinstance(error, ConnectionFailed | Unavailable):
        detail += f" {_HOW_TO_RESUME}"
    return type(error)(detail)


def _creation(name: str, target: Target, spool: Spool, *, inferred: bool) -> Iterator[str]:
    config, features = target.config, target.config["features"]
    if inferred and spool.labels:
        yield f"Inferred a table of {counted(len(spool.labels), 'state')}, each known by its label."
    elif inferred:
        yield (
            f"Inferred a vector of {counted(features['size'], 'feature')}, in which values are "
            "linear. For raw measurements, use --features tiles."
        )
    forgetting = f"half-life {config['half_life']:.10g}, " if config.get("half_life") else ""
    yield (
        f"Created {name!r}: {config['algorithm']}, discount {config['discount']:g}, "
        f"{forgetting}features {json.dumps(features)}."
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


def _progress() -> Progress:
    columns = ("{task.description}", BarColumn(), "{task.completed:,.0f}", TimeElapsedColumn())
    console = Console(stderr=True)
    return Progress(*columns, console=console, transient=True, disable=not sys.stderr.isatty())


def _say(*lines: str) -> None:
    for line in lines:
        print(printable(line), flush=True)
