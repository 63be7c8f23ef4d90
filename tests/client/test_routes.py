"""Every other route, and the client's own settings."""

import asyncio
import csv
import dataclasses
import io
import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import tdserve
import tdserve_client
from tdserve_client import AccessDenied, AsyncClient, Conflict, InvalidRequest, NotFound, StateValue
from tdserve_client.results import Result
from tests.client.proxy import Answer, dead_url
from tests.client.reference import SETTINGS, assert_learnt, head, sample, weights

ROWS = sample(2000)


def test_a_session_from_birth_to_deletion(client, name):
    session = client.create(
        name, discount=np.float32(0.5), features=np.int64(2), initial_theta=np.ones(2)
    )
    info = session.info()
    assert (info.name, info.transitions, info.config["initial_theta"]) == (name, 0, [1, 1])
    assert abs(info.created_at - datetime.now(UTC)) < timedelta(minutes=10)
    assert client.create(name, **info.config).info() == info
    with pytest.raises(Conflict, match="discount"):
        client.create(name, **info.config | {"discount": 0.6})
    with pytest.raises(InvalidRequest, match="colour"):
        client.create(name, **info.config, colour="red")

    session.delete()
    session.delete(missing_ok=True)
    with pytest.raises(NotFound) as caught:
        session.delete()
    assert (caught.value.status, caught.value.code) == (404, "session_not_found")


@pytest.mark.parametrize("text", ["", "..", "a/snapshots/b", "a?b", "a\n", None])
def test_a_name_cannot_lead_to_another_route(client, text):
    with pytest.raises(InvalidRequest, match="session name"):
        client.session(text)
    with pytest.raises(InvalidRequest, match="snapshot id"):
        client.session("a").delete_snapshot(text)


def test_lists_follow_the_pages(client, name, monkeypatch):
    monkeypatch.setattr("tdserve_client.client._SESSIONS_A_PAGE", 2)
    monkeypatch.setattr("tdserve_client.session._STATES_A_PAGE", 2)
    names = [f"{name}-{index}" for index in range(5)]
    *_, table = (client.create(n, discount=0, features="table", algorithm="lstd") for n in names)
    assert [found.name for found in client.sessions(search=name)] == names
    assert [found.name for found in client.sessions(after=names[0], limit=3)] == names[1:4]

    table.send(list("abcde"), [1, 5, 2, 4, 3], terminated=True)
    assert [state.state for state in table.values(sort="-value").states] == list("bdeca")
    page = table.values(offset=1, limit=3)
    assert ([state.state for state in page.states], page.total, page.next) == (list("bcd"), 5, 4)
    listed = csv.DictReader(io.StringIO(table.values_csv().decode("utf-8-sig")))
    assert [float(row["value"]) for row in listed] == pytest.approx([1, 5, 2, 4, 3])
    assert table.estimate(offset=3).labels == ["d", "e"]
    assert np.isnan(table.predict(["a", "unseen"]).values).tolist() == [False, True]


def test_bookmarks_move_only_from_where_they_are(session):
    assert session.bookmarks() == {}
    session.set_bookmark("orders", "10")
    session.set_bookmark("orders", "20", previous="10")
    with pytest.raises(Conflict):
        session.set_bookmark("orders", "30", previous="10")
    with pytest.raises(InvalidRequest, match="bookmark's name"):
        session.set_bookmark("../state", "1")
    assert session.bookmarks() == {"orders": "20"}


def test_predictions(session):
    session.send(*ROWS)
    obs, theta = ROWS[0][:50], weights(*ROWS)
    for form in (obs, obs.tolist(), list(obs), obs.astype(np.uint8)):
        np.testing.assert_allclose(session.predict(form).values, obs @ theta)
    for one in (np.array([1, 2, 0]), [1, 2, 0]):
        np.testing.assert_allclose(session.predict(one).values, [theta[0] + 2 * theta[1]])
    for form in (np.eye(3), np.eye(3).tolist()):
        narrow, wide = (session.predict(form, confidence=level) for level in (0.5, 0.999))
        assert (narrow.confidence, wide.confidence) == (0.5, 0.999)
        assert (wide.upper - wide.lower > narrow.upper - narrow.lower).all()


def test_aggregates(session):
    session.send(*ROWS)
    obs, shares = ROWS[0][:50], np.linspace(-1, 2, 50)
    values = obs @ weights(*ROWS)
    for form in (obs, obs.tolist()):
        assert session.aggregate(form).value == pytest.approx(values.mean())
        total = session.aggregate(form, shares, confidence=0.5)
        assert (total.value, total.confidence) == (pytest.approx(shares @ values), 0.5)
        assert total.lower <= total.value <= total.upper
        with pytest.raises(InvalidRequest, match="49") as caught:
            session.aggregate(form, shares[:49])
        assert caught.value.column == "weights"


def test_a_difference_between_states(client, name):
    session = client.create(name, discount=1, features="table", algorithm="lstd")
    random = np.random.default_rng(0)
    arms = random.integers(0, 2, 4000)
    rewards = random.normal(arms, 1)
    session.send(arms, rewards, terminated=True)
    lift = session.aggregate([1, 0], [1, -1])
    assert lift.value == pytest.approx(rewards[arms == 1].mean() - rewards[arms == 0].mean())
    assert lift.standard_error == pytest.approx((2 / 2000) ** 0.5, rel=0.4)
    assert lift.upper - lift.value == pytest.approx(1.96 * lift.standard_error, rel=0.15)
    assert session.aggregate(1).value == pytest.approx(rewards[arms == 1].mean())
    assert session.aggregate([1, "unseen"]).value is None


def test_what_an_earlier_server_does_not_send_is_none(connect, proxy):
    state = {"state": "a", "value": 1, "lower": None, "upper": None, "visits": 1}
    page = {"states": [state], "total": 1, "next": None, "confidence": 0.95, "transitions": 1}
    proxy.play(Answer(200, json.dumps(page).encode()))
    (read,) = connect(proxy.url).session("a").values().states
    assert (read, read.observed) == (StateValue("a", 1, None, None, 1), None)


def test_forgetting(client, name):
    session = client.create(name, discount=0, features="table", algorithm="lstd", half_life=100)
    session.send(["a"] * 4096, [3] * 2048 + [-5] * 2048, terminated=True)
    assert session.diagnostics().effective_transitions == pytest.approx(200 / np.log(2), rel=0.01)
    means = {point.transitions: point.mean_value for point in session.history()}
    assert (means[2048], means[4096]) == pytest.approx((3, session.theta()[0]))


def test_an_earlier_server_says_nothing_of_forgetting(connect, proxy, session):
    session.send(*ROWS)
    diagnostics, point = session.diagnostics().raw, session.history()[-1].raw
    del diagnostics["effective_transitions"], point["mean_value"]
    proxy.play(*(Answer(200, json.dumps(r).encode()) for r in (diagnostics, {"points": [point]})))
    earlier = connect(proxy.url).session("a")
    assert earlier.diagnostics().effective_transitions is None
    assert [(p.transitions, p.mean_value) for p in earlier.history()] == [(2000, None)]


def unread_fields(value):
    """What the server sent that the types have no attribute for."""
    if isinstance(value, list):
        return {name for item in value for name in unread_fields(item)}
    if not isinstance(value, Result):
        return set()
    known = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value.raw.keys() - known.keys() | unread_fields(list(known.values()))


def test_results_type_every_field_of_this_server(client, name):
    session = client.create(name, discount=0.9, features="table", algorithm="ctd")
    empty = session.diagnostics()
    receipt = session.send(ROWS[0][:, 0], ROWS[1], ROWS[2][:, 0], ROWS[3])
    diagnostics, history = session.diagnostics(), session.history()
    theory = client.theory(discount=0.5, mu=0.2, size=3)
    results = [empty, receipt, diagnostics, history, theory, client.health(), session.info()]
    results += [session.estimate(), session.predict(0), session.values(), session.snapshot()]
    results += [session.aggregate([0, 1]), session.send_events(0, 1, episode="a")]
    assert unread_fields(results) == set()

    assert (empty.status, diagnostics.episodes) == ("warming_up", ROWS[3].sum())
    assert diagnostics.epoch.buffered < diagnostics.epoch.length
    assert 0 < history[0].transitions < history[-1].transitions <= 2000
    made = client.create(f"{name}-theory", discount=0.5, features=3, **theory.td.config)
    assert made.info().config["step_size"] == theory.td.config["step_size"]
    assert client.ready()
    assert client.health().version == tdserve.__version__ == tdserve_client.__version__


def test_snapshots(client, session):
    session.send(*head(ROWS, 100))
    first = session.snapshot()
    session.send(*(column[100:] for column in ROWS))
    second = session.snapshot()
    assert session.snapshots() == [second, first]

    file = session.download(first.id)
    assert len(file) == first.bytes
    fork = client.upload(f"{session.name}-fork", file)
    assert_learnt(fork, *head(ROWS, 100))
    with pytest.raises(Conflict):
        client.upload(fork.name, session.download())
    assert_learnt(client.upload(fork.name, session.download(), replace=True), *ROWS)

    assert session.restore(first).transitions == 100
    session.delete_snapshot(second)
    with pytest.raises(NotFound) as caught:
        session.restore(second)
    assert caught.value.code == "snapshot_not_found"


def test_keys_and_the_environment(connect, strict_server, name, monkeypatch):
    monkeypatch.setenv("TDSERVE_URL", strict_server.url.removeprefix("http://") + "/")
    with pytest.raises(AccessDenied) as caught:
        connect().sessions()
    assert caught.value.code == "unauthorized"

    monkeypatch.setenv("TDSERVE_READ_KEY", "read-key")
    with pytest.raises(AccessDenied) as caught:
        connect().create(name, **SETTINGS)
    assert caught.value.code == "read_only_key"

    monkeypatch.setenv("TDSERVE_API_KEY", "full-key\n")
    connect().create(name, **SETTINGS)
    assert connect(key="read-key").session(name).info().name == name
    assert connect(key="read-key").session(name).aggregate([1, 0, 0]).value == 0


def test_loopback_ignores_the_proxy_settings(connect, server, monkeypatch):
    with dead_url() as url:
        for variable in ("http_proxy", "HTTP_PROXY"):
            monkeypatch.setenv(variable, url)
        for variable in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(variable, raising=False)
        assert connect(server.url).ready()


@pytest.mark.parametrize("url", ["ftp://a", "http://", "http://a:b", "http://a:70000", "a..b"])
def test_what_is_not_an_address(connect, url):
    with pytest.raises(InvalidRequest, match="not a server's address"):
        connect(url)


def test_async_calls_run_together_and_take_async_sources(server, name):
    async def lines():
        yield {"obs": "a", "reward": 1, "next_obs": "b"}

    async def run():
        async with AsyncClient(server.url) as client:
            session = await client.create(name, discount=0.5, features="table")
            sends = [session.send("a", 1, "b") for _ in range(20)]
            return await asyncio.gather(*sends, session.send_ndjson(lines())), await session.info()

    receipts, info = asyncio.run(run())
    assert sum(receipt.accepted for receipt in receipts) == info.transitions == 21
