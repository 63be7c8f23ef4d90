"""How `push` reads small logs, whose values at a discount of one half are plain to see."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pytest

from tdserve.errors import Problem
from tests.client.proxy import dead_url


def csv(text):
    return text.replace(" / ", "\n") + "\n"


TWO_STEPS = {"a": 1, "b": 2}
RIGHT = {
    "start flags": ("s,r,episode_starts / a,0,1 / b,2,0 / a,0,1 / b,2,0 / a,0,1", "", TWO_STEPS),
    "start flags, interleaved": (
        "env_id,s,r,is_first / 0,a,0,1 / 1,a,0,1 / 0,b,2,0 / 0,a,0,1 / 1,b,2,0 / 1,b,9,1",
        "",
        TWO_STEPS,
    ),
    "last flags": ("s,r,is_last / a,0,0 / b,2,1 / a,0,0 / b,2,1 / b,9,0", "", TWO_STEPS),
    "flags by option": ("s,r,go / a,0,1 / b,2,0 / a,0,1", "--first go", TWO_STEPS),
    "a date is no start flag": (
        "episode,episode_start,s,r / 1,2024-01-01,a,0 / 1,2024-01-01,b,2",
        "",
        TWO_STEPS,
    ),
    "a last flag beside a terminal one": (
        "s,r,is_last,is_terminal / a,0,0,0 / b,9,1,0 / b,2,1,1",
        "",
        TWO_STEPS,
    ),
    "nested": (
        "observation,done,next.observation,next.reward,next.done,next.terminated / "
        "a,0,b,0,1,0 / b,0,a,2,1,1",
        "",
        TWO_STEPS,
    ),
    "done beside terminated": ("s,r,sp,done,terminated / a,0,b,1,0 / b,2,a,1,1", "", TWO_STEPS),
    "done beside terminated, paired": (
        "s,r,done,terminated / a,0,0,0 / b,9,1,0 / b,2,1,1",
        "",
        TWO_STEPS,
    ),
    "SCOPE-RL": (
        "state,reward,done,terminal,pscore / a,0,0,0,1 / b,9,1,1,1 / b,2,1,0,1",
        "",
        TWO_STEPS,
    ),
    "Gym's time limit": ("s,r,sp,done,TimeLimit.truncated / a,0,b,1,1 / b,2,a,1,0", "", TWO_STEPS),
    "an environment is not ended by the file": ("env_id,s,r / 0,a,1 / 0,a,1", "", {"a": 2}),
    "a closing observation": (
        "episode,s,r / 1,a,0 / 1,b,2 / 1,end, / 2,b,2 / 2,a,NA",
        "",
        TWO_STEPS,
    ),
    "one after an end, with no ids": (
        "s,r,done / a,0,0 / b,2,1 / end,, / b,2,1 / end,,",
        "",
        TWO_STEPS,
    ),
    "one after a time limit": ("s,r,done,timeout / a,0,0,1 / b,,, / b,2,1,0", "", TWO_STEPS),
    "one with the flag": ("s,r,done / a,0,0 / b,2,0 / end,,1 / b,2,0 / end,,1", "", TWO_STEPS),
    "transitions that end with their ids": (
        "episode,s,r,sp / 1,a,0,b / 1,b,2,a / 2,b,2,a",
        "--episode-end terminated",
        TWO_STEPS,
    ),
    "transitions that end with a blank": (
        "s,r,sp / a,0,b / b,2,",
        "--episode-end terminated --skip-incomplete",
        TWO_STEPS,
    ),
    "a time limit that is mostly blank": (
        "s,r,sp,done,TimeLimit.truncated / a,0,b,0, / b,2,a,1,0",
        "",
        TWO_STEPS,
    ),
    "start flags that are mostly blank": (
        "s,r,episode_start / a,0,1 / b,2, / a,0,1",
        "",
        TWO_STEPS,
    ),
    "a blank second id": ("episode,eps_id,s,r / 1,,a,0 / 1,,b,2", "", TWO_STEPS),
    "a first visit": (
        "user,s,r,is_first / 1,a,0,1 / 1,b,2,1 / 2,a,0,0 / 2,b,2,0",
        "--episode user",
        TWO_STEPS,
    ),
    "a last flag that is never set": ("episode,s,r,last_step / 1,a,0,0 / 1,b,2,0", "", TWO_STEPS),
    "start flags within users": (
        "user,s,r,is_first / 1,b,2,1 / 1,a,0,1 / 1,b,2,0",
        "--episode user",
        TWO_STEPS,
    ),
    "seconds that start again": (
        "s,r,done,t / a,0,0,5 / b,2,1,9 / a,0,0,6 / b,2,1,10",
        "--time t",
        TWO_STEPS,
    ),
    "terminal states end a count": (
        "step,s,r / 0,a,0 / 1,b,2 / 2,z,0 / 0,b,2 / 1,z,0",
        "--terminal-states z",
        TWO_STEPS,
    ),
    "a true sp": ("pos,r,sp,done / a,0,b,0 / b,2,,1", "--obs pos", TWO_STEPS),
    "a next state of another column": (
        "episode,page,r,state,next_state / 1,a,0,x,y / 1,b,2,y,z",
        "--obs page",
        TWO_STEPS,
    ),
    "steps in reverse": ("s,r,done,t / b,2,1,1 / a,0,0,0", "--time t", TWO_STEPS),
    "steps that start again": (
        "s,r,done,t / a,0,0,0 / b,2,1,1 / a,0,0,0 / b,2,1,1",
        "--time t",
        TWO_STEPS,
    ),
    "dates, day first": (
        "id,on,s,r / 1,02/02/2024,b,8 / 1,31/01/2024,a,0",
        "--episode id --time on --period 1d",
        {"a": 2, "b": 8},
    ),
    "dates, as told": (
        "id,on,s,r / 1,01/02/2024,a,0 / 1,01/04/2024,b,8",
        "--episode id --time on --period 1d --date-order mdy",
        {"a": 2, "b": 8},
    ),
    "a timeout ends the silent, and leaves the rest": (
        "id,time,s,r / 1,0,a,0 / 1,1,b,2 / 1,50,b,2 / 2,100,a,9",
        "--episode id --episode-timeout 10",
        TWO_STEPS,
    ),
    "milliseconds": (
        "episode,time,s,r / 1,1700000000000,a,0 / 1,1700172800000,b,8",
        "--period 1d",
        {"a": 2, "b": 8},
    ),
    "a second id that is each row's own": ("episode,eps_id,s,r / 1,5,a,0 / 1,6,b,2", "", TWO_STEPS),
    "codes": ("episode,store,page,r / 1,007,x,4", "--obs store,page", {"007|x": 4}),
    "a constant": ("episode,s / 1,a / 1,b", "--reward -2", {"a": -3, "b": -2}),
    "a column called 1": ("episode,s,1 / 1,a,0 / 1,b,2", "--reward 1", TWO_STEPS),
    "joined labels": (
        "x,y,r,next_x,next_y,done / a|b,c,0,a,b|c,0 / a,b|c,2,,,1",
        "--obs x,y",
        {"a\\|b|c": 1, "a|b\\|c": 2},
    ),
    "joined numbers": ("episode,x,y,r / 1,1,2,4", "--obs x,y --features table", {"1|2": 4}),
    "gaps": (
        "episode,s,r / 1,a,0 / NA,a,9 / 1,NA,9 / 1,b,2 / ,b,9 / 2,a,NaN",
        "--skip-incomplete",
        TWO_STEPS,
    ),
    "no gap after an end": (
        "s,r,sp,done / a,0,b,0 / b,2,,1 / a,9,,0",
        "--skip-incomplete",
        TWO_STEPS,
    ),
    "a mask": ("s,r,sp,go / a,0,b,true / b,2,a,false", "--discount-mask go", TWO_STEPS),
    "a mask on a row's discount": (
        "s,r,sp,go,g / a,0,b,0.5,1 / b,2,a,0,1",
        "--discount-mask go --row-discount g",
        TWO_STEPS,
    ),
    "a query": (
        "who,s,r / 1,a, / 2,a,9 / 1,b,2",
        "--sql 'SELECT who AS episode, s, coalesce(r, 0) AS r FROM log WHERE who = 1'",
        TWO_STEPS,
    ),
    "settings by name": (
        "s,r,sp / a,0,b / b,2,z",
        "--set terminal_states=z --set anchored=True",
        TWO_STEPS,
    ),
}


@pytest.mark.parametrize("case", RIGHT)
def test_a_log_is_read_rightly_and_without_a_warning(command, values, case):
    text, options, expected = RIGHT[case]
    assert command(csv(text), f"--discount 0.5 {options}").err == ""
    assert values() == pytest.approx(expected)
    assert "already pushed" in command(csv(text), options).out


def repeated(header, rows, times=12):
    """`#` stands for the number of the repeat."""
    return " / ".join([header, *(rows.replace("#", str(n)) for n in range(times))])


DOUBTS = {
    "an id": ("customerId,s,r / 1,a,0 / 2,a,0 / 1,b,1", "", "--episode customerId"),
    "an id of an unknown kind": ("Kunde_ID,s,r / x,a,0 / x,b,0 / y,a,1", "", "--episode Kunde_ID"),
    "a game of drives": (
        "game,drive,s,r / 7,1,a,0 / 7,2,b,0 / 9,1,b,1",
        "--episode drive",
        "--episode game,drive",
    ),
    "an agent": ("agent,episode,s,r / 0,1,a,0 / 1,1,a,0 / 0,1,b,1", "", "--episode agent,episode"),
    "no header": ("1,a,0 / 1,b,0 / 2,a,1", "--no-header --obs c2 --reward c3", "--episode c1"),
    "a step that starts again": ("cycle,s,r / 1,a,0 / 2,b,0 / 1,a,1", "", "--time cycle"),
    "newest first": ("created_at,s,r / 2024-01-02,b,0 / 2024-01-01,a,0", "", "--time created_at"),
    "an end flag": ("s,r,game_over / a,0,0 / b,1,1 / a,0,0", "", "--terminated game_over"),
    "an end flag on transitions": (
        "s,r,sp,died / a,0,b,0 / b,1,a,1 / a,0,b,0",
        "",
        "--terminated died",
    ),
    "a flag for censoring": (
        "episode,s,r,died / 1,a,1,0 / 1,b,1,1 / 2,a,1,0 / 2,b,1,0",
        "",
        "--terminated died",
    ),
    "a start flag": ("s,r,reset / a,0,1 / b,1,0 / a,0,1", "", "--first reset"),
    "done that says more": (
        "s,r,done,terminated,truncated / a,0,0,0,0 / b,1,1,0,0 / a,0,0,0,0",
        "",
        "'done' was ignored",
    ),
    "terminal beside done": ("s,r,done,terminal / a,0,0,0 / b,1,1,1", "", "--truncated terminal"),
    "a flag on the row after the end": (
        repeated("episode,s,r,done", "#,a,0,1 / #,b,1,0"),
        "",
        "--first done",
    ),
    "a flag that stays set": (
        repeated("user,s,r,done", "#,a,0,0 / #,b,1,1 / #,b,0,1"),
        "--episode user",
        "go on after it",
    ),
    "a reward on RLDS's last step": (
        "s,r,is_first,is_last,is_terminal / a,0,1,0,0 / b,7,0,1,1",
        "",
        "padding",
    ),
    "a state that stands still": (
        repeated("episode,state,r", "#,s#,0 / #,s#,1 / #,s#,1"),
        "",
        "never changes",
    ),
    "an episode to a row": (repeated("episode,s,r", "#,a,1"), "", "its own 'episode'"),
    "episodes that never end": ("episode,s,r,sp / 1,a,0,b / 2,a,0,b", "", "--episode-end"),
    "an unrelated sp": ("state,r,sp / 1,0,0 / 2,7,0 / 3,1,0", "", "--next-obs ''"),
    "an sp that is seldom seen": (
        "cell,r,sp / 1,0,2 / 3,1,4 / 2,1,6",
        "--obs cell",
        "was taken for",
    ),
    "done beside a named end": (
        "s,r,done,terminated / a,0,0,0 / b,8,1,0 / a,0,0,0",
        "--terminated terminated",
        "--truncated done",
    ),
    "a mask": ("s,r,sp,not_done / a,0,b,1 / b,8,a,0", "", "--discount-mask not_done"),
    "ties, newest first": ("s,r,day / c,8,7 / b,0,6 / a,0,6", "--time day", "rowid DESC"),
    "skipped last rows": ("s,r,sp / a,0,b / b,2,", "--skip-incomplete", "--episode-end"),
    "two rewards": ("s,reward,next.reward / a,0,1 / b,1,0", "", "'next.reward'"),
    "NA as a label": ("s,r / a,0 / NA,1", "", "--skip-incomplete"),
    "an end that is skipped": ("s,r,done / a,0,0 / b,,1 / a,0,0", "--skip-incomplete", "bounds"),
    "a time within the day": (
        "date,time,s,r / 2024-01-01,12:00,b,1 / 2024-01-01,10:00,a,0",
        "--time date",
        "rows that tie",
    ),
    "days as numbers": ("day,s,r / 3,a,0 / 9,b,1", "--time day --period 1d", "plain number"),
    "a period with no unit": ("time,s,r / 2024-01-01,a,0 / 2024-01-02,b,1", "--period 1", "1d"),
    "runs that sorting mixes": ("t,s,r / 0,a,0 / 1,b,1 / 0,a,0 / 1,b,1", "--time t", "--episode"),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_a_doubt_names_what_settles_it(command, case):
    text, options, remedy = DOUBTS[case]
    lines = command(csv(text), f"--discount 0.5 --dry-run {options}").err.splitlines()
    assert all(line.startswith("Warning: ") for line in lines)
    assert any(remedy in line for line in lines), lines


QUIET = {
    "a row's id": ("order_id,s,r / 1,a,0 / 2,b,0 / 3,a,1", ""),
    "a state's id": ("room_id,s,r / 1,a,0 / 2,b,0 / 1,a,1", ""),
    "an id that the episodes share": ("user,episode,s,r / 1,1,a,0 / 1,1,b,0 / 1,2,a,1", ""),
    "visits of a user": (
        "user,session,s,r / 1,1,a,0 / 1,1,b,0 / 1,2,a,1 / 2,3,a,0",
        "--episode user",
    ),
    "one stream, as told": ("user,s,r / 1,a,0 / 2,a,0 / 1,b,1", "--episode ''"),
    "steps that start again at ends": ("step,s,r,done / 0,a,0,0 / 1,b,1,1 / 0,a,0,0", ""),
    "a length of time": ("response_time,s,r / 9,a,0 / 3,b,0 / 5,a,1", ""),
    "a second date": (
        "date,ship_date,s,r / 2024-01-01,2024-01-09,a,0 / 2024-01-02,2024-01-05,b,0",
        "",
    ),
    "a flag of whole episodes": ("episode,s,r,churned / 1,a,0,1 / 1,b,0,1 / 2,a,0,0", ""),
    "a flag that agrees": ("episode,s,r,final / 1,a,0,0 / 1,b,0,1 / 2,a,0,1", ""),
    "the session's own discount": ("s,r,sp,discount / a,0,b,0.5 / b,0,a,0.5 / b,1,a,0", ""),
    "ids that start again": (
        repeated("user,s,r,done", "#,a,0,0 / #,b,1,1 / #,a,0,0 / #,b,1,1"),
        "--episode user",
    ),
    "features that add up to one": ("obs_0,obs_1,r,done / 1,0,5,1 / 0,1,7,1 / 0.5,0.5,6,1", ""),
}


@pytest.mark.parametrize("case", QUIET)
def test_no_wolf_is_cried(command, case):
    text, options = QUIET[case]
    assert command(csv(text), f"--discount 0.5 --dry-run {options}").err == ""


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("episode,s,r / 1,a, / 1,b,1", "", "line 2, column 'r'.*--skip-incomplete"),
        ("episode,s,r / 1,a,0 / 1,b,1 / 2,a,0 / 2,b,", "", "line 5, column 'r'"),
        ("s,r,done / a,0,0 / b,,1", "", "line 3, column 'r'"),
        ("s,r,done / a,0,1 / a,,0 / b,1,1", "", "line 3, column 'r'"),
        ("episode,s,r / 1,a,1 / ,b,1", "", "line 3, column 'episode'.*--skip-incomplete"),
        ("episode,s,r / ,a,1 / 1,b,x", "--skip-incomplete", "line 3, column 'r'"),
        ("episode,s,r / ,a,1", "--skip-incomplete", "Every row has a blank"),
        ("s,r,discount / a,0,20 / b,0,0", "", "--row-discount ''"),
        ("s,r,go / a,0,2 / b,0,0", "--discount-mask go", "line 2, column 'go'.*mask from 0 to 1"),
        ("s,r,on / a,0,01/02/2024 / b,1,01/03/2024", "--time on", "'on'.*--date-order"),
        ("s,r,on / a,0,2024-01-01 / b,1,soon", "--time on", "line 3, column 'on'"),
        ("age,rate,r / 30,20.5%,0 / 40,21%,0", "--obs age,rate", "line 2, column 'rate'"),
        ("s,x / a,0 / b,0", "", "--reward 1"),
        ("s,r / a,0 / b,0", "--period 1d", "--time"),
        ("s,r,time / a,0,1 / b,0,2", "--period soon", "--period: .* no length of time"),
        ("s,r,sp,time / a,0,b,1", "--period 1", "--next-obs ''"),
        ("s,r / a,0 / b,0", "--set half_life", "NAME=VALUE"),
        ("s,r / a,0 / b,0", "--set discount=0.9", "given twice"),
        ("s,r / a,0 / b,0", "--set pace=1 --dry-run", "not a setting"),
        ("s,r,is_first,time / a,0,1,1", "--append --episode-timeout 5", "--first ''"),
        ("s,r / a,0 / b,0", "--set name=x", "no setting"),
        ("s,r,sp / a,0,b / b,2,", "", "--episode-end terminated"),
        ("x,y,r / 1,2,0 / 3,oops,0 / 5,6,0", "--obs x,y", "line 3, column 'y'"),
    ],
)
def test_a_refusal_names_its_cause(command, client, name, text, options, message):
    with pytest.raises(Problem, match=message):
        command(csv(text), f"--discount 0.5 {options}")
    assert client.sessions(search=name) == []


def test_a_flag_that_first_comes_late_is_not_silently_ignored(command):
    row = '{"s": "a", "r": 0, "done": true%s}\n'
    text = row % "" * 9000 + row % ', "TimeLimit.truncated": true'
    assert "the first rows lack it" in command(text, "--discount 0.5 --dry-run", called="log").err


def test_gaps_in_numbers_and_lists_are_skipped_and_dates_are_ids(command):
    options = "--discount 1 --skip-incomplete --dry-run"
    assert (
        "Skipped 1 row"
        in command(csv("x,y,r / 0.5,1,0 / None,2,0 / 1,2,8"), f"{options} --obs x,y").out
    )
    days = [date(2024, 1, day) for day in (1, 1, 1, 2)]
    frame = pd.DataFrame({"obs": [[1, 0], [0, np.nan], [0, 1], [1, 1]], "r": 1, "day": days})
    said = command(frame.to_parquet(), f"{options} --episode day", called="log")
    assert "Skipped 1 row" in said.out
    assert said.out.count("(terminated)") == 2


def test_numbers_in_quotes_are_not_silently_labels(command):
    said = command('[{"s": "0.5", "r": 1}, {"s": "2", "r": 1}]', "--discount 0.5", called="log")
    assert "numbers as text" in said.err


def test_a_dry_run_shows_the_transitions_and_needs_no_server(command, client, name):
    text = csv("episode,s,r / 1,a,3 / 1,b,2")
    with dead_url() as url:
        offline = command(text, "--discount 0.5 --dry-run", url=url).out
    assert offline == command(text, "--discount 0.5 --dry-run").out
    rows = [line.split() for line in offline.splitlines()]
    assert ["a", "b", "3", "0.5"] in rows
    assert ["b", "(terminated)", "2", "0"] in rows
    assert client.sessions(search=name) == []


def test_later_files_are_read_by_the_sessions_names(command, client, name):
    command(csv("speed,angle,r,done / 1,0,5,1"), "--discount 1 --algorithm lstd --obs speed,angle")
    command(csv("Angle,state,Speed,r,done / 1,TX,0,-2,1"))
    command(csv("angle,speed,r,done / 1,1,3,1"), "--obs angle,speed")
    estimate = client.session(name).estimate()
    assert estimate.labels == ["speed", "angle"]
    assert estimate.theta == pytest.approx([5, -2])
    assert "in that order" in command(csv("u,v,r,done / 1,0,5,1"), "--obs u,v").err


@pytest.mark.parametrize("nested", [False, True])
def test_a_record_is_inferred_with_room_for_its_categories(command, client, name, nested):
    records = [{"town": f"t{n // 2}", "size": n % 2, "new": n % 3 == 0} for n in range(2400)]
    rewards = [n // 2 + 10 * (n % 2) for n in range(2400)]
    rows = [{"obs": record} if nested else record for record in records]
    text = "".join(
        json.dumps(row | {"r": r, "done": True}) + "\n"
        for row, r in zip(rows, rewards, strict=True)
    )
    said = command(text, "--discount 1" + " --obs town,size,new" * (not nested), called="log.jsonl")
    assert "Inferred a record" in said.out
    assert client.session(name).predict(records[-2:]).values == pytest.approx(rewards[-2:])


def test_an_id_among_a_records_fields_gets_a_warning(command):
    text = "name,age,r,done\n" + "".join(f"n{n},{n % 7},1,1\n" for n in range(5000))
    said = command(text, "--discount 1 --obs name,age --dry-run")
    assert "too many categories" in said.err
    assert "[name=n8, age=1]" in said.out


def test_padded_numbers_alone_still_make_a_vector(command):
    said = command(csv("x,y,r / 01,5,0 / 02,6,0"), "--discount 0.5 --obs x,y --dry-run")
    assert "Inferred a vector of 2" in said.out


def test_fields_that_are_given_overrule_those_inferred(command, client, name):
    text = csv("down,yards,r,done / 1,0,1,1 / 2,0,5,1 / 3,0,2,1 / 1,2,3,1")
    fields = """--features '{"kind": "record", "fields": {"down": "category"}}'"""
    command(text, f"--discount 1 --obs down,yards {fields}")
    assert client.session(name).predict([{"down": 2, "yards": 1}]).values == pytest.approx([6])
    assert "already pushed" in command(text, f"--obs down,yards {fields}").out
