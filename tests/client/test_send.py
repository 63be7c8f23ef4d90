"""Whatever holds the rows, the session learns the same from them."""

import gzip
import json
from collections import deque
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from tdserve_client import Diverged, InvalidData, InvalidRequest
from tests.client.reference import SETTINGS, assert_learnt, sample, weights

ROWS = OBS, REWARD, NEXT_OBS, TERMINATED = sample(40)
NEXT_OR_NONE = [
    None if end else row.tolist() for row, end in zip(NEXT_OBS, TERMINATED, strict=True)
]
SPREAD = {
    **{f"State_{j}": OBS[:, j] for j in (2, 0, 1)},
    **{f"next_state_{j}": NEXT_OBS[:, j] for j in range(3)},
    "Rewards": REWARD,
    "done": TERMINATED,
}
NESTED = {"s": OBS.tolist(), "r": REWARD, "sp": NEXT_OR_NONE, "terminal": TERMINATED}


def each(change):
    return tuple(map(change, ROWS))


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


FORMS = {
    **{
        dtype: each(lambda column, dtype=dtype: column.astype(dtype))
        for dtype in ("f2", "f4", "f8", ">f8", "longdouble", "i1", "u2", ">i4", "u8", "object")
    },
    "fortran order": each(np.asfortranarray),
    "strided": each(lambda column: np.repeat(column, 2, axis=0)[::2]),
    "backwards": each(lambda column: column[::-1].copy()[::-1]),
    "read only": each(read_only),
    "trailing axis": each(lambda column: column[..., None]),
    "lists": each(np.ndarray.tolist),
    "lists of NumPy rows": each(list),
    "deques": each(deque),
    "generators": each(iter),
    "no next_obs at an end": (OBS, REWARD, NEXT_OR_NONE, TERMINATED),
    "NaN at an end": (OBS, REWARD, np.where(TERMINATED[:, None], np.nan, NEXT_OBS), TERMINATED),
    "pandas parts": (pd.DataFrame(OBS), pd.Series(REWARD), pd.Series(NEXT_OR_NONE), TERMINATED),
    "pandas": (pd.DataFrame(SPREAD, index=np.arange(40)[::-1]),),
    "pandas nullable": (pd.DataFrame(SPREAD).convert_dtypes(),),
    "pandas nested": (pd.DataFrame(NESTED),),
    "polars": (pl.DataFrame(SPREAD),),
    "polars nested": (pl.DataFrame(NESTED),),
    "polars arrays": (pl.DataFrame({**NESTED, "s": OBS, "sp": NEXT_OBS}),),
    "pyarrow": (pa.table(NESTED),),
    "dict": (NESTED,),
    "records": (pd.DataFrame(NESTED).to_dict("records"),),
    "structured array": (pd.DataFrame(SPREAD).to_records(index=False),),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_batch(session, form):
    arguments = each(iter) if form == "generators" else FORMS[form]
    receipt = session.send(*arguments)
    assert (receipt.accepted, receipt.transitions, receipt.duplicate) == (40, 40, False)
    assert_learnt(session, *ROWS)


def test_one_transition_at_a_time(session):
    for index, (obs, reward, next_obs, end) in enumerate(zip(*sample(12), strict=True)):
        if index % 3 == 0:
            session.send(obs, reward, next_obs, end)
        elif index % 3 == 1:
            session.send(tuple(obs), int(reward), None if end else list(next_obs), bool(end))
        else:
            session.send({"state": obs, "R": np.array(reward), "new_obs": next_obs, "done": end})
    assert_learnt(session, *sample(12))


def test_truncation_bootstraps_and_a_discount_overrides(session):
    discount = np.linspace(0, 1, 40)
    session.send(OBS, REWARD, NEXT_OBS, False, TERMINATED, discount=discount)
    assert_learnt(session, OBS, REWARD, NEXT_OBS, np.zeros(40, bool), discount)


@pytest.mark.parametrize("empty", [([], [], []), (OBS[:0], REWARD[:0], NEXT_OBS[:0]), ([],)])
def test_no_rows(session, empty):
    assert session.send(*empty).accepted == 0


def test_a_frame_may_hold_anything_else(session):
    extras = {"when": datetime(2020, 1, 1), "info": [{"a": 1}] * 40, "thing": [object()] * 40}
    receipt = session.send(pd.DataFrame(SPREAD | extras))
    assert all(name in receipt.notes[0] for name in extras)
    assert_learnt(session, *ROWS)


def as_dicts(matrix):
    return [{"indices": row.nonzero()[0], "values": row[row != 0].tolist()} for row in matrix]


def as_repeated_entries(matrix):
    single = sparse.csr_array(matrix)
    entries = (np.repeat(single.data / 2, 2), np.repeat(single.indices, 2), single.indptr * 2)
    return sparse.csr_array(entries, matrix.shape)


def as_duck(matrix):
    real = sparse.csr_array(matrix)
    return SimpleNamespace(indptr=real.indptr, indices=real.indices, data=real.data)


@pytest.mark.parametrize(
    "form",
    [as_dicts, as_duck, as_repeated_entries, sparse.csr_matrix, sparse.csc_array, sparse.coo_array],
)
def test_sparse_rows(connect, server, name, form):
    client = connect(server.url, max_batch_bytes=1000)
    session = client.create(name, **SETTINGS | {"features": {"kind": "sparse", "size": 3}})
    session.send(form(OBS), REWARD, form(NEXT_OBS), TERMINATED)
    assert_learnt(session, *ROWS)
    np.testing.assert_allclose(session.predict(form(OBS)).values, OBS @ weights(*ROWS))


def test_one_sparse_transition(client, name):
    session = client.create(name, **SETTINGS | {"features": {"kind": "sparse", "size": 3}})
    session.send({"indices": [0, 2]}, 100, {"indices": []})
    session.send(sparse.csr_array([[0, 2, 0]]), 100, terminated=True)
    assert session.theta() == pytest.approx([1, 2, 1])
    assert session.predict({"indices": [1, 2]}).values == pytest.approx([3])


@pytest.mark.parametrize(
    ("form", "labels"),
    [
        (list, ["007", "NA", "é\n😀"]),
        (list, [7, "7.0", -1]),
        (list, [2**64 + 1, 2**63 + 1, -1]),
        (np.array, ["a", "bb", "000_0"]),
        (np.array, [2**62 + 1, 0, 5]),
        (pd.Series, ["a", "b", "c"]),
        (pd.Series, [3, 4, 5]),
        (pd.Categorical, ["a", "b", "c"]),
        (lambda cells: pd.Series(cells, dtype="Int64"), [2**62 + 1, 4, 5]),
        (pl.Series, ["a", "b", "c"]),
        (pl.Series, [2**62 + 1, 4, 5]),
    ],
)
def test_labels_stay_exact(client, name, form, labels):
    session = client.create(name, discount=1, features="table", algorithm="td", step_size=1)
    a, b, c = labels
    session.send(form([c, b, a]), [1, 2, 4], form([None, c, b]), [True, False, False])
    learnt = {state.state: state.value for state in session.values().states}
    assert learnt == {str(a): 7, str(b): 3, str(c): 1}
    assert session.predict(form([a, c])).values.tolist() == [7, 1]
    assert session.predict(b).values.tolist() == [3]


def with_cell(column, row, cell):
    return [cell if index == row else value for index, value in enumerate(column)]


@pytest.mark.parametrize(
    ("change", "row", "column"),
    [
        ({"reward": with_cell(REWARD, 7, np.nan)}, 7, "reward"),
        ({"reward": with_cell(REWARD, 7, None)}, 7, "reward"),
        ({"reward": np.ma.array(REWARD, mask=np.arange(40) == 7)}, 7, "reward"),
        ({"reward": REWARD.astype(complex)}, 0, "reward"),
        ({"obs": with_cell(OBS, 5, [1, 2])}, 5, "obs"),
        ({"obs": with_cell(OBS, 5, ["1", "2", "3"])}, 5, "obs"),
        ({"obs": with_cell(OBS, 5, object())}, 5, "obs"),
        ({"obs": [{"index": [1]}] * 40}, 0, "obs"),
        ({"terminated": with_cell(TERMINATED, 9, 2)}, 9, "terminated"),
        ({"obs": OBS[:39]}, None, "obs"),
        ({"obs": "a"}, None, "obs"),
        ({"reward": None}, None, "reward"),
    ],
)
def test_bad_rows_are_named(session, change, row, column):
    good = {"obs": OBS, "reward": REWARD, "next_obs": NEXT_OBS, "terminated": TERMINATED}
    with pytest.raises(InvalidData) as caught:
        session.send(**good | change)
    assert (caught.value.code, caught.value.row, caught.value.column) == (
        "invalid_data",
        row,
        column,
    )
    assert session.info().transitions == 0


def test_overflow_is_its_own_error(session):
    with pytest.raises(Diverged) as caught:
        session.send(OBS * 1e200, REWARD, NEXT_OBS)
    assert (caught.value.status, caught.value.accepted, len(caught.value.unsent)) == (422, 0, 40)


@pytest.mark.parametrize("pack", [bytes, bytearray, memoryview, gzip.compress])
def test_a_ready_made_body(session, pack):
    body = pack(pd.DataFrame(SPREAD).to_csv(index=False).encode())
    receipts = [session.send_body(body, "text/csv", key="file") for _ in range(2)]
    assert [receipt.duplicate for receipt in receipts] == [False, True]
    assert_learnt(session, *ROWS)
    with pytest.raises(InvalidRequest, match="bytes"):
        session.send_body("obs,reward", "text/csv")


def test_ndjson_reports_the_rows_it_applied(session):
    records = pd.DataFrame(NESTED).to_dict("records")
    assert session.send_ndjson(iter(records[:10])).accepted == 10
    with pytest.raises(InvalidData) as caught:
        session.send_ndjson([*map(json.dumps, records[10:]), {"s": OBS[0], "r": "x", "sp": OBS[0]}])
    assert (caught.value.accepted, caught.value.row) == (30, 30)
    assert_learnt(session, *ROWS)
