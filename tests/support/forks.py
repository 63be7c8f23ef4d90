"""The `tdserve` program without the seconds that its imports and its kernels take to load.

Each run is still a process of its own, forked from one that has done that loading. Forks share a
hash seed and cannot show a missing import, so some tests must go on starting the program afresh.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from multiprocessing.connection import wait

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preloaded"])
# A start asks every other fork for its exit code, and that can be read only once.
_ASKING = threading.Lock()


class Fork:
    """As much of `subprocess.Popen` as the tests use. Output is added to files, by their paths."""

    def __init__(self, arguments, *, env, cwd, stdout, stderr):
        self.args = [str(argument) for argument in arguments]
        self._process = _CONTEXT.Process(target=_run, args=(self.args, env, cwd, stdout, stderr))
        with _ASKING:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _ASKING:
            return self._process.exitcode

    def wait(self, timeout):
        if not wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _run(arguments, env, cwd, stdout, stderr):
    from tdserve.cli.main import main

    for stream, path in (sys.stdout, stdout), (sys.stderr, stderr):
        with path.open("ab") as file:
            os.dup2(file.fileno(), stream.fileno())
    os.chdir(cwd or ".")
    os.environ.clear()
    os.environ.update(env)
    tempfile.tempdir = None
    sys.argv = ["tdserve", *arguments]
    main()
