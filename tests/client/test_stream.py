import asyncio
import multiprocessing
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle

import numpy as np
import pytest

from tdserve_client import AsyncClient, Client, Closed, ConnectionFailed, InvalidData, NotFound
from tests.client.proxy import LOSE_REPLY, PASS
from tests.client.reference import SETTINGS, assert_learnt, head, sample

ROWS = sample(100)
NEVER = 3600


def add_all(stream, rows):
    for row in zip(*rows, strict=True):
        stream.add(*row)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_batches_by_size_in_order_despite_lost_replies(connect, proxy, session):
    proxy.play(PASS, LOSE_REPLY, PASS, PASS, LOSE_REPLY)
    with connect(proxy.url).session(session.name).stream(batch_size=30, interval=NEVER) as stream:
        add_all(stream, ROWS)
        wait_until(lambda: stream.accepted == 90)
    assert (len(proxy.seen), stream.accepted) == (4 + 2, 100)
    assert_learnt(session, *ROWS)


def test_batches_by_time(session):
    with session.stream(interval=0.02) as stream:
        for count in (1, 2):
            stream.add([1, 0, 0], 1, [0, 1, 0])
            wait_until(lambda count=count: session.info().transitions == count)


def test_buffers_may_be_reused(session):
    buffers = [np.array(column[0]) for column in ROWS]
    with session.stream(interval=NEVER) as stream:
        for row in zip(*ROWS, strict=True):
            for buffer, value in zip(buffers, row, strict=True):
                buffer[...] = value
            stream.add(*buffers)
        stream.flush()
        assert_learnt(session, *ROWS)


FORMS = {
    "doubles": np.array,
    "singles": lambda row: row.astype(np.float32),
    "strided": lambda row: row.repeat(2)[::2],
    "column": lambda row: row[:, None],
    "big-endian": lambda row: row.astype(">f8"),
    "floats": np.ndarray.tolist,
    "integers": lambda row: tuple(map(int, row)),
    "mixed numbers": lambda row: [int(row[0]), float(row[1]), row[2]],
}


@pytest.mark.parametrize("forms", [*([form] for form in FORMS), list(FORMS)], ids=", ".join)
def test_vectors_of_any_form_in_one_batch(server, name, forms):
    shapes = cycle(FORMS[form] for form in forms)
    with Client(server.url, max_batch_bytes=3000) as client:
        session = client.create(name, **SETTINGS)
        with session.stream(interval=NEVER) as stream:
            for obs, reward, next_obs, terminated in zip(*ROWS, strict=True):
                following = None if terminated else next(shapes)(next_obs)
                stream.add(next(shapes)(obs), reward, following, terminated)
        assert_learnt(session, *ROWS)


def test_a_label_in_bytes_is_not_taken_for_a_vector(client, name):
    session = client.create(name, discount=0.5, features="table")
    with session.stream(interval=NEVER) as stream:
        stream.add([2**60 + 1], 1, b"8 bytes.")
    assert {state.state for state in session.values().states} == {str(2**60 + 1), "8 bytes."}


def test_unsent_vectors_come_back_as_arrays_to_mend(client):
    stream = client.session("absent").stream(interval=NEVER)
    stream.add([1.0, 2.0], 0, np.array([3.0, 4.0]))
    stream.add_event([5.0, 6.0], 0, episode=1)
    with pytest.raises(NotFound) as caught:
        stream.close()
    rest = caught.value.unsent.columns()
    rest["obs"][1][0] = 7
    np.testing.assert_equal(rest["obs"], [[1, 2], [7, 6]])
    np.testing.assert_equal(rest["next_obs"], [[3, 4], None])


def test_sparse_rows_are_copied_and_a_discount_is_per_row(client, name):
    session = client.create(name, **SETTINGS | {"features": {"kind": "sparse", "size": 3}})
    obs = {"indices": [0]}
    with session.stream(interval=NEVER) as stream:
        stream.add(obs, 100, terminated=True)
        obs["indices"][0] = 1
        stream.add(obs, 0, {"indices": [0]}, discount=0.5)
        obs["indices"][0] = 2
        stream.add(obs, 0, {"indices": [0]}, False, True)
    assert session.theta() == pytest.approx([1, 0.005, 0.009])


def test_a_full_buffer_holds_the_producer_back(connect, proxy, session):
    release, added = threading.Event(), []
    proxy.play(release)
    with connect(proxy.url).session(session.name).stream(max_buffer_bytes=5000) as stream:

        def produce():
            for row in zip(*ROWS, strict=True):
                added.append(stream.add(*row))

        with ThreadPoolExecutor(1) as pool:
            producer = pool.submit(produce)
            wait_until(lambda: proxy.seen)
            time.sleep(0.2)
            held = len(added)
            release.set()
            producer.result()
    assert 0 < held <= 10
    assert_learnt(session, *ROWS)


def test_a_failure_hands_back_every_row(connect, proxy, session):
    proxy.play(PASS, LOSE_REPLY)
    shaky = connect(proxy.url, retries=0).session(session.name)
    rows = zip(*ROWS, strict=True)
    with shaky.stream(batch_size=10, interval=NEVER, max_buffer_bytes=15_000) as stream:
        with pytest.raises(ConnectionFailed) as caught:
            all(stream.add(*row) is None for row in rows)
        with pytest.raises(Closed):
            stream.add([0, 0, 0], 0, [0, 0, 0])
    given = 100 - len(list(rows))
    error = caught.value
    assert (error.accepted, error.unsent.in_doubt, len(error.unsent)) == (10, 10, given - 10)
    session.resend(error.unsent)
    assert_learnt(session, *head(ROWS, given))


def test_a_bad_row_is_raised_at_exit_and_can_be_mended(session):
    obs, reward, next_obs, terminated = ROWS
    spoilt = np.where(np.arange(100) == 95, np.nan, reward)
    with pytest.raises(InvalidData) as caught, session.stream(batch_size=30, interval=NEVER) as s:
        add_all(s, (obs, spoilt, next_obs, terminated))
    assert (caught.value.row, caught.value.accepted) == (95, 90)
    rest = caught.value.unsent.columns()
    rest["reward"][95 - 90] = reward[95]
    session.send(rest)
    assert_learnt(session, *ROWS)


def test_what_cannot_be_copied_is_refused_at_once(session):
    with session.stream() as stream:
        with pytest.raises(InvalidData, match="next_obs"):
            stream.add([1, 0, 0], 1, [1, [0], 0])
        add_all(stream, ROWS)
        with pytest.raises(InvalidData, match=r"^Row 100: `obs`"):
            stream.add([1.0, np.zeros(1), 0.0], 1, [1.0, 0.0, 0.0])
    assert_learnt(session, *ROWS)


def test_flushes_when_the_block_raises(session):
    def produce():
        with session.stream(interval=NEVER) as stream:
            add_all(stream, ROWS)
            raise KeyError

    with pytest.raises(KeyError):
        produce()
    assert_learnt(session, *ROWS)


def test_closing_the_client_flushes_or_raises(connect, server, session):
    with connect(server.url) as client:
        add_all(client.session(session.name).stream(interval=NEVER), ROWS)
    assert_learnt(session, *ROWS)
    with pytest.raises(Closed):
        client.health()
    with pytest.raises(NotFound) as caught, connect(server.url) as client:
        add_all(client.session("absent").stream(interval=NEVER), ROWS)
    assert len(caught.value.unsent) == 100


def test_threads_share_a_stream(client, name):
    session = client.create(name, discount=0.5, features="table")
    with session.stream(batch_size=64) as stream, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda label: add_all(stream, [[label] * 200, [1] * 200, "z" * 200]), "abcd"))
    visits = {state.state: state.visits for state in session.values().states}
    assert visits == dict.fromkeys("abcd", 200) | {"z": 0}


def test_a_forgotten_stream_flushes_when_python_exits(server, name, http):
    script = f"""
from tdserve_client import Client
session = Client({server.url!r}).create({name!r}, discount=0.5, features="table")
session.stream(interval={NEVER}).add("a", 1, "b")
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
    assert http.get(f"/v1/sessions/{name}").json()["transitions"] == 1


def test_a_forgotten_async_stream_says_what_it_lost(server, caplog):
    async def forget():
        await AsyncClient(server.url).session("a").stream(interval=NEVER).add("a", 1, "b")

    asyncio.run(forget())
    assert "Unsent rows: 1." in caplog.text


def test_a_producer_that_never_waits_does_not_starve_the_sender(server, name):
    async def produce():
        async with AsyncClient(server.url) as client:
            session = await client.create(name, discount=0.5, features="table")
            async with session.stream(
                batch_size=10**9, interval=0, max_buffer_bytes=2**40
            ) as stream:
                deadline = time.monotonic() + 30
                while not stream.accepted and time.monotonic() < deadline:
                    await stream.add("a", 1, "b")
                return stream.accepted

    assert asyncio.run(produce()) > 0


def produce_in_worker(session):
    with session.stream(batch_size=5) as stream:
        add_all(stream, ROWS)
    return stream.accepted


def test_a_session_travels_to_worker_processes(server, name):
    with Client(server.url) as client, multiprocessing.get_context("spawn").Pool(1) as pool:
        session = client.create(name, **SETTINGS)
        assert pool.apply(produce_in_worker, [session]) == 100
        assert_learnt(session, *ROWS)


def test_forked_workers_use_connections_of_their_own(server, name, http):
    script = f"""
import os
from tdserve_client import Client, Closed
session = Client({server.url!r}).create({name!r}, discount=0.5, features="table")
inherited = session.stream()
rows = 1 if (child := os.fork()) else 2
assert all(session.send(["a"] * rows, [1] * rows, ["b"] * rows).accepted == rows for _ in range(30))
try:
    inherited.add("a", 1, "b")
except Closed:
    os._exit(7)
assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
    assert http.get(f"/v1/sessions/{name}").json()["transitions"] == 30 + 60 + 1
