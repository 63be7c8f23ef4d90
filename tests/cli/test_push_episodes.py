"""`push` with episode ids, and with the files that the first release pushed."""

import json

import numpy as np
import pandas as pd
import pytest

from tdserve.errors import Problem
from tdserve.formats.registry import ARROW
from tdserve.pushing.spool import as_first_released
from tdserve_client import Session, TDServeError
from tests.cli.released_pushes import PUSHES, SENT, as_csv, as_npz, content, digest
from tests.formats.support import ndjson
from tests.support.events import PlainPairing, random_events
from tests.support.requests import Remote


@pytest.fixture
def requests(monkeypatch):
    """The key and the body of each batch that is sent."""
    sent, send = [], Session.send_body

    def record(session, body, content_type, key):
        sent.append((key, body))
        return send(session, body, content_type, key=key)

    monkeypatch.setattr(Session, "send_body", record)
    return sent


@pytest.fixture
def stands_for(http, name):
    """Checks that the session is just what these transitions would have made it."""

    def check(transitions):
        session = Remote(http, name)
        twin = Remote(http, f"{name}-twin").create(**session.get().json()["config"])
        twin.send(transitions).raise_for_status()
        assert session.theta() == twin.theta()

    return check


@pytest.mark.parametrize("case", PUSHES)
def test_the_keys_and_bodies_are_the_first_releases_but_for_the_new_columns(push, requests, case):
    # The first release paired one stream's rows without regard to their `env_id`.
    push(content(case), **PUSHES[case][-1] | ({"episode": ""} if case == "one stream" else {}))
    released = [(key, as_first_released(body)) for key, body in requests]
    assert (len(released), digest(released)) == SENT[case]


@pytest.mark.parametrize(("batches", "said"), [(2, "Resumed after"), (None, "already pushed")])
def test_a_push_by_the_first_release_resumes_and_counts_once(
    push, requests, client, name, batches, said
):
    push(file := content("episodes"))
    whole, released = client.session(name).estimate(), requests[:batches]
    client.session(name).delete()
    session = client.create(name, discount=0.5, features="table")
    for key, body in released:
        session.send_body(as_first_released(body), ARROW, key=key)
    assert said in push(file)
    assert session.estimate().transitions == whole.transitions
    np.testing.assert_array_equal(session.estimate().theta, whole.theta)
    with pytest.raises(TDServeError, match="read in another way"):
        push(file, episode_end="truncated")


@pytest.mark.parametrize(("done", "is_same"), [(1, True), (0, False)])
def test_a_file_that_is_now_read_by_its_ids_still_counts_once(
    command, requests, client, name, done, is_same
):
    text = f"eps_id,s,r,done\n1,a,1,0\n1,b,2,{done}\n2,a,1,1\n"
    command(text, "--discount 0.5 --episode ''")
    ((key, body),) = requests
    client.session(name).delete()
    session = client.create(name, discount=0.5, features="table")
    session.send_body(as_first_released(body), ARROW, key=key)
    said = command(text)
    assert "already pushed" in said.out
    assert ("in another way" not in said.err) == is_same
    assert session.info().transitions == 3


@pytest.mark.parametrize("end", ["terminated", "truncated"])
def test_interleaved_episodes_in_a_long_file(push, stands_for, end):
    rows = random_events("table", 6000, episodes=400)
    printed = push(ndjson(rows), episode_end=end, trace_decay=0.7, terminal_states="é3, é1")
    for row in {row["episode"]: row for row in rows}.values():
        row[end] = row[end] or not row["truncated"]
    plain = PlainPairing(0.5, ("é1", "é3")).add(rows)
    stands_for(plain.transitions)
    cut_off = sum(r["truncated"] > r["terminated"] and r["obs"] not in ("é1", "é3") for r in rows)
    assert f"starts at {cut_off} rows" in printed


RUNS = "run,env_id,s,r\n1,1,a,1\n1,2,b,2\n2,1,c,3\n1,1,d,4\n1,2,e,5\n"


def test_several_columns_make_an_episode(push, learnt):
    push(RUNS, episode="run,env_id")
    learnt(list("cadbe"), [3, 1, 4, 2, 5], list(".d.e."), [True, False, True, False, True])
    assert "already pushed" in push(RUNS, episode="env_id,run")


@pytest.mark.parametrize("write", [as_csv, as_npz, lambda c: pd.DataFrame(c).to_parquet()])
def test_transitions_go_with_their_ids_and_truncations(push, stands_for, write):
    events = random_events("table", 2000)
    rows = PlainPairing().add([row | {"discount": None} for row in events]).transitions
    names = {"obs": "s", "reward": "r", "terminated": "terminal", "truncated": "timeout"}
    columns = {column: [row[role] for row in rows] for role, column in names.items()}
    columns |= {
        "sp": [r["next_obs"] or "end" for r in rows],
        "eps_id": [r["episode"] for r in rows],
    }
    push(write(columns), 0.9, trace_decay=0.9)
    stands_for(rows)


@pytest.mark.parametrize(
    "file",
    [
        json.dumps({"s": ["a"], "r": [1], "sp": ["b"], "episode": [0.5]}),
        as_npz({"s": ["a"], "r": [1], "sp": ["b"], "env_id": np.array([{}])}),
    ],
    ids=["json", "npz"],
)
def test_unreadable_ids_stop_only_a_push_with_traces(push, file):
    with pytest.raises(Problem, match="Nothing was sent"):
        push(file, trace_decay=0.5)
    assert "episode ids" in push(file)


def test_terminal_states_need_a_table_and_take_no_room_in_it(push, client, name):
    with pytest.raises(Problem, match="--terminal-states names labels"):
        push("s,r\n0.5,1\n1.5,1\n", terminal_states="1")
    features = '{"kind": "table", "max_states": 1}'
    push("s,r,sp\na,1,end\n", features=features, terminal_states="end")
    assert client.session(name).estimate().labels == ["a"]
    with pytest.raises(Problem, match="exists with terminal_states"):
        push("s,r,sp\na,1,end\n", terminal_states="stop")


def test_a_log_is_not_paired_without_its_times_for_a_session_that_needs_them(push, http, name):
    Remote(http, name).create(discount=0.5, features="table", period="1d")
    with pytest.raises(Problem, match=r"With period set.*--time"):
        push(RUNS)
