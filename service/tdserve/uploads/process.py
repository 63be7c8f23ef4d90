"""Starting the process that pushes an upload, and making sense of how it ended."""

import asyncio
import logging
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import IO

from tdserve.errors import InternalError, Problem, TooLarge
from tdserve.limits import in_units
from tdserve.uploads.order import CPU_SECONDS, Order, Verdict

_POLL_SECONDS = 0.02
_ENVIRONMENT = {
    "no_proxy": "*",
    # The limit on memory counts threads' stacks, and all that an allocator reserves.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}

log = logging.getLogger(__name__)


async def carry_out(order: Order, file: IO[bytes]) -> Verdict:
    """Cancelling this kills the process."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("TDSERVE_", "PG"))}
    with ExitStack() as stack:
        verdict, complaints = (stack.enter_context(TemporaryFile()) for _ in range(2))
        descriptors = file.fileno(), verdict.fileno()
        # The loop's own way to start one forks, which copies the page tables of every session.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "tdserve.uploads.worker", *map(str, descriptors)],
            stdin=subprocess.PIPE,
            stdout=complaints,
            stderr=complaints,
            pass_fds=descriptors,
            env=inherited | _ENVIRONMENT,
            start_new_session=True,
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        await asyncio.to_thread(_tell, process, order)
        while process.poll() is None:
            await asyncio.sleep(_POLL_SECONDS)
        if process.returncode:
            complaints.seek(0)
            raise _failure(process.returncode, complaints.read(), order)
        verdict.seek(0)
        return Verdict.model_validate_json(verdict.read())


def _tell(process: "subprocess.Popen[bytes]", order: Order) -> None:
    assert process.stdin
    os.write(process.stdin.fileno(), order.model_dump_json().encode() + b"\n")


def _failure(code: int, complaints: bytes, order: Order) -> Problem:
    last_words = complaints[-4000:].decode(errors="replace")
    log.warning("An upload's process ended with %d: %s", code, last_words)
    if -code in (signal.SIGKILL, signal.SIGXCPU, signal.SIGABRT):
        return TooLarge(
            f"The file could not be read within {CPU_SECONDS} s and "
            f"{in_units(order.memory_bytes)} of memory. Send it with `tdserve push`, which goes "
            "on from any rows that are in."
        )
    return InternalError("tdserve failed to read the file. Please report it, with the log.")
