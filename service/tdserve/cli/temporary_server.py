"""A private server on a free port, which leaves nothing behind."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from tdserve_client import Client

START_SECONDS = 300  # a first start compiles the kernels
STOP_SECONDS = 10


@contextmanager
def temporary_server() -> Iterator[Client]:
    # The user's settings, their database above all, are meant for their own server.
    env = {name: value for name, value in os.environ.items() if not name.startswith("TDSERVE_")}
    with TemporaryDirectory(prefix="tdserve-demo-") as folder:
        log, database = Path(folder, "log"), Path(folder, "demo.db")
        command = [sys.executable, "-m", "tdserve", "serve", "--port=0", f"--database={database}"]
        with log.open("wb") as output:
            process = subprocess.Popen(
                command, env=env, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        try:
            with connect_when_ready(process, log) as client:
                yield client
        finally:
            process.terminate()
            try:
                process.wait(STOP_SECONDS)
            except (subprocess.TimeoutExpired, KeyboardInterrupt):
                process.kill()
                process.wait()


def connect_when_ready(process: subprocess.Popen[bytes], log: Path) -> Client:
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        if address := re.search(r"http://127\.0\.0\.1:\d+(?=\D)", log.read_text(errors="replace")):
            client = Client(address[0], key="")
            if client.ready():
                return client
            client.close()
        time.sleep(0.1)
    *_, last_words = ["it printed nothing", *log.read_text(errors="replace").strip().splitlines()]
    raise ChildProcessError(f"The temporary server did not start: {last_words}")
