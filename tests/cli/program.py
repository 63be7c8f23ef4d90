"""Runs `tdserve` as a user does."""

import subprocess
import sys

from tests.support.server import START_SECONDS, clean_environment

COMMAND = (sys.executable, "-m", "tdserve")


def run(*arguments, cwd=None, **env):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=clean_environment(**env),
        timeout=START_SECONDS,
    )


def tdserve(*arguments, url, **env):
    return run(*arguments, "--url", url, **env)


def output(done):
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def complaint(done):
    """The one line of a command that failed."""
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    return line
