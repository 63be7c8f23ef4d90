from tests.cli.program import run
from tests.support.requests import Remote
from tests.support.specimens import SPECIMENS, batch_for


def migrate(source, target, **options):
    return run("migrate", "--from", source, "--to", target, **options)


def everything(server):
    routes = ("", "/state", "/snapshots")
    return {name: [Remote(server.http, name).get(r).content for r in routes] for name in SPECIMENS}


def test_everything_moves_to_postgres_once_and_back(start_server, new_database):
    old, target = start_server(), new_database("postgres")
    for name, config in SPECIMENS.items():
        session = Remote(old.http, name).create(**config)
        session.send(batch_for(name, 100), key="first")
        snapshot = session.post("/snapshots").json()["id"]
        session.send(batch_for(name, 2), key="second")
    before = everything(old)
    old.kill()

    assert "19 sessions, 19 snapshots, 38 idempotency keys" in migrate(old.database, target).stdout
    again = migrate(old.database, target)
    assert (again.returncode, "Nothing was copied" in again.stderr) == (1, True)

    assert migrate(target, back := new_database(), afresh=True).returncode == 0
    assert everything(start_server(database=back)) == before

    new = start_server(database=target)
    assert everything(new) == before
    session = Remote(new.http, name)
    assert session.send(batch_for(name, 2), key="second").json()["duplicate"]
    assert session.post(f"/snapshots/{snapshot}/restore").json()["transitions"] == 100


def test_a_missing_source_is_not_created(tmp_path):
    ended = migrate(tmp_path / "typo.db", tmp_path / "new.db")
    assert (ended.returncode, "no database at" in ended.stderr) == (1, True)
    assert not list(tmp_path.iterdir())
