"""What a write stores, and how much a recovery is left to do."""

import json
import math
import time
from contextlib import closing
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from sqlalchemy import event

from tdserve.arrays import Columns, Labels
from tdserve.errors import Diverged, StorageUnavailable
from tdserve.limits import Limits
from tdserve.sessions import catalogue, journal, records
from tdserve.sessions.journal import Journal
from tdserve.sessions.session import Session
from tdserve.storage import Conflict, Contents, Database, Key, Store

TILES = {"kind": "tiles", "low": [0, 0], "high": [1, 1]}
WIDE = 512


@pytest.fixture
def database(new_database):
    with closing(Database(new_database())) as opened:
        yield opened


@pytest.fixture
def create(database):
    def new_journal(features):
        made = Journal(Store(database, 1000), "s", Limits())
        catalogue.create(made, json.dumps({"discount": 0.9, "features": features}).encode())
        return made

    return new_journal


@pytest.fixture
def tick(monkeypatch):
    """Sets the seconds that each half of an update seems to take. A tenth is allowed in all."""

    def set_to(seconds):
        clock = {"thread_time": count(step=seconds).__next__}
        monkeypatch.setattr(journal, "time", SimpleNamespace(**vars(time) | clock))

    set_to(0)
    monkeypatch.setattr(journal, "_LOAD_BYTES_PER_SECOND", math.inf)
    return set_to


def along(path):
    rows = len(path) - 1
    return Columns(path[:-1], np.arange(rows) % 3.0, path[1:], np.zeros(rows, bool))


def points(rows, size, seed=0):
    return along(np.random.default_rng(seed).random((rows + 1, size)))


def states(rows, _):
    names = list(map(str, range(rows + 1)))
    obs, next_obs = Labels(np.arange(rows), names), Labels(np.arange(rows) + 1, names)
    return Columns(obs, np.ones(rows), next_obs, np.zeros(rows, bool))


def write(target, batch):
    target.current()
    target.append(target.store, batch, ())


def stored(target):
    """The sizes of the checkpoint and of the entries since."""
    return [len(entry.data) for entry in target.store.log("s", None)[1]]


def state(session):
    return records.write_checkpoint(session)[:]


def recovered(target):
    return state(Journal(target.store, "s", target.limits).current()[0])


@pytest.mark.parametrize(
    ("features", "draw", "rows", "size"),
    [
        (1024, points, 10, 1024),
        (TILES, points, 2000, 2),
        ("table", states, 999, 0),
        ({"kind": "table", "max_states": 10**5}, states, 10**5 - 1, 0),
    ],
    ids=["dense", "tiles", "small table", "large table"],
)
def test_a_small_write_to_a_large_session_stores_only_itself(
    create, tick, monkeypatch, features, draw, rows, size
):
    target = create(features)
    write(target, draw(rows, size))
    target.checkpoint()
    tick(0.0002)
    monkeypatch.delattr(Session, "state")
    for _ in range(100):
        write(target, draw(1, size))
    _, *entries = stored(target)
    assert len(entries) == 100
    assert max(entries) < 1000 + 16 * size


def test_a_log_is_folded_before_it_would_take_long_to_replay(create, tick):
    target, lengths = create(64), []
    tick(0.02)
    for seed in range(6):
        write(target, points(1, 64, seed))
        lengths.append(len(stored(target)) - 1)
    assert lengths == [1, 2, 0, 1, 2, 0]


def test_a_log_is_folded_before_it_far_outweighs_the_state(create, tick):
    target, shares = create(64), []
    write(target, points(20_000, 64))
    for seed in range(60):
        write(target, points(250, 64, seed))
        shares.append(sum(stored(target)[1:]) / target.current()[0].saved_bytes)
    assert 3 < max(shares) < 4


def test_looking_up_keys_costs_the_same_however_many_there_are(database):
    steps, store = [], Store(database, 10_000)
    keys = [Key(b"%16d" % n, b"%16x" % n) for n in range(5000)]
    store.create("few", Contents("{}", b"", keys=keys[:50]))
    store.create("many", Contents("{}", b"", keys=keys))

    def watch(connection, *_):
        connection.set_progress_handler(lambda: steps.append(1), 1)

    def cost(name, wanted):
        head = store.head(name)
        store.find_keys(head, [key.key for key in wanted])  # It is prepared only once.
        steps.clear()
        assert store.find_keys(head, [key.key for key in wanted]) == dict(wanted)
        return len(steps)

    event.listen(database.backend.engine, "checkout", watch)
    for wanted in keys[:1], keys[:3], keys[:32]:
        assert 0 < cost("many", wanted) < 1.5 * cost("few", wanted)


class TestABatchThatIsStoredWhileItIsLearnt:
    @pytest.fixture
    def database(self, backend, new_database):
        with closing(Database(new_database(backend))) as opened:
            yield opened

    @pytest.fixture
    def target(self, create, tick):
        target = create(WIDE)
        write(target, points(1, WIDE))
        target.checkpoint()
        return target

    @pytest.fixture
    def leftovers(self, database):
        def loose():
            with database.read() as connection:
                return connection.exec_driver_sql("SELECT * FROM loose_bundles").all()

        return loose

    @pytest.mark.parametrize(("seconds", "entries"), [(0, 2), (0.06, 1)])
    def test_is_recovered_whole(self, target, tick, leftovers, seconds, entries):
        """The slower one turns out to be worth a checkpoint only once it has been learnt."""
        expected = Session(target.current()[0].config, Limits())
        for batch in points(1, WIDE), points(300, WIDE):
            expected.stage(batch)()
        tick(seconds)
        write(target, batch)
        assert (len(stored(target)), leftovers()) == (entries, [])
        assert recovered(target) == state(target.current()[0]) == state(expected)

    def test_leaves_nothing_if_it_is_refused(self, target, leftovers):
        before, batch = recovered(target), points(300, WIDE)
        batch.reward[-1] = 1e300
        with pytest.raises(Diverged):
            write(target, batch)
        assert (state(target.current()[0]), leftovers()) == (before, [])

    def test_is_forgotten_if_another_write_came_first(self, target, leftovers):
        rival = Journal(target.store, "s", target.limits)
        target.current()
        write(rival, points(1, WIDE))
        with pytest.raises(Conflict):
            target.append(target.store, points(300, WIDE), ())
        assert (state(target.current()[0]), leftovers()) == (state(rival.current()[0]), [])

    def test_is_forgotten_if_the_disk_is_full(self, target, database, monkeypatch):
        def full(*_):
            raise OSError("full")

        before = recovered(target)
        monkeypatch.setattr(database.backend, "check_room", full)
        with pytest.raises(StorageUnavailable):
            write(target, points(300, WIDE))
        assert state(target.current()[0]) == before
