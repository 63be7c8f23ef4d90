"""Real nginx on a loopback port of its own, with the configuration that is shipped."""

import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import httpx

from tests.support.postgres import free_port
from tests.support.requests import eventually, is_listening

CONFIGURATION = Path(__file__).parents[2] / "deploy" / "nginx.conf"
PROGRAM = shutil.which("nginx", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


def configuration(port, replica_ports):
    """Only the addresses change: there is no Docker network, nor its DNS, here."""
    lines = CONFIGURATION.read_text().splitlines()
    [listen] = [n for n, line in enumerate(lines) if "listen 8080" in line]
    [server] = [n for n, line in enumerate(lines) if "tdserve:8000 resolve" in line]
    lines[listen] = lines[listen].replace("8080", f"127.0.0.1:{port}")
    lines[server] = "\n".join(
        lines[server].replace("tdserve:8000 resolve", f"127.0.0.1:{replica}")
        for replica in replica_ports
    )
    return "\n".join(lines)


class Nginx:
    def __init__(self, *replica_ports):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._configuration = configuration(self.port, replica_ports)

    @property
    def access_log(self):
        return self._log.read_text()

    def __enter__(self):
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tdserve-nginx-")))
            file, self._log = folder / "nginx.conf", folder / "access.log"
            file.write_text(self._configuration)
            with self._log.open("a") as log:
                command = [PROGRAM, "-p", folder, "-e", "stderr", "-c", file]
                process = stack.enter_context(subprocess.Popen(command, stdout=log))
            stack.callback(process.terminate)
            eventually(lambda: is_listening(self.port) or process.poll() is not None)
            assert process.poll() is None, "nginx did not start"
            self.http = stack.enter_context(
                httpx.Client(base_url=self.url, timeout=120, trust_env=False)
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()
