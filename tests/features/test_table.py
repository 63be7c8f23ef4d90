import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdserve.arrays import Labels
from tdserve.errors import InvalidSnapshot, TableFull
from tdserve.state import pack_texts
from tests.features.support import active, batch, build


def column(labels):
    return Labels(np.arange(len(labels)), list(labels))


def transitions(obs, next_obs, terminated=None):
    return batch(column(obs), column(next_obs), terminated or [False] * len(obs))


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7), st.booleans()), max_size=12))
def test_states_are_numbered_in_stream_order(rows):
    names = ["7", "007", "", "é", "7", "a\0", "a", "é"]  # A reader may list a name twice.
    order = []
    for here, there, ends in rows:
        order += [names[here]] if ends else [names[here], names[there]]
    order = list(dict.fromkeys(order))

    table, (heres, theres, ends) = build("table"), np.array(rows, np.int64).reshape(-1, 3).T
    obs, next_obs = table.expand(batch(Labels(heres, names), Labels(theres, names), ends))

    assert table.labels == order
    assert active(obs) == [[order.index(names[code])] for code, _, _ in rows]
    assert active(next_obs) == [[] if end else [order.index(names[code])] for _, code, end in rows]


def test_a_terminated_row_needs_no_next_label():
    table = build("table")
    _, next_obs = table.expand(batch(column("a"), Labels(np.array([-1]), []), [True]))
    assert (table.labels, active(next_obs)) == (["a"], [[]])


def test_an_unseen_label_has_no_features():
    table = build("table")
    table.expand(transitions("a", "b"))
    assert active(table.lookup(column("bxa"))) == [[1], [], [0]]


@pytest.mark.parametrize(
    ("obs", "next_obs", "row", "name"), [("acd", "cae", 2, "obs"), ("cce", "cdd", 1, "next_obs")]
)
def test_a_full_table_names_the_first_misfit_and_stays_as_it_was(obs, next_obs, row, name):
    table = build({"kind": "table", "max_states": 3})
    table.expand(transitions("a", "b"))

    with pytest.raises(TableFull, match="state 'd': max_states is 3, and this batch needs 5") as e:
        table.expand(transitions(obs, next_obs))

    assert (e.value.row, e.value.column) == (row, name)
    table.expand(transitions("z", ["END"], [True]))
    assert table.labels == ["a", "b", "z"]


def test_memory_follows_the_states_seen():
    small, vast = build("table"), build({"kind": "table", "max_states": 10**15})
    for table in (small, vast):
        table.expand(transitions("ab", "bc"))
    assert 0 < small.nbytes == vast.nbytes < 1000


@pytest.mark.parametrize(("labels", "complaint"), [("aa", "twice"), ("abc", "more labels")])
def test_inconsistent_saved_labels_are_refused(labels, complaint):
    with pytest.raises(InvalidSnapshot, match=complaint):
        build({"kind": "table", "max_states": 2}).load(pack_texts("labels", labels))
