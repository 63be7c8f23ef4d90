"""A long send uploads each request early, and yet its rows count once each, and in order."""

import asyncio
import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tdserve_client import AsyncClient, Client, ConnectionFailed, InvalidData, InvalidRequest
from tdserve_client.ipc import MEDIA_TYPE
from tests.client.proxy import LOSE_REPLY, LOSE_REQUEST, PASS, Answer, Proxy
from tests.client.reference import SETTINGS, assert_learnt, head, sample
from tests.support.requests import eventually
from tests.support.server import ForkedServer

# Few rows, so that the weights remember each, and wide, so that ten are worth uploading early.
FEATURES = 2000
OBS, REWARD, NEXT_OBS, TERMINATED = sample(40, FEATURES)
ROWS = OBS / 64, REWARD, NEXT_OBS / 64, TERMINATED
QUARTER = sum(column.nbytes for column in ROWS) // 4


@pytest.fixture
def session(server, name):
    with Client(server.url) as client:
        yield client.create(name, **SETTINGS | {"features": FEATURES, "statistics": False})


@pytest.fixture
def through(connect, proxy, session):
    """The same session by way of the proxy, 10 rows to a request."""
    return lambda **options: connect(proxy.url, max_batch_bytes=QUARTER, **options).session(
        session.name
    )


@pytest.fixture
def once_the_third_has_begun(proxy):
    """Holds the second request back until the third is on its way, and then calls a function."""
    release = threading.Event()

    def wait(action):
        try:
            eventually(lambda: len(proxy.begun) == 3 and len(proxy.seen) >= 2)
            action()
        finally:
            release.set()

    with ThreadPoolExecutor(1) as pool:
        waits = []

        def arrange(action=lambda: None):
            proxy.play(PASS, release)
            waits.append(pool.submit(wait, action))

        yield arrange
        waits[0].result()


@pytest.fixture(scope="module")
def replica(server):
    with ForkedServer(server.database) as running:
        yield running


def tries(proxy):
    """How often each request came whole."""
    keys = [request.key for request in proxy.seen]
    return [keys.count(key) for key in dict.fromkeys(keys)]


def test_an_early_upload_waits_for_its_turn(through, proxy, session, once_the_third_has_begun):
    once_the_third_has_begun(lambda: assert_learnt(session, *head(ROWS, 10)))
    assert through().send(*ROWS).accepted == 40
    assert len(proxy.begun) == 4
    assert_learnt(session, *ROWS)


@pytest.mark.parametrize("fate", [LOSE_REPLY, LOSE_REQUEST, Answer(503)], ids=str)
@pytest.mark.parametrize("place", [0, 2])
def test_a_retry_goes_before_what_was_uploaded_early(through, proxy, session, fate, place):
    proxy.play(*[PASS] * place, fate)
    assert through().send(*ROWS).accepted == 40
    assert tries(proxy) == [1 + (request == place) for request in range(4)]
    assert_learnt(session, *ROWS)


def test_a_refusal_drops_the_early_upload(through, proxy, session, once_the_third_has_begun):
    once_the_third_has_begun()
    spoilt = np.where(np.arange(40) == 13, np.inf, REWARD)
    with pytest.raises(InvalidData, match=r"^Row 13: ") as caught:
        through().send(ROWS[0], spoilt, *ROWS[2:])
    error = caught.value
    assert (error.accepted, len(error.unsent), error.unsent.in_doubt) == (10, 30, 0)
    (stump,) = eventually(lambda: proxy.dropped)
    with pytest.raises(InvalidRequest):  # as if a proxy had passed it on as whole
        session.send_body(stump, MEDIA_TYPE)
    assert_learnt(session, *head(ROWS, 10))


def test_a_request_that_is_too_large_is_halved_in_its_place(through, proxy, session):
    proxy.play(PASS, Answer(413))
    assert through().send(*ROWS).accepted == 40
    assert len(proxy.seen) == 6
    assert_learnt(session, *ROWS)


def test_an_early_try_is_not_counted_and_ends_the_overlap(through, proxy, session):
    proxy.play(PASS, Answer(408), PASS, LOSE_REPLY)
    with pytest.raises(ConnectionFailed) as caught:
        through(retries=0).send(*ROWS)
    error = caught.value
    assert tries(proxy) == [1, 2, 1]
    assert len(set(proxy.begun)) == 3
    assert (error.accepted, len(error.unsent), error.unsent.in_doubt) == (20, 20, 10)
    assert_learnt(session, *head(ROWS, 30))
    assert through().resend(error.unsent).accepted == 20
    assert_learnt(session, *ROWS)


def test_replicas_take_turns(connect, server, replica, session):
    with Proxy(server.port, replica.port) as proxy:
        proxy.play(PASS, PASS, LOSE_REPLY)
        connect(proxy.url, max_batch_bytes=QUARTER).session(session.name).send(*ROWS)
    assert tries(proxy) == [1, 1, 2, 1]
    assert_learnt(session, *ROWS)


def assert_can_be_finished(stop, proxy, session):
    (note,) = stop.__notes__
    assert "the first 10 rows, and perhaps the next 10" in note
    eventually(lambda: proxy.dropped and session.info().transitions == 20)
    with Client(proxy.url, max_batch_bytes=QUARTER) as client:
        client.session(session.name).send(*ROWS, key=re.search(r"key='(\w+)'", note)[1])
    assert_learnt(session, *ROWS)


def test_an_interrupt_drops_the_early_upload(request, proxy, session, once_the_third_has_begun):
    # A background job inherits the signal as ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def interrupt():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        eventually(lambda: proxy.dropped)

    once_the_third_has_begun(interrupt)
    with Client(proxy.url, max_batch_bytes=QUARTER) as client:
        with pytest.raises(KeyboardInterrupt) as caught:
            client.session(session.name).send(*ROWS)
        assert_can_be_finished(caught.value, proxy, session)


def test_a_cancellation_drops_the_early_upload(proxy, session, once_the_third_has_begun):
    async def run():
        loop, task = asyncio.get_running_loop(), asyncio.current_task()

        def cancel():
            loop.call_soon_threadsafe(task.cancel)
            eventually(lambda: proxy.dropped)

        once_the_third_has_begun(cancel)
        async with AsyncClient(proxy.url, max_batch_bytes=QUARTER) as client:
            with pytest.raises(asyncio.CancelledError) as caught:
                await client.session(session.name).send(*ROWS)
            assert asyncio.all_tasks() == {task}
            assert_can_be_finished(caught.value, proxy, session)

    asyncio.run(run())


def test_a_send_needs_no_threads(server, session, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with Client(server.url, max_batch_bytes=QUARTER) as client:
        client.session(session.name).send(*ROWS)
    assert_learnt(session, *ROWS)
