"""Runs `tdserve` as a user does."""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.forks import Fork
from tests.support.server import COMMAND, START_SECONDS, clean_environment


def run(*arguments, cwd=None, afresh=False, **env):
    """In a fork, unless the interpreter's own start and end are to be tried too."""
    setting = {"cwd": cwd, "env": clean_environment(**env)}
    if afresh:
        command = [*COMMAND, *map(str, arguments)]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=START_SECONDS, **setting
        )
    with TemporaryDirectory() as folder:
        out, err = Path(folder, "out"), Path(folder, "err")
        fork = Fork(arguments, stdout=out, stderr=err, **setting)
        try:
            code = fork.wait(START_SECONDS)
        finally:
            fork.kill()
        return subprocess.CompletedProcess(fork.args, code, out.read_text(), err.read_text())


def tdserve(*arguments, url, **options):
    return run(*arguments, "--url", url, **options)


def output(done):
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def complaint(done):
    """The one line of a command that failed."""
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    return line
