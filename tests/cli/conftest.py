import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from tdserve.cli.main import app
from tdserve.cli.push import push as push_command


class Said(NamedTuple):
    out: str
    err: str


@pytest.fixture
def command(server, name, tmp_path, capsys):
    """Runs `tdserve push` in this process, on a path or on content, with options as typed."""

    def run(file, options="", *, called="log.csv", url=server.url):
        if not isinstance(file, Path):
            content, file = file, tmp_path / called
            file.write_bytes(content.encode() if isinstance(content, str) else content)
        options = shlex.split(options) if isinstance(options, str) else options
        capsys.readouterr()
        app(["push", name, str(file), "--url", url, *options], standalone_mode=False)
        return Said(*capsys.readouterr())

    return run


@pytest.fixture
def values(client, name):
    return lambda: {row.state: row.value for row in client.session(name).values().states}


@pytest.fixture
def push(server, name, tmp_path, capsys):
    """Pushes the content to the session `name`, and returns what was printed."""

    def run(content, discount=0.5, url=server.url, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        push_command(name, str(path), discount, url=url, **options)
        return capsys.readouterr().out

    return run


@pytest.fixture
def learnt(client, name):
    """Checks that the session is just what the given transitions would have made it."""

    def check(*transitions, **columns):
        session = client.session(name)
        twin = client.create(f"{name}-twin", **session.info().config)
        twin.send(*transitions, **columns)
        actual, expected = session.estimate(), twin.estimate()
        assert (actual.transitions, actual.labels) == (expected.transitions, expected.labels)
        np.testing.assert_array_equal(actual.theta, expected.theta)

    return check
