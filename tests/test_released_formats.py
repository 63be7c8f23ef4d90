"""What any release wrote still opens whole."""

import hashlib
import json

import numpy as np
import pytest
from alembic import command
from sqlalchemy import MetaData, NullPool, create_engine

from tdserve.storage import migrations
from tdserve.storage.encoding import FORMAT_VERSION, decode
from tests.fixtures.make import FIXTURES, RELEASED, ROWS, answers, continued, read, specimen_of
from tests.support.requests import Remote
from tests.support.specimens import SETTINGS, batch_for, events_for, has_episodes


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request):
    return FIXTURES / f"v{request.param}"


def expected_in(folder):
    return json.loads((folder / "expected.json").read_text())


def test_no_released_fixture_has_changed():
    """If this fails, put the file back. A new format gets a new folder."""
    released = [f"v{n}{part}" for n in range(1, RELEASED + 1) for part in ("/[!.]*", "-*")]
    found = {
        file.relative_to(FIXTURES).as_posix(): hashlib.sha256(file.read_bytes()).hexdigest()
        for pattern in [*released, "sdk-*"]
        for file in FIXTURES.glob(pattern)
    }
    listed = map(str.split, (FIXTURES / "SHA256SUMS").read_text().splitlines())
    assert found == {path: digest for digest, path in listed}


def check(session, specimen, expected):
    found = answers(session, specimen)
    for config in expected["config"], {"discount": 0.9} | SETTINGS[specimen]:
        assert session.http.put(session.path, json=config).status_code == 200
    assert expected["config"].items() <= found["config"].items()
    for field in ("transitions", "labels", "episodes"):
        assert found[field] == expected[field]
    assert found["bookmarks"] == expected.get("bookmarks", {})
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
    for saved, expected in expected_in(folder).items():
        session = Remote(http, f"{name}-{saved}")
        assert session.upload(read(folder / f"{saved}.tdserve")).status_code == 201
        check(session, specimen_of(saved), expected["snapshot"])


def test_the_present_format_is_saved_as_it_was_read(http, name):
    """So no array is lost on the way in, and none is added without a new format."""
    folder = FIXTURES / f"v{FORMAT_VERSION}"
    for saved in expected_in(folder):
        session, file = Remote(http, f"{name}-{saved}"), read(folder / f"{saved}.tdserve")
        session.upload(file).raise_for_status()
        again = decode(session.get("/state").content)
        np.testing.assert_equal(again.arrays, decode(file).arrays, err_msg=saved)


def test_sessions_go_on_as_their_release_would_have(folder, http, name):
    """The expected numbers are `continued` of each snapshot, on a server of that release."""
    later = json.loads((FIXTURES / f"{folder.name}-continued.json").read_text())
    assert later.keys() == expected_in(folder).keys()
    for saved, expected in later.items():
        sessions = [old := Remote(http, f"{name}-{saved}")]
        old.upload(read(folder / f"{saved}.tdserve")).raise_for_status()
        if folder.name == "v1":
            sessions.append(converted := Remote(http, f"{name}-{saved}-converted"))
            converted.upload(old.get("/state").content).raise_for_status()
            # That release gave an observation of zeros the bounds 0 and 0, which are now null.
            bounds = range(5, 15) if len(expected) > 5 else ()
            expected = [n for at, n in enumerate(expected) if n != 0 or at not in bounds]
        for session in sessions:
            found = continued(session, specimen_of(saved))
            assert found == pytest.approx(expected, rel=1e-7, abs=1e-9), saved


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


def at_snapshots(folder, saved):
    """Newest first: a session that was carried over also has the snapshots of earlier formats."""
    yield expected_in(folder)[saved]["snapshot"]
    if "." in saved:
        origin, saved = saved.split(".", 1)
        yield from at_snapshots(FIXTURES / origin, saved)


def test_a_database_opens_with_its_logs_keys_and_snapshots(
    folder, backend, new_database, start_server, tmp_path
):
    (file := tmp_path / "sessions.sqlite").write_bytes(read(folder / file.name))
    server = start_server(
        database=file if backend == "sqlite" else as_postgres(file, new_database(backend))
    )
    for saved, expected in expected_in(folder).items():
        session, specimen = Remote(server.http, saved), specimen_of(saved)
        check(session, specimen, expected["database"])
        snapshots = session.get("/snapshots").json()["snapshots"]
        for snapshot, then in zip(snapshots, at_snapshots(folder, saved), strict=True):
            session.post(f"/snapshots/{snapshot['id']}/restore").raise_for_status()
            check(session, specimen, then)
