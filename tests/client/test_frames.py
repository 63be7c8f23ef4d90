"""Observations with names, on sessions that have none; and frames that hold anything."""

from collections import namedtuple
from datetime import time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tdserve.formats import names as server_names
from tdserve.formats.roles import ROLES
from tdserve_client import ConnectionFailed, InvalidData, names
from tests.client.proxy import LOSE_REQUEST
from tests.client.reference import SETTINGS, assert_learnt, sample, weights

WIDE = OBS, REWARD, NEXT_OBS, TERMINATED = sample(40, 12)
ROWS = sample(40)
ALPHABETICAL = sorted(range(12), key=str)  # obs_10 before obs_2
STATES = {f"obs_{j}": OBS[:, j] for j in ALPHABETICAL}
NEXTS = {f"next_obs_{j}": NEXT_OBS[:, j] for j in ALPHABETICAL}
LOG = {"reward": REWARD, **NEXTS, **STATES, "terminated": TERMINATED, "who": ["x"] * 40}
NESTED = dict(zip(("obs", "reward", "next_obs", "terminated"), map(list, ROWS), strict=True))
FRAMES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "pyarrow": pa.table,
    "reader": lambda columns: pa.table(columns).to_reader(),
    "dict": dict,
    "dicts": lambda columns: pd.DataFrame(columns).to_dict("records"),
    "structured": lambda columns: pd.DataFrame(columns).to_records(index=False),
}


@pytest.fixture
def wide(client, name):
    return client.create(name, **SETTINGS | {"features": 12})


def test_spellings_are_the_servers():
    for role, known in ROLES.items():
        for word in known.spellings.split() if role in names.SPELLINGS else ():
            assert (names.role_of(word.upper()) or "").replace("done", "terminated") == role
    for pair in (["obs[1]", "obs[0]"], ["State 2", "State 1"], ["s.1", "s.0"], ["s1", "s0"]):
        assert tuple(names.as_role(pair, "obs", strict=True)) == server_names.find_layout(pair).obs


@pytest.mark.parametrize("form", FRAMES)
def test_predict_reads_a_frame_as_send_did(wide, form):
    frame = FRAMES[form]
    wide.send(frame(LOG))
    values = OBS @ weights(*WIDE)
    for columns in (STATES, LOG):
        np.testing.assert_allclose(wide.predict(frame(columns)).values, values)
    np.testing.assert_allclose(wide.predict(frame(NEXTS)).values, NEXT_OBS @ weights(*WIDE))
    assert wide.aggregate(frame(LOG)).value == pytest.approx(values.mean())
    assert wide.aggregate(frame(LOG), REWARD).value == pytest.approx(values @ REWARD)


def test_one_row_of_a_frame(wide):
    frame = pd.DataFrame(LOG)
    for _, row in frame.iterrows():
        wide.send(row)
    row = frame.iloc[3]
    forms = (row, row[list(STATES)], row.to_dict(), list(frame.itertuples())[3], [row])
    for form in (*forms, frame.to_records()[3]):
        np.testing.assert_allclose(wide.predict(form).values, [OBS[3] @ weights(*WIDE)])


@pytest.mark.parametrize("following", ["frame", "array", "lists"])
def test_numbered_columns_as_obs(wide, following, caplog):
    nexts = pd.DataFrame(NEXTS)
    nexts = {"frame": nexts, "array": nexts.to_numpy(), "lists": nexts.to_numpy().tolist()}
    receipt = wide.send(pd.DataFrame(STATES), REWARD, nexts[following], TERMINATED)
    assert_learnt(wide, *WIDE)
    assert "order of their numbers" in receipt.notes[0]
    assert receipt.notes[0] in caplog.text


@pytest.mark.parametrize(
    "columns", [["z", "x", "y"], ["speed", "state", "age"], list("sir"), [2, 0, 1], list("xxy")]
)
def test_other_columns_go_by_position(session, columns, caplog):
    obs, reward, next_obs, terminated = ROWS
    frame, following = (pd.DataFrame(part, columns=columns) for part in (obs, next_obs))
    assert session.send(frame, reward, following, terminated).notes == []
    assert_learnt(session, *ROWS)
    np.testing.assert_allclose(session.predict(frame).values, obs @ weights(*ROWS))
    np.testing.assert_allclose(session.predict(frame.iloc[0]).values, obs[:1] @ weights(*ROWS))
    assert not caplog.text


def test_a_changed_order_is_doubted_aloud(session, caplog):
    frame = pd.DataFrame(ROWS[0], columns=list("xyz"))
    swapped = frame[list("yxz")]
    (note,) = session.send(frame, ROWS[1], swapped.add_prefix("next_")).notes
    assert "`next_obs` has 'next_y', 'next_x'" in note
    session.predict(swapped)
    assert "is now given 'y', 'x', 'z'" in caplog.text


def test_streamed_rows_keep_their_names(wide):
    states, nexts = pd.DataFrame(STATES), pd.DataFrame(NEXTS).to_dict("records")
    with wide.stream() as stream:
        for row in range(40):
            stream.add(states.iloc[row], REWARD[row], nexts[row], TERMINATED[row])
    assert_learnt(wide, *WIDE)


def test_a_column_of_whole_observations(session, client, name):
    session.send(NESTED)
    for frame in (pd.DataFrame(NESTED), pd.DataFrame(NESTED).iloc[:, :3], {"obs": ROWS[0]}):
        np.testing.assert_allclose(session.predict(frame).values, ROWS[0] @ weights(*ROWS))
    assert session.predict({"obs": [1, 0, 0]}).values == pytest.approx(weights(*ROWS)[:1])

    table = client.create(f"{name}-table", discount=0, features="table", algorithm="lstd")
    log = pd.DataFrame({"r": [1, 2], "state": ["a", "b"], "done": True}, index=["s", "state_1"])
    table.send(log)
    for form in (log, log[["state"]], log["state"], pl.from_pandas(log), log.to_dict("list")):
        assert table.predict(form).values == pytest.approx([1, 2])
    assert table.predict(log.iloc[1]).values == pytest.approx([2])


def test_weights_in_a_frame(wide):
    wide.send(*WIDE)
    total = wide.aggregate(pd.DataFrame(STATES | {"weights": REWARD}))
    assert total.value == pytest.approx(REWARD @ OBS @ weights(*WIDE))
    with pytest.raises(InvalidData, match="may or may not"):
        wide.aggregate(pd.DataFrame(STATES | {"weight": REWARD}))


def test_rows_outlive_a_failed_look_at_the_settings(connect, proxy, wide):
    proxy.play(LOSE_REQUEST)
    with pytest.raises(ConnectionFailed) as caught:
        connect(proxy.url, retries=0).session(wide.name).send(STATES, REWARD, NEXTS, TERMINATED)
    assert (caught.value.accepted, len(caught.value.unsent)) == (0, 40)
    wide.resend(caught.value.unsent)
    assert_learnt(wide, *WIDE)


class Hostile:
    def __array__(self, *_, **__):
        raise RuntimeError("not today")


def looped():
    cell = {}
    cell["self"] = cell
    return cell


EXOTIC = {
    pl.DataFrame: [
        pl.Series([2**100] * 40, dtype=pl.Int128),
        pl.Series([object()] * 40, dtype=pl.Object),
        pl.Series([{"a": 1, "b": [time(1)]}] * 40),
        pl.Series([2**62] * 40).cast(pl.Datetime("ms")),
        pl.Series([[b"\xff"]] * 40),
        pl.Series([timedelta(1)] * 40),
    ],
    pa.table: [
        pa.array([(1, 2, 3)] * 40, pa.month_day_nano_interval()),
        pa.array([2**62] * 40, pa.timestamp("s")),
        pa.array([1] * 40, pa.time64("ns")),
        pa.array([[("k", 1)]] * 40, pa.map_(pa.string(), pa.int8())),
        pa.UnionArray.from_sparse(pa.array([0] * 40, pa.int8()), [pa.array([1] * 40)]),
    ],
    pd.DataFrame: [
        pd.period_range("2020", periods=40),
        pd.interval_range(0, 40),
        [1j] * 40,
        [Decimal("sNaN")] * 40,
        [looped()] * 40,
        ["\ud800", 1.5] * 20,
        [namedtuple("Point", "x y")(1, "a")] * 40,
    ],
    dict: [Hostile(), [Hostile()] * 40, {"seed": 1}, "note", None, [10**5000] * 40],
}


@pytest.mark.parametrize("frame", EXOTIC, ids=["polars", "pyarrow", "pandas", "dict"])
def test_exotic_columns_are_ignored_or_named(session, frame):
    extras = {f"extra{place}": column for place, column in enumerate(EXOTIC[frame])}
    session.send(frame(NESTED | extras))
    assert_learnt(session, *ROWS)
    assert len(session.predict(frame(NESTED | extras)).values) == 40
    for column in extras.values():
        with pytest.raises(InvalidData):
            session.send(frame(NESTED | {"terminated": column, "next_obs": [None] * 40}))


def test_a_lazy_frame_that_fails(session):
    with pytest.raises(InvalidData, match="absent"):
        session.send(pl.LazyFrame(NESTED).select("absent"))


@pytest.mark.parametrize("has_truncated", [True, False])
def test_done_beside_terminated(session, has_truncated):
    truncated = np.arange(40) % 3 == 0
    flags = {"done": ROWS[3] | truncated} | ({"truncated": truncated} if has_truncated else {})
    session.send(pd.DataFrame(NESTED | flags))
    assert_learnt(session, *ROWS)
    with pytest.raises(InvalidData, match="neither") as caught:
        session.send(NESTED | flags | {"truncated": False})
    assert caught.value.row == np.argmax(truncated & ~ROWS[3])


def test_values_as_frames(client, name):
    table = client.create(name, discount=0, features="table", algorithm="lstd")
    columns = ["state", "value", "lower", "upper", "visits", "observed"]
    empty = table.values()
    assert empty
    assert list(empty.to_pandas()) == empty.to_polars().columns == columns

    table.send(["007", "7", "NA"], [1, 2, 3], terminated=True)
    values = table.values(sort="value")
    pd.testing.assert_frame_equal(pd.DataFrame(values), values.to_pandas())
    assert pl.DataFrame(values).schema == values.to_polars().schema
    assert (values.to_pandas()["lower"].dtype, values.to_polars()["lower"].null_count()) == (
        float,
        3,
    )
    for frame in (values.to_pandas(), values.to_polars(), pl.DataFrame(values)):
        assert list(frame["state"]) == ["007", "7", "NA"]
        assert list(frame["value"]) == pytest.approx([1, 2, 3])
    assert pa.table(values).column_names == columns
