import gzip
import json
from concurrent.futures import ThreadPoolExecutor

from tests.support.requests import ONE, Remote, problem, random_batch


def test_a_retry_changes_nothing(session):
    session.send(random_batch(5), key="a")
    session.send(ONE, key="b")
    before = session.theta()
    retry = session.send(random_batch(5), key="a").json()
    assert retry == {"accepted": 5, "transitions": 6, "duplicate": True, "notes": []}
    assert session.theta() == before


def test_without_a_key_the_same_batch_counts_again(session):
    assert [session.send(ONE).json()["transitions"] for _ in range(2)] == [1, 2]


def test_a_key_with_another_body_is_a_conflict(session):
    session.send(ONE, key="a")
    problem(session.send(ONE | {"reward": 2}, key="a"), 409, "idempotency_key_reused")
    assert session.count() == 1


def test_a_retry_may_be_compressed_afresh(session):
    body = json.dumps(ONE).encode()
    replies = [session.send(content=gzip.compress(body, mtime=t), key="a") for t in (1, 2)]
    assert [reply.json()["duplicate"] for reply in replies] == [False, True]


def test_keys_belong_to_one_session(http, session):
    session.send(ONE, key="a")
    other = Remote(http, f"{session.name}-other").create()
    assert other.send(ONE, key="a").json()["duplicate"] is False


def test_copies_that_arrive_together_count_once(session):
    with ThreadPoolExecutor(16) as pool:
        replies = list(pool.map(lambda n: session.send(ONE, key=f"k{n // 8}").json(), range(160)))
    assert sum(not reply["duplicate"] for reply in replies) == session.count() == 20


def test_the_newest_keys_are_remembered_through_a_crash(start_server, database):
    server = start_server(database=database, env={"TDSERVE_MAX_IDEMPOTENCY_KEYS": 3})
    session = Remote(server.http, "s").create()
    for key in "abcde":
        session.send(ONE, key=key)
    server.kill()
    session = Remote(server.start().http, "s")
    duplicates = [session.send(ONE, key=key).json()["duplicate"] for key in "edcb"]
    assert duplicates == [True, True, True, False]


def test_a_key_has_a_limited_length(session):
    assert [session.send(ONE, key="k" * n).status_code for n in (0, 255, 256)] == [422, 200, 422]
