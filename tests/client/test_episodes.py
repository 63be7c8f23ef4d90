"""Ids, events and times, in each form that a caller may hold them."""

from datetime import UTC, date, datetime, timedelta, timezone
from itertools import product
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tdserve.formats.roles import ROLES
from tdserve_client import ConnectionFailed, InvalidData
from tests.client.proxy import LOSE_REPLY, PASS
from tests.client.reference import DISCOUNT, SETTINGS, STEP, assert_learnt, sample

OBS, REWARD, _, ENDS = sample(60)
IDS = np.random.default_rng(0).integers(0, 4, 60)
EVENTS = {"episode": IDS, "obs": OBS, "reward": REWARD, "terminated": ENDS}
NEVER = 3600


def paired():
    """The transitions that `EVENTS` stand for, in the order they become known; and who waits."""
    rows, waiting = [], {}
    for who, obs, reward, end in zip(*EVENTS.values(), strict=True):
        if who in waiting:
            rows.append((*waiting.pop(who), obs, False, who))
        if end:
            rows.append((obs, reward, obs, True, who))
        else:
            waiting[who] = obs, reward
    return tuple(map(np.array, zip(*rows, strict=True))), len(waiting)


(*ROWS, OWNERS), OPEN = paired()


def traced(owners, truncated):
    """TD(1) on `ROWS`, with a trace for each owner."""
    theta, traces = np.zeros(3), {}
    for phi, r, next_phi, end, who, cut in zip(*ROWS, owners, truncated, strict=True):
        trace = DISCOUNT * traces.pop(who, 0) + phi
        theta += STEP * (r + DISCOUNT * (not end) * theta @ next_phi - theta @ phi) * trace
        if not (end or cut):
            traces[who] = trace
    return theta


def table(body):
    return pa.ipc.open_stream(body).read_all()


FORMS = {
    "dict": EVENTS,
    "pandas": pd.DataFrame(EVENTS | {"obs": list(OBS)}),
    "polars": pl.DataFrame(EVENTS),
    "pyarrow": pa.table(EVENTS | {"obs": OBS.tolist()}),
    "records": pl.DataFrame(EVENTS).to_dicts(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_of_events(session, form):
    receipt = session.send_events(FORMS[form])
    assert (receipt.accepted, receipt.transitions, receipt.open_episodes) == (60, 60 - OPEN, OPEN)
    assert_learnt(session, *ROWS)


def test_one_event_at_a_time(session):
    for index, event in enumerate(FORMS["records"]):
        assert (session.send_events(event) if index % 2 else session.send_events(**event)).accepted
    assert_learnt(session, *ROWS)


def test_a_ready_made_body_of_events(session):
    body = pl.DataFrame(EVENTS).write_ndjson().encode()
    assert session.send_body(body, "application/x-ndjson", events=True).open_episodes == OPEN
    assert_learnt(session, *ROWS)


def test_events_are_split_and_resent_exactly_once(connect, proxy, session):
    quarter = sum(column.nbytes for column in EVENTS.values()) // 4
    proxy.play(PASS, PASS, LOSE_REPLY)
    with pytest.raises(ConnectionFailed) as caught:
        connect(proxy.url, max_batch_bytes=quarter, retries=0).session(session.name).send_events(
            **EVENTS
        )
    error = caught.value
    assert (error.accepted, len(error.unsent), error.unsent.in_doubt) == (30, 30, 15)
    receipt = session.resend(error.unsent)
    assert (receipt.accepted, receipt.open_episodes) == (30, OPEN)
    assert_learnt(session, *ROWS)


def test_a_stream_keeps_both_kinds_in_order(connect, proxy, session):
    rows, kinds = sample(12), "eeetteteeeet"
    proxy.play(PASS, LOSE_REPLY)
    shaky = connect(proxy.url, retries=0).session(session.name)
    stream = shaky.stream(interval=NEVER)
    for obs, reward, kind in zip(*rows[:2], kinds, strict=True):
        if kind == "e":
            stream.add_event(obs, reward, True, episode="a")
        else:
            stream.add(obs, reward, terminated=True)
    with pytest.raises(ConnectionFailed) as caught:
        stream.close()
    assert caught.value.unsent.columns()["episode"] == [{"e": "a"}.get(k) for k in kinds[3:]]

    proxy.play()
    shaky.resend(caught.value.unsent)
    requests = [(seen.path.rpartition("/")[2][0], len(table(seen.body))) for seen in proxy.seen]
    assert requests == [("t", 2), ("e", 1), ("t", 1), ("e", 4), ("t", 1)]
    assert_learnt(session, *rows[:3], np.ones(12, bool))


ID_FORMS = {
    "text": lambda n: f"user-{n}",
    "NumPy": np.uint8,
    "past 2**53": lambda n: 2**62 + n,
    "some past 2**64": lambda n: 2 ** (30 * n) + 1,
    "UUID": lambda n: UUID(int=n),
}


@pytest.mark.parametrize("form", ID_FORMS)
def test_an_id_is_the_same_however_it_is_sent(session, form):
    events = EVENTS | {"episode": list(map(ID_FORMS[form], IDS.tolist()))}
    frame = pd.DataFrame(events | {"obs": list(OBS)})
    session.send_events(**{name: column[:20] for name, column in events.items()})
    session.send_events(frame[20:40].rename(columns={"episode": "Episode ID"}))
    with session.stream(batch_size=3) as stream:
        for event in frame[40:50].to_dict("records"):
            stream.add_event(**event)
    for row in range(50, 60):
        rows = slice(row, row + 1)
        session.send_events(OBS[rows], REWARD[rows], ENDS[rows], episode=events["episode"][row])
    assert_learnt(session, *ROWS)


def test_ids_and_times_are_known_under_every_spelling_of_the_server(daily):
    spellings = product(*(ROLES[role].spellings.split() for role in ("episode", "time")))
    for count, (episode, time) in enumerate(spellings, 1):
        tags = {episode: [UUID(int=count)] * 2, time.upper(): TIMES["ns"][:2]}
        daily.send_events({"obs": ["a", "b"], "r": [0, 2], "terminal": [False, True], **tags})
    assert daily.predict("a").values == pytest.approx([1])


def test_no_events(daily):
    assert daily.send_events([]).accepted == daily.send_events([], [], episode=1).accepted == 0


@pytest.mark.parametrize("how", ["send", "stream"])
def test_ids_and_truncation_reach_the_traces(client, name, how):
    session = client.create(name, **SETTINGS, trace_decay=1)
    truncated = np.arange(len(OWNERS)) % 7 == 6
    if how == "send":
        assert session.send(*ROWS, truncated, episode=OWNERS).open_episodes is None
    else:
        with session.stream(batch_size=5) as stream:
            for *row, who in zip(*ROWS, truncated, OWNERS, strict=True):
                stream.add(*row, episode=UUID(int=int(who)))
    np.testing.assert_allclose(session.theta(), traced(OWNERS, truncated), rtol=1e-10)


DAYS = [datetime(2024, 2, 28), datetime(2024, 2, 29), datetime(2024, 3, 2)]
INDIA = timezone(timedelta(hours=5, minutes=30))
TIMES = {
    "datetime": DAYS,
    "date": [day.date() for day in DAYS],
    "text": ["2024-02-28", "2024-02-29T02:00:00+02:00", "2024-03-02T00:00:00Z"],
    "seconds": [day.replace(tzinfo=UTC).timestamp() for day in DAYS],
    "mixed": [date(2024, 2, 28), datetime(2024, 2, 29, 5, 30, tzinfo=INDIA), "2024-03-02"],
    **{unit: np.array(DAYS, f"M8[{unit}]") for unit in ("D", "h", "s", "ms", "us", "ns")},
    "datetime64s": [np.datetime64(d, unit) for d, unit in zip(DAYS, ("D", "h", "ns"), strict=True)],
    "since 1970": np.array(DAYS, "M8[ns]") - np.datetime64("1970"),
    "timedelta": [day - datetime(1970, 1, 1) for day in DAYS],
    "pandas": pd.Series(DAYS).dt.as_unit("ns"),
    "pandas in a zone": pd.Series(DAYS).dt.tz_localize("UTC").dt.tz_convert(INDIA),
    "pandas on Arrow": pd.Series(DAYS, dtype="timestamp[ns][pyarrow]"),
    "polars": pl.Series(DAYS, dtype=pl.Datetime("ns")),
    "polars dates": pl.Series(DAYS).dt.date(),
    "polars in a zone": pl.Series(DAYS).dt.convert_time_zone("Asia/Tokyo"),
    "pyarrow in a zone": pa.chunked_array([DAYS], pa.timestamp("ms", "Asia/Tokyo")),
}


@pytest.fixture
def daily(client, name):
    """A table in which a reward halves with each day that it is away."""
    period = timedelta(days=1)
    return client.create(name, discount=0.5, period=period, features="table", algorithm="lstd")


@pytest.mark.parametrize("form", TIMES)
def test_times_keep_their_unit_and_zone(daily, form):
    times = TIMES[form]
    daily.send_events(list("abc"), [0, 0, 0], episode="whole", time=times)
    with daily.stream() as stream:
        for obs, time in zip("def", times, strict=True):
            stream.add_event(obs, 0, episode="streamed", time=time)
    daily.send_events(["z", "z"], [16, 16], True, episode=["whole", "streamed"], time="2024-03-03")
    assert daily.predict(list("abcdef")).values == pytest.approx([1, 2, 8] * 2)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_keeps_fractions_of_a_second(client, name, frame):
    period = timedelta(milliseconds=250)
    session = client.create(name, discount=0.5, period=period, features="table", algorithm="lstd")
    times = np.array(["2024-01-01T00:00:00.25", "2024-01-01T00:00:00.75"], "M8[ns]")
    events = {"obs": ["a", "b"], "reward": [0, 4], "terminated": [False, True], "Time": times}
    session.send_events(frame(events), episode=7)
    assert session.predict("a").values == pytest.approx([1])


@pytest.mark.parametrize(
    ("change", "row", "column"),
    [
        ({"time": DAYS[::-1]}, 1, "time"),
        ({"time": [DAYS[0], pd.NaT, DAYS[2]]}, 1, "time"),
        ({"time": np.array([DAYS[0], "NaT", DAYS[2]], "M8[ns]")}, 1, "time"),
        ({"time": np.ma.array(TIMES["ns"], mask=[0, 0, 1])}, 2, "time"),
        ({"time": [*DAYS[:2], object()]}, 2, "time"),
        ({"episode": ["a", None, "a"]}, 1, "episode"),
        ({"episode": ["a", "a", object()]}, 2, "episode"),
        ({"episode": None}, 0, "episode"),
    ],
)
def test_bad_events_are_named(daily, change, row, column):
    good = {"obs": list("abc"), "reward": [1, 1, 1], "episode": "a", "time": DAYS}
    with pytest.raises(InvalidData) as caught:
        daily.send_events(**good | change)
    assert (caught.value.row, caught.value.column) == (row, column)
    assert daily.send_events(**good).transitions == 2


def test_bodies_gain_nothing_that_the_caller_did_not_ask_for(connect, proxy, session):
    """An idempotency key is bound to its body, and may outlive an upgrade."""
    through = connect(proxy.url).session(session.name)
    row = {"obs": [[1.0, 0, 0]], "reward": [1.0], "terminated": [True]}
    through.send(row | {"time": TIMES["ns"][:1], "day": DAYS[:1], "request": [UUID(int=1)]})
    with through.stream() as stream:
        stream.add([1, 0, 0], 1, None, True, np.False_)
    frame, streamed = (table(seen.body) for seen in proxy.seen)
    assert frame.schema.types[3:] == [pa.int64(), pa.date32(), pa.date32()]
    assert streamed.column_names == ["obs", "reward", "next_obs", "terminated"]
