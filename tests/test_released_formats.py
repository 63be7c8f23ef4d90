"""What any release wrote still opens whole."""

import json
import shutil

import pytest
from alembic import command
from sqlalchemy import MetaData, NullPool, create_engine

from tdserve.storage import migrations
from tdserve.storage.encoding import FORMAT_VERSION
from tests.conftest import ROOT
from tests.fixtures.make import ROWS, answers, continued
from tests.support.requests import Remote
from tests.support.specimens import SPECIMENS, batch_for, events_for, has_episodes


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request):
    return ROOT / "tests" / "fixtures" / f"v{request.param}"


def check(session, specimen, expected):
    found = answers(session, specimen)
    for config in expected["config"], {"discount": 0.9} | SPECIMENS[specimen]:
        assert session.http.put(session.path, json=config).status_code == 200
    assert expected["config"].items() <= found["config"].items()
    for field in ("transitions", "labels", "episodes"):
        assert found[field] == expected[field]
    for field in ("weights", "values"):
        assert found[field] == pytest.approx(expected[field], rel=1e-9, abs=1e-12)
    assert session.send(batch_for(specimen, ROWS), key="first").json()["duplicate"]
    assert (
        session.send(batch_for(specimen, 50, 2)).json()["transitions"] == found["transitions"] + 50
    )
    if has_episodes(specimen):  # Each event finds one waiting.
        receipt = session.post("/events", events_for(specimen, 3)).json()
        assert receipt["transitions"] == found["transitions"] + 53


def test_snapshots_open(folder, http, name):
    for specimen, expected in json.loads((folder / "expected.json").read_text()).items():
        session = Remote(http, f"{name}-{specimen}")
        assert session.upload((folder / f"{specimen}.tdserve").read_bytes()).status_code == 201
        check(session, specimen, expected["snapshot"])


def test_sessions_of_format_1_go_on_as_their_release_would_have(http, name):
    """The expected numbers are `continued` of each snapshot, on a server of commit 902e19a."""
    fixtures = ROOT / "tests" / "fixtures"
    for specimen, expected in json.loads((fixtures / "v1-continued.json").read_text()).items():
        old, copy = (Remote(http, f"{name}-{specimen}-{part}") for part in "ab")
        old.upload((fixtures / "v1" / f"{specimen}.tdserve").read_bytes()).raise_for_status()
        copy.upload(old.get("/state").content).raise_for_status()  # Now it is of today's format.
        # That release gave an observation of zeros the bounds 0 and 0, which are now null.
        bounds = range(5, 15) if len(expected) > 5 else ()
        wanted = [n for at, n in enumerate(expected) if n != 0 or at not in bounds]
        for session in old, copy:
            assert continued(session, specimen) == pytest.approx(wanted, rel=1e-7, abs=1e-9)


def as_postgres(file, url):
    """The same rows, in the tables that their release's own migrations make."""
    engine = create_engine(url.replace("postgresql", "postgresql+psycopg"), poolclass=NullPool)
    with (
        create_engine(f"sqlite:///{file}", poolclass=NullPool).connect() as old,
        engine.begin() as new,
    ):
        command.upgrade(migrations._config(new), migrations.revision_of(old))
        (tables := MetaData()).reflect(old)
        for table in tables.sorted_tables:
            rows = old.execute(table.select()).mappings().all()
            if rows and table.name != migrations.VERSION_TABLE:
                new.execute(table.insert(), rows)
    return url


def test_a_database_opens_with_its_logs_keys_and_snapshots(
    folder, backend, new_database, start_server, tmp_path
):
    file = shutil.copy(folder / "sessions.sqlite", tmp_path)
    server = start_server(
        database=file if backend == "sqlite" else as_postgres(file, new_database(backend))
    )
    for specimen, expected in json.loads((folder / "expected.json").read_text()).items():
        session = Remote(server.http, specimen)
        check(session, specimen, expected["database"])
        (snapshot,) = session.get("/snapshots").json()["snapshots"]
        session.post(f"/snapshots/{snapshot['id']}/restore").raise_for_status()
        check(session, specimen, expected["snapshot"])
