"""The end of a log shows who went on, and not yet who left."""

import numpy as np
import pytest

from tdserve.errors import InvalidData, InvalidRequest

OPTIONS = "--discount 1 --episode-timeout 25"


def visits(*, flagged=False, stop=100):
    """Half come back, 1 to 5 days later, so a visit that pays 1 is worth 2."""
    random, lines = np.random.default_rng(0), ["episode,time,state,reward,terminated"]
    for user, day in enumerate(random.uniform(0, 100, 4000)):
        leaves = False
        while day < stop and not leaves:
            leaves = random.random() < 0.5
            lines.append(f"{user},{day},here,1,{int(leaves and flagged)}")
            day += random.uniform(1, 5)
    return "\n".join(lines)


def test_the_bias_is_told_and_about_as_large_as_told(command, values):
    said = command(visits(), OPTIONS).err
    assert "--skip-recent" in said
    told = int(said.partition("about ")[2].partition("%")[0]) / 100
    assert told == pytest.approx(1 - 2 / values()["here"], abs=0.03)
    assert told > 0.1


def test_skipping_removes_it(command, client, name):
    assert command(visits(), f"{OPTIONS} --skip-recent").err == ""
    (state,) = client.session(name).values().states
    assert state.lower < 2 < state.upper < 2.1
    with pytest.raises(InvalidRequest, match="was pushed with --skip-recent"):
        command(visits() + "\n0,101,here,1,0\n", "--append")


@pytest.mark.parametrize(("flagged", "more"), [(True, ""), (False, "--episode-end terminated")])
def test_ends_that_need_no_timeout_get_no_warning(command, flagged, more):
    assert "--skip-recent" not in command(visits(flagged=flagged), f"{OPTIONS} {more}").err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--discount 1", "needs --episode-timeout"),
        (f"{OPTIONS} --append", "log that is complete"),
        (OPTIONS, "leaves no step"),
    ],
)
def test_where_it_cannot_apply_it_is_refused(command, options, cause):
    with pytest.raises((InvalidRequest, InvalidData), match=cause):
        command("episode,time,state,reward\n1,0,a,1\n1,1,b,1\n", f"{options} --skip-recent")


def stays(lengths, starts):
    rows = (
        f"{user},{start + day},here,1\n"
        for user, (length, start) in enumerate(zip(lengths, starts, strict=True))
        for day in range(length)
        if start + day < 200
    )
    return "episode,time,state,reward\n" + "".join(rows)


@pytest.mark.parametrize("draw", ["uniform", "integers"])
def test_a_log_that_just_stops_is_told_to_fall_short(command, values, draw):
    """One in twenty leaves each day, so a stay is worth 20."""
    random = np.random.default_rng(0)
    log = stays(random.geometric(1 / 20, 2000), getattr(random, draw)(0, 200, 2000))
    said = command(log, "--discount 1 --time time").err
    assert "end only because 'time' stops" in said
    told = int(said.partition("About ")[2].partition("%")[0]) / 100
    assert told == pytest.approx(1 - values()["here"] / 20, abs=0.04)
    assert told > 0.05
    confirmed = command(log, "--discount 1 --time time --episode-end terminated --dry-run")
    assert "'time' stops" not in confirmed.err


@pytest.mark.parametrize(
    "log",
    [
        visits(stop=1000),
        stays([10] * 500, [0] * 500),
        stays(np.random.default_rng(0).normal(100, 20, 500).astype(int), [0] * 500),
    ],
    ids=["all are let finish", "one length", "time is an age"],
)
def test_episodes_that_run_their_course_get_no_warning(command, log):
    assert "'time' stops" not in command(log, "--discount 1 --time time").err
