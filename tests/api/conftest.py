"""Here the shared server, and each private one, runs once on each database."""

import pytest

from tdserve_client import Client
from tests.support.requests import Remote
from tests.support.server import Server


@pytest.fixture(scope="session")
def server(backend, new_database):
    with Server(new_database(backend)) as running:
        yield running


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
