"""Every test that takes `connect`, `client` or `session` runs against both clients."""

import inspect
import os
from contextlib import ExitStack

import pytest
from anyio.from_thread import start_blocking_portal

import tdserve_client
from tests.client.proxy import Proxy
from tests.client.reference import SETTINGS
from tests.support.server import ForkedServer


class Awaited:
    """An asynchronous object whose calls run, and are awaited, on a loop in another thread."""

    def __init__(self, portal, target):
        self._portal, self._target = portal, target

    def __getattr__(self, name):
        attribute = getattr(self._target, name)
        if not callable(attribute):
            return attribute

        async def call(args, kwargs):
            result = attribute(*args, **kwargs)
            assert inspect.isawaitable(result) == (name not in ("session", "stream"))
            result = await result if inspect.isawaitable(result) else result
            wrap = type(result).__name__ in ("AsyncClient", "AsyncSession", "AsyncStream")
            return Awaited(self._portal, result) if wrap else result

        return lambda *args, **kwargs: self._portal.call(call, args, kwargs)

    def __enter__(self):
        return self.__getattr__("__aenter__")()

    def __exit__(self, *details):
        return self.__getattr__("__aexit__")(*details)


@pytest.fixture(autouse=True)
def no_settings(monkeypatch):
    for variable in [name for name in os.environ if name.startswith("TDSERVE_")]:
        monkeypatch.delenv(variable)


@pytest.fixture
def sdk():
    return tdserve_client


@pytest.fixture(params=["blocking", "async"])
def connect(request, sdk):
    with ExitStack() as stack:
        portal = stack.enter_context(start_blocking_portal()) if request.param == "async" else None

        def connect(*args, **options):
            if portal:
                return stack.enter_context(Awaited(portal, sdk.AsyncClient(*args, **options)))
            return stack.enter_context(sdk.Client(*args, **options))

        yield connect


@pytest.fixture
def client(connect, server):
    return connect(server.url)


@pytest.fixture
def session(client, name):
    """Plain TD on three features, whose weights `reference.weights` predicts."""
    return client.create(name, **SETTINGS)


@pytest.fixture(scope="package")
def strict_server(new_database):
    """One that wants keys and takes only small bodies."""
    keys = {"TDSERVE_API_KEY": "full-key", "TDSERVE_READ_KEY": "read-key"}
    with ForkedServer(new_database(), env=keys | {"TDSERVE_MAX_BODY_BYTES": 50_000}) as running:
        yield running


@pytest.fixture
def proxy(server):
    with Proxy(server.port) as running:
        yield running
