import numpy as np
import pytest

from tdserve.cli.push import push as push_command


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
