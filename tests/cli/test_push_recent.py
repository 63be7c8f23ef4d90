"""A log's last timeout shows who went on, and not yet who left."""

import numpy as np
import pytest

from tdserve.errors import InvalidData, InvalidRequest

OPTIONS = "--discount 1 --episode-timeout 25"


def visits(*, flagged=False):
    """Half come back, 1 to 5 days later, so a visit that pays 1 is worth 2. It stops on day 100."""
    random, lines = np.random.default_rng(0), ["episode,time,state,reward,terminated"]
    for user, day in enumerate(random.uniform(0, 100, 4000)):
        leaves = False
        while day < 100 and not leaves:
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
