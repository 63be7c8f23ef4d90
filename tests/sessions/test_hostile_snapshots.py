"""A file whose checksum is right may still have been written to do harm."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tdserve.errors import InvalidSnapshot
from tdserve.storage.encoding import decode, encode
from tests.support.events import FEATURES, random_events
from tests.support.requests import Remote
from tests.support.specimens import SPECIMENS, batch_for, query_for

NUMBERS = [-1, 0, 1, 2, 7, 65, 10**4, 2**31, 2**53, 1e-320, 1e150, -1e308, np.inf, np.nan]
SETTINGS = [None, True, 0, 1, 5, 2**40, 0.5, "auto", "td", "lstd", "table", "pooled", [], {}]


@cache
def snapshot_of(http, specimen):
    session = Remote(http, f"hostile-{specimen}").create(**SPECIMENS[specimen])
    session.send(batch_for(specimen, 300), key="k").raise_for_status()
    return session.get("/state").content


def mutate(document, draw):
    arrays, config = dict(document.arrays), dict(document.config)
    name = draw(st.sampled_from(sorted(arrays)))
    array = arrays[name].copy()
    match draw(
        st.sampled_from(["entry", "entry", "fill", "drop", "cut", "flat", "type", "config"])
    ):
        case "entry" | "fill" as how if array.size:
            where = draw(st.integers(0, array.size - 1)) if how == "entry" else slice(None)
            with np.errstate(all="ignore"):
                array.flat[where] = np.array(draw(st.sampled_from(NUMBERS))).astype(array.dtype)
            arrays[name] = array
        case "drop":
            del arrays[name]
        case "cut":
            arrays[name] = np.atleast_1d(array)[1:]
        case "flat":
            arrays[name] = array.reshape(1, -1) if array.ndim == 1 else array.ravel()
        case "type":
            arrays[name] = np.zeros(array.shape, draw(st.sampled_from(["f4", "f8", "i8", "u1"])))
        case _:
            config[draw(st.sampled_from(sorted(config)))] = draw(st.sampled_from(SETTINGS))
    return document._replace(arrays=arrays, config=config)


@pytest.mark.parametrize("specimen", SPECIMENS)
@settings(max_examples=20)
@given(data=st.data())
def test_a_forged_snapshot_is_refused_or_harmless(server, specimen, data):
    forged = encode(mutate(decode(snapshot_of(server.http, specimen)), data.draw))
    target = Remote(server.http, "hostile-target")
    uploaded = target.upload(forged, replace=True)
    if uploaded.is_error:
        assert uploaded.json()["code"] in ("invalid_snapshot", "limit_exceeded")
        return
    batch = batch_for(specimen, 300, seed=1)
    for _ in range(2):
        replies = [target.get(route) for route in ("/theta", "/values", "/diagnostics", "/history")]
        replies += [target.post("/predict", query_for(specimen, 300)), target.send(batch)]
        assert {reply.status_code for reply in replies} <= {200, 422}


@cache
def mid_episode(http, kind):
    session = Remote(http, f"hostile-events-{kind}")
    session.create(features=FEATURES[kind], period=2, episode_timeout=20)
    session.post("/events", random_events(kind, 100, timed=True)).raise_for_status()
    return decode(session.get("/state").content)


@pytest.mark.parametrize("kind", ["table", "sparse", "vector", "record"])
@settings(max_examples=40)
@given(data=st.data())
def test_forged_open_episodes_are_refused_or_harmless(server, kind, data):
    sound = mid_episode(server.http, kind)
    waiting = {n: a for n, a in sound.arrays.items() if n.startswith(("events.", "features.res"))}
    forged = mutate(sound._replace(arrays=waiting), data.draw)
    rest = {name: array for name, array in sound.arrays.items() if name not in waiting}
    target = Remote(server.http, "hostile-target")
    uploaded = target.upload(encode(forged._replace(arrays=rest | forged.arrays)), replace=True)
    if uploaded.is_error:
        assert uploaded.json()["code"] in ("invalid_snapshot", "limit_exceeded")
        return
    for seed, now in enumerate([34, 10**6]):
        events = [row | {"time": now} for row in random_events(kind, 50, seed=seed)]
        assert target.post("/events", events).status_code in (200, 422)
        assert target.get("/state").status_code == 200


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("episodes", 1, "open twice"),
        ("obs.codes", -1, "no label"),
        ("time", np.nan, "no time"),
        ("reward", 1e145, "never be learnt"),
        ("discount", 2.0, "above 1"),
    ],
)
def test_open_episodes_that_no_events_could_leave_are_refused(server, name, value, complaint):
    sound = mid_episode(server.http, "table")
    forged = {f"events.{name}": np.full_like(sound.arrays[f"events.{name}"], value)}
    file = encode(sound._replace(arrays=sound.arrays | forged))
    assert complaint in Remote(server.http, "hostile-target").upload(file, replace=True).text


def test_no_byte_of_a_snapshot_can_change_unnoticed(server):
    file = snapshot_of(server.http, "td-vector")
    for position in range(len(file)):
        with pytest.raises(InvalidSnapshot):
            decode(file[:position] + bytes([file[position] ^ 1]) + file[position + 1 :])
        with pytest.raises(InvalidSnapshot, match=r"cut off|empty"):
            decode(file[:position])


def test_a_key_that_is_listed_twice_is_refused(server, name):
    document = decode(snapshot_of(server.http, "td-vector"))
    keys = np.zeros((4, 2, 16), np.uint8)
    keys[1, 0, 0] = keys[2, 0, 15] = keys[3, 1, 0] = 1  # The last differs only in its digest.
    files = (encode(document._replace(arrays=document.arrays | {"keys": keys[:n]})) for n in (3, 4))
    sound, forged = (Remote(server.http, name).upload(file, replace=True) for file in files)
    assert (sound.status_code, "twice" in forged.json()["detail"]) == (201, True)
