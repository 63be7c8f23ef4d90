"""Splitting, retries and failures: each row counts once, and the caller learns which did."""

import asyncio
import hashlib
import json
import pickle
import re
import threading
import time
from email.utils import formatdate
from itertools import pairwise

import numpy as np
import pytest

from tdserve_client import (
    AsyncClient,
    Client,
    Conflict,
    ConnectionFailed,
    InvalidData,
    InvalidRequest,
    TooLarge,
    Unavailable,
    UnexpectedReply,
)
from tests.client.proxy import LOSE_REPLY, LOSE_REQUEST, PASS, Answer, dead_url
from tests.client.reference import SETTINGS, assert_learnt, head, sample

ROWS = sample(100)
QUARTER = sum(column.nbytes for column in ROWS) // 4
BUSY = Answer(429, json.dumps({"code": "busy", "detail": "No room."}).encode())


@pytest.fixture
def through(connect, proxy, session):
    """The same session by way of the proxy, 25 rows to a request."""
    return lambda **options: connect(proxy.url, max_batch_bytes=QUARTER, **options).session(
        session.name
    )


def test_lost_requests_and_replies(through, proxy, session):
    proxy.play(LOSE_REPLY, LOSE_REPLY, PASS, PASS, LOSE_REQUEST, PASS, LOSE_REPLY)
    receipt = through().send(*ROWS)
    assert (receipt.accepted, receipt.transitions) == (100, 100)
    keys = [request.key for request in proxy.seen]
    assert [keys.count(key) for key in dict.fromkeys(keys)] == [3, 1, 2, 2]
    assert_learnt(session, *ROWS)


@pytest.mark.parametrize(("fate", "applied"), [(LOSE_REPLY, 75), (LOSE_REQUEST, 50)])
def test_giving_up_halfway_then_resending(through, proxy, session, fate, applied):
    proxy.play(PASS, PASS, fate, fate)
    with pytest.raises(ConnectionFailed) as caught:
        through(retries=1).send(*ROWS)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.accepted, len(error.unsent), error.unsent.in_doubt) == (50, 50, 25)
    assert error.maybe_applied
    np.testing.assert_array_equal(error.unsent.columns()["obs"], ROWS[0][50:])
    assert_learnt(session, *head(ROWS, applied))

    assert session.resend(error.unsent).accepted == 50
    assert session.resend(error.unsent).duplicate
    assert_learnt(session, *ROWS)


def test_the_batch_in_doubt_survives_the_reuse_of_its_arrays(through, proxy, session):
    buffers = [column[:25].copy() for column in ROWS]
    proxy.play(LOSE_REPLY)
    with pytest.raises(ConnectionFailed) as caught:
        through(retries=0).send(*buffers)
    buffers[0][:] = 9
    assert session.resend(caught.value.unsent).duplicate


def test_a_bad_row_is_numbered_as_the_caller_numbers_it(through, session):
    obs, reward, next_obs, terminated = ROWS
    spoilt = np.where(np.arange(100) == 60, np.inf, reward)
    with pytest.raises(InvalidData, match=r"^Row 60: ") as caught:
        through().send(obs, spoilt, next_obs, terminated, key="run")
    error = caught.value
    assert (error.row, error.accepted, len(error.unsent), error.unsent.in_doubt) == (60, 50, 50, 0)
    assert "10" not in error.detail
    assert_learnt(session, *head(ROWS, 50))
    with pytest.raises(InvalidData, match=r"^Row 60: "):
        session.resend(error.unsent)

    assert not through().send(*ROWS, key="run").duplicate
    assert through().send(*ROWS, key="run").duplicate
    assert_learnt(session, *ROWS)


def test_a_key_with_other_cuts_is_refused_not_recounted(through, session):
    through().send(*ROWS, key="run")
    with pytest.raises(Conflict) as caught:
        session.send(*ROWS, key="run")
    assert caught.value.code == "idempotency_key_reused"
    assert_learnt(session, *ROWS)


def long_rows(form):
    path = np.arange(80_001 * 16).reshape(-1, 16) % 7 / 8
    if form == "arrays":
        return path[:-1], path[:-1, 0], path[1:], path[:-1, 1] == 0
    labels = [f"{n % 7:>200}" for n in range(25_001)]
    ends = np.arange(25_000) == 24_999
    return labels[:-1], list(path[:25_000, 0]), [*labels[1:-1], None], list(ends)


# How each request's key and its body's SHA-256 begin, as the SDK of commit 902e19a sent them.
RELEASED = {
    "arrays": {
        "run": "13c04147950a9b00",
        "ff002348": "ce7d516a455fe113",
        "46a60e69": "a31813d5607def48",
    },
    "lists": {"run": "5c69d0bd61985ada", "34074ad3": "18160ca17fbf5dc2"},
}


@pytest.mark.parametrize(("form", "features"), [("arrays", 16), ("lists", "table")])
def test_a_key_gets_the_first_releases_requests(connect, proxy, name, form, features):
    session = connect(proxy.url).create(name, discount=0.9, features=features)
    proxy.play()
    session.send(*long_rows(form), key="run")
    sent = {seen.key[:8]: hashlib.sha256(seen.body).hexdigest()[:16] for seen in proxy.seen}
    assert sent == RELEASED[form]


def test_the_clients_own_key_keeps_its_larger_cuts(connect, proxy, name):
    session, rows = connect(proxy.url).create(name, discount=0.9, features=16), long_rows("arrays")
    proxy.play()
    session.send(*rows)
    (request,) = proxy.seen
    proxy.play(BUSY)
    assert session.send(*rows, key=request.key).duplicate
    proxy.play(LOSE_REPLY, BUSY)
    assert session.send(*rows).transitions == 2 * 80_000


@pytest.mark.parametrize("refusal", [BUSY, Answer(413)], ids=["busy", "too large"])
def test_larger_cuts_give_way_and_can_still_be_repeated(connect, proxy, name, refusal):
    session = connect(proxy.url, retries=0).create(name, discount=0.9, features=16)
    proxy.play(refusal)
    assert session.send(*long_rows("arrays")).transitions == 80_000
    _, *smaller = proxy.seen
    digests = [hashlib.sha256(request.body).hexdigest()[:16] for request in smaller]
    assert digests == list(RELEASED["arrays"].values())
    receipt = session.send(*long_rows("arrays"), key=smaller[0].key)
    assert (receipt.duplicate, receipt.transitions) == (True, 80_000)


def test_a_batch_in_doubt_is_not_cut_again(connect, proxy, through, session):
    proxy.play(LOSE_REPLY)
    with pytest.raises(ConnectionFailed) as caught:
        connect(proxy.url, retries=0).session(session.name).send(*ROWS)
    assert through().resend(caught.value.unsent).duplicate
    assert_learnt(session, *ROWS)


@pytest.mark.parametrize("key", ["", " a", "é", "a\nb", "k" * 256, 7])
def test_a_key_must_fit_a_header(session, key):
    with pytest.raises(InvalidRequest, match="printable"):
        session.send(*ROWS, key=key)


def test_a_body_of_many_chunks(session):
    rows = sample(30_000)
    session.send(*rows)
    assert_learnt(session, *rows)


def test_halving_until_the_server_takes_it(connect, strict_server, name):
    client = connect(strict_server.url, key="full-key")
    session, rows = client.create(name, **SETTINGS), sample(5000)
    assert session.send(*rows, key="run").accepted == 5000
    assert session.send(*rows, key="run").duplicate
    assert_learnt(session, *rows)

    wide = client.create(f"{name}-wide", discount=0.9, features=10_000)
    with pytest.raises(TooLarge) as caught:
        wide.send(*sample(2, 10_000))
    assert (caught.value.accepted, len(caught.value.unsent)) == (0, 2)


@pytest.mark.parametrize("status", [429, 503])
def test_retry_after_is_honoured(through, proxy, session, status):
    proxy.play(Answer(status, headers=(("Retry-After", "0.4"),)))
    through().send(*head(ROWS, 5))
    (first, second), *_ = pairwise(proxy.seen)
    assert second.time - first.time >= 0.4
    assert second.key == first.key
    assert_learnt(session, *head(ROWS, 5))


def test_a_very_long_retry_after_is_left_to_the_caller(through, proxy):
    later = formatdate(time.time() + 3600, usegmt=True)
    proxy.play(Answer(429, headers=(("Retry-After", later),)))
    with pytest.raises(Unavailable) as caught:
        through().send(*ROWS)
    assert 3000 < caught.value.retry_after <= 3600
    assert (len(proxy.seen), caught.value.unsent.in_doubt) == (1, 0)


def test_other_writes_survive_a_lost_reply(connect, proxy, client, name):
    shaky = connect(proxy.url)
    proxy.play(*[LOSE_REPLY, PASS] * 7)
    session = shaky.create(name, **SETTINGS)
    snapshot = session.snapshot()
    assert client.session(name).snapshots() == [snapshot]
    fork = shaky.upload(f"{name}-fork", session.download())
    session.restore(snapshot)
    session.delete_snapshot(snapshot)
    fork.delete()
    assert len(proxy.seen) == 14
    assert proxy.seen[8].key == proxy.seen[9].key is not None
    assert [found.name for found in client.sessions(search=name)] == [name]


def test_ndjson_is_never_retried(through, proxy):
    proxy.play(LOSE_REQUEST)
    with pytest.raises(ConnectionFailed) as caught:
        through().send_ndjson([{"reward": 1}])
    assert (len(proxy.seen), caught.value.maybe_applied) == (1, True)


def test_an_unreachable_server_leaves_nothing_in_doubt(connect):
    with dead_url() as url:
        client = connect(url, retries=1)
        assert not client.ready()
        with pytest.raises(ConnectionFailed, match=url) as caught:
            client.session("a").send(*ROWS)
    error = caught.value
    assert (error.accepted, len(error.unsent), error.maybe_applied) == (0, 100, False)


@pytest.mark.parametrize(
    "answer",
    [Answer(200, b"<html>"), Answer(200, b"[]"), Answer(200, b"{}"), Answer(404), Answer(301)],
)
def test_another_program_at_the_address(through, proxy, answer):
    proxy.play(answer)
    with pytest.raises(UnexpectedReply, match="Check the address"):
        through().info()
    assert len(proxy.seen) == 1


def test_fields_of_a_later_server(through, proxy, session):
    later = session.diagnostics().raw | {"status": "new", "extra": 1}
    later["warnings"] = [{"code": "c", "message": "m", "level": 2}]
    proxy.play(Answer(200, json.dumps(later).encode()))
    diagnostics = through().diagnostics()
    assert (diagnostics.status, diagnostics.raw["extra"]) == ("new", 1)
    assert (diagnostics.warnings[0].code, diagnostics.warnings[0].raw["level"]) == ("c", 2)


def test_a_cancelled_send_says_how_to_finish_it(proxy, server, name):
    release = threading.Event()

    async def run():
        async with AsyncClient(proxy.url, max_batch_bytes=QUARTER) as client:
            session = await client.create(name, **SETTINGS)
            proxy.play(PASS, release)
            sending = asyncio.create_task(session.send(*ROWS))
            async with asyncio.timeout(60):
                while len(proxy.seen) < 2:
                    await asyncio.sleep(0.005)
            sending.cancel()
            with pytest.raises(asyncio.CancelledError) as caught:
                await sending
            release.set()
            (note,) = caught.value.__notes__
            assert "the first 25 rows, and perhaps the next 25" in note
            await session.send(*ROWS, key=re.search(r"key='(\w+)'", note)[1])

    asyncio.run(run())
    with Client(server.url) as client:
        assert_learnt(client.session(name), *ROWS)
