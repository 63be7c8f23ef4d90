"""A push as a terminal shows it."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pydantic import ValidationError
from rich.console import Console
from rich.progress import BarColumn, Progress, TimeElapsedColumn

from tdserve.cli.show import warning_lines
from tdserve.cli.terminal import complain, print_table, printable
from tdserve.errors import InvalidRequest
from tdserve.formats.files import Input
from tdserve.limits import Limits
from tdserve.pushing import job
from tdserve.pushing.audience import Audience
from tdserve.pushing.options import Options
from tdserve.pushing.preview import Grid
from tdserve.pushing.sending import HOW_TO_RESUME
from tdserve_client import Client, Session, TDServeError


def push_aloud(client: Client, name: str, path: str, options: Options) -> None:
    terminal = _Terminal()
    terminal.say(job.run(client, name, Input(path), options, _limits(), terminal))
    if not options.dry_run:
        client.retries = 0
        with terminal.progress("Looking for warnings"):
            lines = _warnings(client.session(name))
        for line in lines:
            terminal.say(line)


class _Terminal(Audience):
    @contextmanager
    def progress(self, stage: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        columns = (stage, BarColumn(), "{task.completed:,.0f}", TimeElapsedColumn())
        console, is_unseen = Console(stderr=True), not sys.stderr.isatty()
        with Progress(*columns, console=console, transient=True, disable=is_unseen) as bar:
            task = bar.add_task(stage, total=total)
            try:
                yield lambda rows: bar.update(task, completed=rows)
            except KeyboardInterrupt:
                if total is not None:  # Only sending knows its total.
                    complain(f"Interrupted. {HOW_TO_RESUME}")
                raise

    def say(self, line: str) -> None:
        print(printable(line), flush=True)

    def warn(self, doubt: str) -> None:
        print(f"Warning: {printable(doubt)}", file=sys.stderr, flush=True)

    def previewed(self, transitions: Grid) -> None:
        print()
        print_table(transitions.header, transitions.rows, left=transitions.texts)
        print()


def _warnings(session: Session) -> list[str]:
    """The rows are in, so nothing that happens here fails the push."""
    try:
        return warning_lines(session.diagnostics())
    except TDServeError as error:
        return [f"Its warnings could not be read; try `tdserve show`. {error.detail}"]


def _limits() -> Limits:
    """The server's, as far as this environment says."""
    variables = {field: f"TDSERVE_{field.upper()}" for field in Limits.model_fields}
    given = {field: os.environ[name] for field, name in variables.items() if os.environ.get(name)}
    try:
        return Limits.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InvalidRequest(f"{variables[str(fault['loc'][0])]}: {fault['msg']}.") from None
