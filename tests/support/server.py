"""A real `tdserve serve` process on a loopback port of its own."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

from tests.support.forks import Fork

COMMAND = (sys.executable, "-m", "tdserve")
# A first start compiles the kernels, on a machine that may be busy.
START_SECONDS = 600


def clean_environment(**extra):
    """This process's environment without any tdserve settings of the developer's own."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("TDSERVE_")}
    return inherited | {name: str(value) for name, value in extra.items()}


class Server:
    """Keeps its port across restarts, so that clients can go on retrying."""

    def __init__(self, database, *flags, env=None, command=COMMAND):
        self.database = database
        self.flags = [str(flag) for flag in flags]
        self.env = dict(env or {})
        self.command = command
        self.port = 0
        self.process = None
        self.http = None
        self._folder = tempfile.TemporaryDirectory(prefix="tdserve-test-")
        self._log = Path(self._folder.name, "log")

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def output(self):
        """All that the process has printed and logged since it last started."""
        return self._log.read_text()

    def start(self):
        where = ["--port", str(self.port), "--database", str(self.database)]
        self._log.write_text("")
        self.process = self._launch(
            ["serve", *where, *self.flags], env=clean_environment(**self.env), cwd=self._folder.name
        )
        deadline = time.monotonic() + START_SECONDS
        while not (found := re.search(r"is at http://\S+:(\d+)\n", self.output)):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"The server did not start:\n{self.output}")
            time.sleep(0.01)
        self.port = int(found[1])
        key = self.env.get("TDSERVE_API_KEY")
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        # Nothing here speaks TLS, and certificates are slow to load.
        self.http = httpx.Client(
            base_url=self.url, headers=headers, timeout=120, trust_env=False, verify=False
        )
        self.http.get("/readyz").raise_for_status()
        return self

    def _launch(self, arguments, **setting):
        with self._log.open("a") as log:
            return subprocess.Popen([*self.command, *arguments], stdout=log, stderr=log, **setting)

    def stop(self, how=signal.SIGTERM):
        """End the process and return its exit code."""
        if self.http:
            self.http.close()
        self.process.send_signal(how)
        try:
            return self.process.wait(60)
        finally:
            self.process.kill()

    def kill(self):
        return self.stop(signal.SIGKILL)

    def restart(self):
        self.stop()
        return self.start()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        with self._folder:
            self.stop()


class ForkedServer(Server):
    """One that starts in a moment. It can have no workers, which must import for themselves."""

    def _launch(self, arguments, **setting):
        return Fork(arguments, stdout=self._log, stderr=self._log, **setting)
