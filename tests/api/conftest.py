"""Here the shared server, and each private one, runs once on each database.

Tests of what no database has a part in are marked `only_on` one of them.
"""

from contextlib import ExitStack
from functools import cache

import pytest

from tdserve_client import Client
from tests.support.requests import Remote
from tests.support.server import Server


@pytest.fixture(scope="session")
def server_on(new_database):
    """Both servers last, since pytest ends a fixture whenever its parameter changes."""
    with ExitStack() as stack:
        yield cache(lambda backend: stack.enter_context(Server(new_database(backend))))


@pytest.fixture(scope="session")
def server(server_on, backend):
    return server_on(backend)


@pytest.fixture
def client(server):
    """The outer one lasts, and would go on pointing at this server in other folders' tests."""
    with Client(server.url, key="") as connected:
        yield connected


@pytest.fixture
def database(backend, new_database):
    return new_database(backend)


@pytest.fixture
def remote(http, name):
    """A name that no session has yet."""
    return Remote(http, name)


@pytest.fixture
def session(remote):
    """Three features, at the default settings."""
    return remote.create()
