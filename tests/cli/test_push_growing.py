"""Logs that grow: each row counts once, wherever the file stood at each push."""

import json
from itertools import pairwise

import pandas as pd
import pytest

from tdserve.errors import Problem
from tdserve.pushing import spool
from tdserve_client import Session, TDServeError, Unavailable
from tests.support.events import PlainPairing, random_events

EVENTS = random_events("table", 600, timed=True)
FRAME = pd.DataFrame(EVENTS)
FORMATS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "json": lambda frame: frame.to_json(orient="records"),
    "parquet": lambda frame: frame.to_parquet(),
}
NEW = "--discount 0.5 --algorithm lstd --row-discount discount"


@pytest.fixture
def is_right(client, name, values):
    """Checks the session against the transitions of the plain pairing."""

    def check(plain):
        twin = client.create(f"{name}-twin", discount=0.5, features="table", algorithm="lstd")
        twin.send_body(json.dumps(plain.transitions).encode(), "application/json")
        assert client.session(name).info().transitions == len(plain.transitions)
        assert values() == pytest.approx({row.state: row.value for row in twin.values().states})

    return check


@pytest.mark.parametrize("kind", FORMATS)
def test_only_new_rows_are_sent_and_episodes_stay_open(command, client, name, is_right, kind):
    for start, stop in pairwise([0, 1, 7, 300, 300, 600]):
        said = command(FORMATS[kind](FRAME[:stop]), f"{NEW} --append --time ''", called="log")
        assert (f"Appended {stop - start} row" if stop > start else "already pushed") in said.out
        assert said.err == ""
    is_right(plain := PlainPairing(0.5).add(EVENTS))
    assert client.session(name).diagnostics().open_episodes == len(plain.waiting) > 0


def test_times_and_timeouts_carry_across_pushes(command, is_right):
    for stop in (250, 600):
        ordered = FRAME.sort_values("time", kind="stable")[:stop]
        command(ordered.to_csv(), f"{NEW} --append --period 4 --episode-timeout 9")
    is_right(
        PlainPairing(0.5, period=4, episode_timeout=9).add(sorted(EVENTS, key=lambda e: e["time"]))
    )


def test_a_whole_push_can_be_appended_to(command, is_right):
    command(FRAME[:200].to_csv(), NEW)
    assert command(FRAME.to_csv(), f"{NEW} --append").err == ""
    assert "already pushed" in command(FRAME.to_csv(), NEW).out
    is_right(PlainPairing(0.5).add(EVENTS))


def test_episodes_that_a_whole_push_ended_get_a_warning(command):
    command(text := "episode,s,r\n1,a,1\n2,a,1\n", "--discount 0.5")
    assert "continue 1 episode" in command(text + "1,b,2\n", "--append").err


@pytest.mark.parametrize("first", ["", "--append"])
def test_a_grown_file_gets_a_warning_before_it_counts_twice(command, client, name, first):
    command(text := "s,r,sp\na,1,b\nb,2,a\n", f"--discount 0.5 {first}")
    said = command(text + "a,3,b\n", "--dry-run", called="later.csv")
    assert "the 2 rows of 'log.csv'" in said.err
    assert "--append" in said.err
    assert command("s,r,sp\na,1,b\nb,5,a\na,3,b\n").err == ""


def test_start_flags_end_the_episode_of_an_earlier_push(command, values):
    rows = ["s,r,is_first\n", "a,0,1\n", "b,2,0\n", "a,0,1\n", "b,2,0\n", "a,0,1\n"]
    for stop in range(2, 7):
        command("".join(rows[:stop]), "--discount 0.5 --append")
    assert values() == pytest.approx({"a": 1, "b": 2})


def test_two_streams_do_not_run_into_each_other(command, client, name):
    command("s,r\na,1\na,1\n", "--discount 0.5 --append", called="one.csv")
    command("s,r\nb,1\nb,1\n", "--append", called="two.csv")
    assert client.session(name).info().transitions == 2


def test_runs_with_one_file_name_are_two_logs(command, client, name, tmp_path):
    for run, text in (("one", "s,r\na,1\nb,1\n"), ("two", "s,r\na,1\nc,1\n")) * 2:
        (tmp_path / run).mkdir(exist_ok=True)
        command(text, "--discount 0.5 --append", called=f"{run}/log.csv")
    assert client.session(name).info().transitions == 2


def test_an_earlier_copy_gets_a_warning(command):
    command((text := "s,r,sp\na,1,b\n") + "b,1,a\n", "--discount 0.5 --append")
    assert "earlier copy" in command(text, "--dry-run").err


def test_a_whole_file_needs_no_last_line_end(command):
    command(text := "s,r,sp\na,1,b\nb,1,a", "--discount 0.5")
    assert "already pushed" in command(text, "--append").out
    assert "Appended 1 row" in command(text + "\na,2,b\n", "--append").out


def test_a_row_that_the_server_refuses_can_be_mended(command, client, name):
    command(text := "s,r,done\na,1,1\n", "--discount 0.5 --append")
    with pytest.raises(TDServeError, match="overflow"):
        command(text + "a,1e200,1\n", "--append")
    assert "Appended 1 row" in command(text + "a,2,1\n", "--append").out


def test_a_closing_row_may_come_in_the_next_push(command, values):
    text = "episode,s,r,done\n1,b,1,0\n1,c,,1\n2,c,10,0\n2,d,,1\n3,b,1,0\n"
    for grown in (text, text + "3,c,,1\n"):
        assert command(grown, "--discount 0.5 --append").err == ""
    assert values() == pytest.approx({"b": 1, "c": 10})


def test_ends_that_come_too_late_get_a_warning(command, client, name):
    command(text := "episode,s,r,done\n1,b,1,0\n2,b,1,0\n", "--discount 0.5 --append")
    assert "terminate 2 episodes" in command(text + "1,c,,1\n2,c,,1\n", "--append").err
    client.session(name).delete()
    command(
        text := "episode,s,r,time\nu,a,0,100\nv,x,0,200\n",
        "--discount 0.5 --append --episode-timeout 30",
    )
    assert "1 episode that had timed out" in command(text + "u,b,8,110\n", "--append").err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_half_written_line_waits(command, values, encoding):
    assert (
        "no line end"
        in command("s,done,r\na,1,4\nb,1,1".encode(encoding), "--discount 1 --append").err
    )
    command("s,done,r\na,1,4\nb,1,15\n".encode(encoding), "--append")
    assert values() == pytest.approx({"a": 4, "b": 15})


def test_a_log_that_was_rewritten_is_refused(command, client, name):
    command("s,r,sp\na,1,b\nb,2,a\n", "--discount 0.5 --append")
    for text in ("s,r,sp\na,1,b\nb,3,a\na,1,b\n", "s,r,sp\na,1,b\n"):
        with pytest.raises(Problem, match="have changed"):
            command(text, "--append")
    assert "Appended 1 row" in command("s,r,sp\na,1,b\n", "--append --again").out
    assert "takes every row for new" in command("s,r,sp\nc,1,b\n", "--append").err
    assert client.session(name).info().transitions == 4


def test_a_late_row_is_refused(command):
    command(text := "episode,time,s,r\n1,5,a,1\n", "--discount 0.5 --append --time time")
    with pytest.raises(Problem, match="line 4, column 'time': This new row is earlier"):
        command(text + "2,3,a,1\n1,4,b,1\n", "--append --time time")


@pytest.mark.parametrize("lost", ["request", "reply"])
def test_an_interrupted_append_resumes_though_the_log_has_grown(
    command, is_right, monkeypatch, lost
):
    monkeypatch.setattr(spool, "_BODY_BYTES", 2000)
    send, calls = Session.send_body, iter(range(99))

    def fail_once(session, *arguments, **options):
        if next(calls) != 2:
            return send(session, *arguments, **options)
        if lost == "reply":
            send(session, *arguments, **options)
        raise Unavailable("Gone.")

    monkeypatch.setattr(Session, "send_body", fail_once)
    with pytest.raises(TDServeError, match="same command to resume"):
        command(FRAME[:300].to_csv(), f"{NEW} --append")
    command(FRAME.to_parquet(), f"{NEW} --append")
    is_right(PlainPairing(0.5).add(EVENTS))


def test_of_two_appends_that_race_one_stands_back(command, client, name, monkeypatch):
    command(text := "s,r,sp\na,1,b\n", "--discount 0.5 --append")
    before = client.session(name).bookmarks()
    command(text + "b,1,a\n", "--append")
    monkeypatch.setattr(Session, "bookmarks", lambda session: before)
    with pytest.raises(TDServeError, match="Another push"):
        command(text + "b,1,a\na,2,b\n", "--append")
    assert client.session(name).info().transitions == 2


def test_a_restore_takes_the_bookmark_back_with_the_rows(command, client, name, is_right):
    command(FRAME[:100].to_csv(), f"{NEW} --append")
    snapshot = client.session(name).snapshot()
    command(FRAME[:400].to_csv(), f"{NEW} --append")
    client.session(name).restore(snapshot)
    assert "Appended 500 rows" in command(FRAME.to_csv(), f"{NEW} --append").out
    is_right(PlainPairing(0.5).add(EVENTS))


def test_a_file_counts_once_after_its_keys_are_forgotten(command, start_server):
    url = start_server(env={"TDSERVE_MAX_IDEMPOTENCY_KEYS": 1}).url
    command("s,r,sp\na,1,b\n", "--discount 0.5", url=url)
    command("s,r,sp\nb,1,a\n", url=url)
    assert "already pushed" in command("s,r,sp\na,1,b\n", url=url).out


def test_a_file_that_left_only_its_keys_is_not_appended_again(command, client, name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Session, "set_bookmark", lambda *arguments, **options: None)
        command(text := "s,r\na,1\nb,2\n", "--discount 0.5")
    command("s,r\nx,1\nx,2\n", called="other.csv")
    assert "no record" in command(text + "c,3\n", "--append --dry-run").err
    assert "already pushed" in command(text, "--append").out
    command(text + "c,3\n", "--append")
    assert client.session(name).info().transitions == 3


def test_an_episode_that_timed_out_in_such_a_file_ends_once(command, client, name, monkeypatch):
    text = "episode,time,s,r\n1,0,a,1\n2,100,b,2\n2,101,b,2\n"
    with monkeypatch.context() as patch:
        patch.setattr(Session, "set_bookmark", lambda *arguments, **options: None)
        command(text, "--discount 0.5 --episode-timeout 9")
    assert "already pushed" in command(text, "--append").out
    command(text + "2,102,b,2\n", "--append")
    assert {row.state: row.visits for row in client.session(name).values().states} == {
        "a": 1,
        "b": 2,
    }
