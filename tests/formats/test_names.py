import pytest

from tdserve.errors import InvalidData
from tdserve.formats.names import find_layout
from tests.formats.support import JSON, LABEL, place, read, refusal

SPELLINGS = {
    "obs": "obs state observation observations s features",
    "next_obs": "next_obs next_state next_observation next_observations new_obs sp next_features",
    "reward": "reward rewards r",
    "terminated": "terminated terminal terminals terminations terminateds done dones",
    "truncated": "truncated truncations truncateds timeouts",
    "discount": "discount",
}


@pytest.mark.parametrize(
    ("role", "word"), [(role, word) for role, words in SPELLINGS.items() for word in words.split()]
)
def test_every_spelling_in_any_case(role, word):
    camel = word.title().replace("_", "")
    for name in (word, word.upper(), camel, f" {word.replace('_', ' ')} "):
        assert getattr(find_layout([name]), role) in (name, (name,))


@pytest.mark.parametrize("pattern", ["obs_{}", "obs{}", "Obs {}", "obs.{}", "obs[{}]", "s_{}"])
@pytest.mark.parametrize("start", [0, 1])
def test_components(pattern, start):
    names = [pattern.format(n) for n in range(start, 12)]
    assert find_layout(sorted(names)).obs == tuple(names)


@pytest.mark.parametrize(
    "names",
    [
        ["obs", "state"],
        ["reward", "Reward"],
        ["done", "terminated"],
        ["obs_0", "obs"],
        ["obs", "obs_0"],
        ["obs_0", "state_1"],
        ["obs_1", "obs_01"],
    ],
)
def test_two_columns_for_one_role(names):
    with pytest.raises(InvalidData, match=f"'{names[0]}', '{names[1]}' both stand for"):
        find_layout(names)


@pytest.mark.parametrize(("names", "gap"), [(["obs_0", "obs_2"], 1), (["obs_2", "obs_3"], 1)])
def test_a_gap_in_the_components(names, gap):
    with pytest.raises(InvalidData, match=f"skip {gap}"):
        find_layout(names)


def test_notes_name_what_was_ignored():
    row = {"s": "a", "r": 0, "sp": "b", "action": [1, {"x": None}], "s1": 3, "\ud800": 0}
    assert read(row, JSON, LABEL).notes == (r"Ignored columns: 'action', 's1', '\\ud800'.",)


def test_a_missing_column_is_named_with_those_that_are_there():
    problem = refusal({"obs": [1, 2], "rewrd": 1})
    assert place(problem) == ("invalid_data", None, "reward")
    assert "'rewrd'" in problem.detail
