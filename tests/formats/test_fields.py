"""Records and named vectors, as objects and as columns, in every format."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tdserve.arrays import Columns, count_rows
from tdserve.errors import InvalidData, InvalidRequest
from tdserve.formats import read_events, read_query, read_transitions
from tdserve.formats.arrow.writer import write_arrow, write_batch
from tdserve.formats.registry import ARROW, CSV, NDJSON
from tdserve.limits import Limits
from tests.features.support import parse
from tests.support.records import FIELDS, customers, spread

LIMITS = Limits()


def record(**fields):
    return parse({"kind": "record", "fields": fields}).shape


def vector(*names):
    return parse({"kind": "vector", "size": len(names), "names": list(names)}).shape


def by_column(rows):
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def from_polars(rows):
    frame = pl.from_arrow(pa.table(by_column(rows)))
    return frame.write_ipc_stream(None, compat_level=pl.CompatLevel.newest()).getvalue(), ARROW


WRITERS = {
    "rows": lambda rows: (json.dumps(rows).encode(), None),
    "columns": lambda rows: (json.dumps(by_column(rows)).encode(), None),
    "lines": lambda rows: ("\n".join(map(json.dumps, rows)).encode(), NDJSON),
    "csv": lambda rows: (pd.DataFrame(rows).to_csv(index=False).encode(), CSV),
    "arrow": lambda rows: (write_batch(pa.record_batch(by_column(rows))), ARROW),
    "polars": from_polars,
}
every_writer = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
as_rows = WRITERS["rows"]
SHAPE = record(**FIELDS)


def cells(records):
    numbers, (codes, names), shape = records
    return [
        dict(zip(shape.numbers + shape.categories, [*own, *(names[c] for c in coded)], strict=True))
        if min(coded, default=0) >= 0
        else None
        for own, coded in zip(numbers.tolist(), codes.tolist(), strict=True)
    ]


def check(columns, rows):
    for role in "obs", "next_obs":
        expected = [row.get(role) for row in rows]
        expected = [c and c | {"vip": str(c["vip"]).lower()} for c in expected]
        assert cells(getattr(columns, role)) == expected
    assert columns.reward.tolist() == [row["reward"] for row in rows]


@every_writer
@pytest.mark.parametrize("count", [1, 40, 3000])
@pytest.mark.parametrize("form", [None, "next_{}", "{}_next", "Next {}"])
def test_every_way_to_send_records_reads_the_same(write, count, form):
    rows = customers(count)
    sent = [spread(row, form) if form else row for row in rows]
    columns = read_transitions(*write(sent), SHAPE, LIMITS)
    check(columns, rows)
    assert columns.notes == ()


def test_records_survive_what_push_does_with_them():
    rows = customers(50)
    parts = [read_transitions(*as_rows(part), SHAPE, LIMITS) for part in (rows[:7], [], rows[7:])]
    joined = pickle.loads(pickle.dumps(Columns.join(parts))).take(np.arange(50)[::-1])
    check(read_transitions(write_arrow(joined), ARROW, SHAPE, LIMITS), rows[::-1])


@pytest.mark.parametrize("change", [lambda row: row, spread])
def test_a_single_transition(change):
    rows = customers(1)
    check(read_transitions(*as_rows(change(rows[0])), SHAPE, LIMITS), rows)


@every_writer
@pytest.mark.parametrize("change", [lambda row: row, spread])
def test_rows_that_all_end_need_no_next_fields(write, change):
    rows = [change(row) for row in customers(60) if row["terminated"]]
    assert read_transitions(*write(rows), SHAPE, LIMITS).terminated.all()


@every_writer
def test_a_named_vector_goes_by_name_or_by_position(write):
    ends = {"reward": 1}
    for row in (
        {"a": 2, "b": 1, "b_next": 3, "next_a": 4},
        {"obs": {"a": 2, "b": 1}, "next_obs": {"a": 4, "b": 3}},
        {"obs": [1, 2], "next_obs": [3, 4], "a": 0, "b": 0},
        {"obs_1": 2, "obs_0": 1, "next_obs_0": 3, "next_obs_1": 4},
    ):
        columns = read_transitions(*write([row | ends]), vector("b", "a"), LIMITS)
        assert (columns.obs.tolist(), columns.next_obs.tolist()) == ([[1, 2]], [[3, 4]])


@pytest.mark.parametrize(
    ("names", "row"),
    [
        (["obs_1", "obs_0"], {"obs_0": 2, "obs_1": 1, "next_obs_0": 4, "next_obs_1": 3}),
        (["s_0", "s_1"], {"s_0": 1, "s_1": 2, "sp_0": 3, "sp_1": 4}),
        (["state", "x"], {"state": [1, 2], "next_state": [3, 4]}),
        (["state", "x"], {"x": 2, "state": 1, "next_state": 3, "next_x": 4}),
        (["r", "g"], {"g": 2, "r": 1, "next_r": 3, "next_g": 4}),
        (["x", "X"], {"X": 2, "x": 1, "next_X": 4, "next_x": 3}),
        (["x", "next_x"], {"x": 1, "next_x": 2, "x_next": 3, "next_next_x": 4}),
        (["reward", "x"], {"obs_0": 1, "obs_1": 2, "x": 9, "next_obs": [3, 4]}),
    ],
)
def test_names_that_look_like_roles_or_like_each_other(names, row):
    columns = read_transitions(*as_rows([row | {"reward": 7}]), vector(*names), LIMITS)
    assert (columns.obs.tolist(), columns.next_obs.tolist()) == ([[1, 2]], [[3, 4]])
    assert columns.reward.tolist() == [7]


@every_writer
@pytest.mark.parametrize("field", ["reward", "time", "discount", "episode", "done"])
def test_a_field_with_a_role_s_name_needs_objects(write, field):
    shape = record(**{field: "number", "state": "category"})
    obs, rest = {field: 0.5, "state": "Ohio"}, {"reward": 1, "episode": 1}
    for column in "obs", "state":
        events = read_events(*write([{column: obs} | rest]), shape, LIMITS)
        assert cells(events.obs) == [obs]
        assert (events.reward.tolist(), events.discount, events.time) == ([1], None, None)
    with pytest.raises(InvalidData, match="could be the field of that name"):
        read_events(*write([rest | obs]), shape, LIMITS)


def test_a_column_that_is_no_field_is_not_taken_for_one():
    row = {"plan": "a", "state": "Ohio", "next_state": "Utah", "reward": 1}
    with pytest.raises(InvalidData, match="no column 'next_plan'"):
        read_transitions(*as_rows([row]), record(plan="category"), LIMITS)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"obs": {"plan": "a"}}, "lacks 'seats'"),
        ({"obs": {"plan": None, "seats": 1}}, "field 'plan'.*a category.*null"),
        ({"obs": {"plan": 0.5, "seats": 1}}, "field 'plan'.*a category.*0.5"),
        ({"obs": {"plan": "a", "seats": "few"}}, "field 'seats'.*a number"),
        ({"obs": ["a", 1]}, "an object with a key for each field"),
        ({"obs_0": "a", "obs_1": 1}, "no column 'plan', 'seats'"),
        ({"plan": "a", "seat": 1}, "no column 'seats'"),
        ({"plan": "a", "seats": 1, "next_plan": "a", "plan_next": "b"}, "stand for one field"),
    ],
)
def test_a_fault_is_named_with_its_row(change, complaint):
    ends = {"reward": 1, "terminated": True}
    rows = [{"obs": {"plan": "a", "seats": 1}} | ends, change | ends]
    with pytest.raises(InvalidData) as caught:
        read_transitions(*as_rows(rows), record(plan="category", seats="number"), LIMITS)
    assert caught.value.row == 1
    assert re.search(complaint, caught.value.detail)


def test_a_key_that_is_no_field_is_noted():
    row = {"obs": {"plan": "a", "id": 4}, "reward": 1, "done": 1, "truncated": 0}
    notes = read_transitions(*as_rows([row]), record(plan="category"), LIMITS).notes
    assert "Ignored fields: 'id'." in notes


def test_a_category_has_one_spelling():
    body = json.dumps({"code": [7, 7.0, "7", "7.0", "07", True, "TRUE", 1]}).encode()
    found = cells(read_query(body, None, record(code="category"), LIMITS).obs)
    assert [cell["code"] for cell in found] == ["7", "7", "7", "7", "07", "true", "true", "1"]


def test_a_header_of_fields_outranks_cells_that_spell_roles():
    body, shape = b"size;weight\nM;1,5\nS;2\n", record(size="category", weight="number")
    query = read_query(body, CSV, shape, LIMITS, weighted=True)
    assert cells(query.obs) == [{"size": "M", "weight": 1.5}, {"size": "S", "weight": 2}]
    assert query.weights is None


@pytest.mark.parametrize(
    ("query", "confidence"),
    [
        ({"weight": 1, "confidence": 0.5}, None),
        ({"weight": [1], "confidence": [0.5], "weights": [3]}, None),
        ({"obs": {"weight": 1, "confidence": 0.5}, "confidence": 0.9}, 0.9),
        ({"obs": [{"weight": 1, "confidence": 0.5}], "weights": [3]}, None),
    ],
)
def test_fields_with_the_names_of_a_query_s_own(query, confidence):
    found = read_query(*as_rows(query), vector("confidence", "weight"), LIMITS, weighted=True)
    assert (found.obs.tolist(), found.confidence) == ([[0.5, 1]], confidence)
    assert (found.weights is None) == ("weights" not in query)


def test_queries_that_are_empty_or_have_too_much():
    assert count_rows(read_query(b'{"obs": []}', None, SHAPE, LIMITS).obs) == 0
    with pytest.raises(InvalidRequest, match="Unknown fields: 'c'"):
        read_query(b'{"a": 1, "b": 2, "c": 3}', None, vector("a", "b"), LIMITS)
