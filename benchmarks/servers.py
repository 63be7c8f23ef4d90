"""A server to measure, and its process's peak memory on Linux."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.server import Server


@contextmanager
def fresh_server(**options):
    """On a new SQLite file, alone in its folder."""
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder, "db"), **options) as server:
        yield server


def reset_peak(server):
    """To the present size."""
    Path(f"/proc/{server.process.pid}/clear_refs").write_text("5")


def peak_bytes(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])
