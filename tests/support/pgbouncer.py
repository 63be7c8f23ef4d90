"""Real PgBouncer in transaction mode, on a loopback port of its own."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.postgres import NOBODY, free_port
from tests.support.requests import eventually, is_listening

PROGRAM = shutil.which("pgbouncer", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")

# Taking turns among the server's connections makes any reliance on one of them fail at once.
CONFIGURATION = """
[databases]
* = host=127.0.0.1 port={upstream} user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 3
min_pool_size = 3
server_round_robin = 1
"""


@contextmanager
def pgbouncer(upstream):
    """Yields its port."""
    port, user = free_port(), {"user": NOBODY} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory(prefix="tdserve-pgbouncer-") as folder:
        file = Path(folder, "pgbouncer.ini")
        file.write_text(CONFIGURATION.format(upstream=upstream, port=port))
        file.parent.chmod(0o755)
        with subprocess.Popen([PROGRAM, "--quiet", file], **user) as process:
            try:
                eventually(lambda: is_listening(port) or process.poll() is not None)
                assert process.poll() is None, "PgBouncer did not start"
                yield port
            finally:
                process.kill()
