import gc
import os
import sys
import uuid
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tdserve_client import Client
from tests.support.postgres import Postgres
from tests.support.server import ForkedServer, Server

ROOT = Path(__file__).parent.parent

# Or each worker, and each program that a test starts, would compile the same source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, since tests also wait on servers and browsers."""
    return (os.cpu_count() or 1) + 1


def pytest_collection_finish():
    """As a server does once it has imported everything, and for the same reasons."""
    threadpool_limits(1)
    gc.freeze()


def pytest_collection_modifyitems(items):
    """Of tests that share an id, xdist runs one and says nothing of the rest."""
    for name, count in Counter(item.nodeid for item in items).items():
        if count > 1:
            raise pytest.UsageError(f"{count} tests share the id {name}. Give each its own.")


def pytest_generate_tests(metafunc):
    """A test that takes `backend`, itself or through a fixture, runs on each kind of database."""
    if "backend" in metafunc.fixturenames:
        only = metafunc.definition.get_closest_marker("only_on")
        kinds = only.args if only else ["sqlite", "postgres"]
        metafunc.parametrize("backend", kinds, scope="session")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI has the data and every program, so a skip there means that a check was lost."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"Skipped in CI: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as running:
        yield running


@pytest.fixture(scope="session")
def new_database(request, tmp_path_factory):
    """Makes an empty database of a kind, and returns what `--database` takes."""

    def make(kind="sqlite"):
        if kind == "postgres":
            return request.getfixturevalue("postgres").new_database()
        return str(tmp_path_factory.mktemp("database") / "tdserve.db")

    return make


@pytest.fixture(scope="session")
def server(new_database):
    """One server for all tests that need no settings of their own."""
    with Server(new_database()) as running:
        yield running


@pytest.fixture
def http(server):
    return server.http


@pytest.fixture(scope="session")
def client(server):
    with Client(server.url, key="") as connected:
        yield connected


@pytest.fixture
def name():
    return f"s{uuid.uuid4().hex[:12]}"


@pytest.fixture
def start_server(new_database):
    """Starts servers that are this test's alone."""
    with ExitStack() as stack:

        def start(*flags, database=None, env=None):
            kind = Server if "--workers" in flags else ForkedServer
            return stack.enter_context(kind(database or new_database(), *flags, env=env))

        yield start
