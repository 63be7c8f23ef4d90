"""The process that pushes one upload.

It reads an `Order` as one line. Its arguments are the descriptors of the file and of the place for
its `Verdict`, which is not standard output, since libraries may print there.
"""

import errno
import os
import resource
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

from tdserve.errors import InternalError, Problem, ShuttingDown
from tdserve.formats.files import Input
from tdserve.limits import in_units
from tdserve.pushing import job
from tdserve.pushing.audience import Audience
from tdserve.pushing.options import FLAG_OF_ROLE, options_from
from tdserve.pushing.preview import Grid
from tdserve.pushing.source import Source
from tdserve.uploads.glimpse import glimpse
from tdserve.uploads.order import CPU_SECONDS, Order, Verdict, too_large
from tdserve.uploads.report import PushReport, Refusal, Rows
from tdserve.uploads.vetting import vet
from tdserve_client import Client, ConnectionFailed, TDServeError


class _Minutes(Audience):
    def __init__(self) -> None:
        self.report = PushReport()

    def opened(self, source: Source) -> None:
        self.report.head = glimpse(source)

    def planned(self, roles: dict[str, tuple[str, ...]]) -> None:
        self.report.roles = {FLAG_OF_ROLE[role]: list(names) for role, names in roles.items()}

    def settled(self, config: dict[str, Any], *, exists: bool) -> None:
        self.report.config, self.report.exists = config, exists

    def say(self, line: str) -> None:
        self.report.notes.append(line)

    def warn(self, doubt: str) -> None:
        self.report.doubts.append(doubt)

    def previewed(self, transitions: Grid) -> None:
        rows = [list[str | None](row) for row in transitions.rows]
        self.report.transitions = Rows(columns=list(transitions.header), rows=rows)


def push(order: Order, file: IO[bytes]) -> Verdict:
    minutes, limits = _Minutes(), order.limits
    try:
        options = options_from(order.flags)
        vet(file, limits)
        with Client(order.url, key=order.key) as client:
            minutes.report.outcome = job.run(
                client, order.session, Input(order.filename, file), options, limits, minutes
            )
    except (Problem, TDServeError, MemoryError, OSError) as error:
        return Verdict(report=minutes.report, refusal=_refusal(error, order))
    return Verdict(report=minutes.report)


def _refusal(error: Problem | TDServeError | MemoryError | OSError, order: Order) -> Refusal:
    causes = list(_causes(error))  # A reader may have taken these for damage to the file.
    numbers = {cause.errno for cause in causes if isinstance(cause, OSError)}
    if isinstance(error, ConnectionFailed):
        error = ShuttingDown(error.detail)
    elif any(isinstance(cause, MemoryError) for cause in causes):
        error = too_large(f"The file needs more than {in_units(order.memory_bytes)} of memory")
    elif errno.EFBIG in numbers:
        most = in_units(_disk_bytes(order))
        error = too_large(f"The rows expand to more than {most} (TDSERVE_MAX_EXPANDED_BYTES)")
    elif numbers & {errno.ENOSPC, errno.EDQUOT}:
        error = too_large("The server's temporary folder (TMPDIR) has no room for the file's rows")
    elif isinstance(error, OSError | MemoryError):
        raise error
    detail = error.detail.encode(errors="backslashreplace").decode()
    return Refusal(status=error.status or InternalError.status, code=error.code, detail=detail)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__context__


def _disk_bytes(order: Order) -> int:
    return max(order.limits.max_expanded_bytes, order.limits.max_body_bytes)


def _confine(order: Order) -> None:
    for kind, most in (
        (resource.RLIMIT_CPU, CPU_SECONDS),
        (resource.RLIMIT_DATA, order.memory_bytes),
        (resource.RLIMIT_FSIZE, _disk_bytes(order)),
        (resource.RLIMIT_CORE, 0),
    ):
        with suppress(ValueError, OSError):  # It is lower already, or the system has no such limit.
            resource.setrlimit(kind, (most, most))


def _end_with_server() -> None:
    """It holds the other end of standard input for as long as it waits for the verdict."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> None:
    order = Order.model_validate_json(sys.stdin.buffer.readline())
    threading.Thread(target=_end_with_server, daemon=True).start()
    _confine(order)
    with os.fdopen(int(sys.argv[1]), "rb") as file, os.fdopen(int(sys.argv[2]), "wb") as verdict:
        verdict.write(push(order, file).model_dump_json().encode())
    os._exit(0)  # Unloading the libraries would take longer than a small file did.


if __name__ == "__main__":
    main()
