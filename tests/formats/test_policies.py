"""Ratios and actions, as every format carries them."""

import csv
import io
import json
import math
import re

import numpy as np
import pyarrow as pa
import pytest

from tdserve.arrays import AS_LOGGED, Policy, Shape
from tdserve.episodes import EpisodeRules
from tdserve.errors import InvalidData, InvalidRequest, TooLarge
from tdserve.formats import read_events, read_query, read_transitions
from tdserve.limits import Limits
from tests.formats.support import ARROW, CSV, JSON, LABEL, NDJSON, PAIR, arrow, ndjson, records

RATIOS, WORDS, THREE = Policy(True), Policy(actions=("go", "stay")), Policy(actions=("0", "1", "2"))
STEPS = {"obs": ["a", "b"], "reward": [0, 1], "next_obs": ["b", "c"]}
EVENTS = {"episode": [1, 1], "obs": ["a", "b"], "reward": [0, 1]}
TERMINAL = EpisodeRules(1, frozenset({"end"})).terminal


def as_csv(columns):
    text = io.StringIO()
    csv.writer(text).writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue().encode(), CSV


def as_lines(columns):
    rows = ({k: v for k, v in row.items() if v is not None} for row in records(columns))
    return ndjson(rows).encode(), NDJSON


def as_json(document):
    return json.dumps(document).encode(), JSON


def as_large_json(columns):
    return json.dumps(columns).replace(": [", ": [" + " " * 2**17).encode(), JSON


def as_arrow(columns):
    return arrow(columns), ARROW


every_format = pytest.mark.parametrize("form", [as_json, as_large_json, as_lines, as_csv, as_arrow])


def steps(form, policy, **columns):
    return read_transitions(
        *form(STEPS | columns), LABEL, Limits(), policy=policy, terminal=TERMINAL
    )


def events(form, policy, **columns):
    return read_events(*form(EVENTS | columns), LABEL, Limits(), policy=policy, terminal=TERMINAL)


def query(document, policy=WORDS, shape=LABEL, form=as_json, **options):
    return read_query(*form(document), shape, Limits(), policy=policy, **options)


@every_format
@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"Ratio": [0, 2.5]}, [0, 2.5]),
        ({"Target Prob": [0, 0.5], "pscore": [1, 0.25]}, [0, 2]),
        ({"target_prob": [1, 0.5], "action_logp": [math.log(0.1), 1e-7]}, [10, 0.5]),
        ({"target_prob": [1, 1], "action_prob": [0.5, None], "action_logp": [-9, 0]}, [2, 1]),
        ({"target_prob": [-1e-8, 1.0000001], "propensity": [0.5, 1.0000001]}, [0, 1]),
        ({"ratio": [3, None], "target_prob": [7, 0.5], "action_prob": [0, 0.25]}, [3, 2]),
    ],
)
def test_ratios(form, columns, expected):
    for batch in (steps(form, RATIOS, **columns), events(form, RATIOS, **columns)):
        assert batch.ratio.tolist() == pytest.approx(expected, rel=1e-15, abs=0)
        assert len(batch.notes) == ("ratio" in columns)


@every_format
@pytest.mark.parametrize(
    "columns",
    [
        {"action": [2, 0], "next_action": [1, 2]},
        {"Actions": [2.0, 0.0], "nextAction": ["1", "2.0"]},
        {"action": [[2], [0]], "next_action": [[1.0], [2.0]]},
        {"action": [2, 0], "next_action_probs": [[0, 1, 0], [0, 0, 0.999]]},
        {"action": [2, 0], "next_action_probs": [{"1": 1}, {"0": 0, "2": 1}]},
        {"action": [2, 0], "next_action": [1, None], "next_action_probs": [None, [0, 0, 1]]},
        {
            "action": [2, 0],
            "next_action_probs_2": [0, 1],
            "next_action_probs_0": [0, 0],
            "next_action_probs_1": [1, 0],
        },
        {
            "action": [2, 0],
            "NextActionProbs[1]": [0, 0],
            "NextActionProbs[2]": [1, 0],
            "NextActionProbs[3]": [0, 1],
        },
    ],
)
def test_actions(form, columns):
    for batch in (steps(form, THREE, **columns), events(form, THREE, **columns)):
        assert (batch.action.tolist(), batch.notes) == ([2, 0], ())
        assert batch.next_action_probs.tolist() == [[0, 1, 0], [0, 0, 1]]
        assert batch.next_action_probs.flags.c_contiguous


@every_format
def test_probabilities_are_normalised_and_may_be_spread_by_label(form):
    thirds = steps(form, THREE, action=[0, 0], next_action_probs=[[0.333] * 3] * 2)
    assert thirds.next_action_probs == pytest.approx(np.full((2, 3), 1 / 3), rel=1e-15)
    spread = {"action_probs.stay": [0.25, None], "action_probs.go": [0.75, None]}
    found = events(form, WORDS, action=["stay", "go"], **spread)
    assert found.action_probs.tolist() == [[0.75, 0.25], [0, 0]]


@pytest.mark.parametrize(
    "cell", ["2.000e+00", "[2.]", "tensor([2])", "np.int64(2)", "['2']", "2,0"]
)
def test_an_action_as_programs_print_it(cell):
    assert events(as_csv, THREE, action=[0, cell]).action.tolist() == [0, 2]


def test_an_exact_label_comes_first():
    policy = Policy(actions=("2.0", "2", "[2]", "True"))
    assert events(as_json, policy, action=["2.0", 2.0]).action.tolist() == [0, 1]
    assert events(as_csv, policy, action=["[2]", "TRUE"]).action.tolist() == [2, 3]


GO = {"action": ["go", "go"]}
FAULTS = [
    (RATIOS, {"Ratio": [1, -0.1]}, "Ratio", "from 0 to"),
    (RATIOS, {"ratio": [1, 1e101]}, "ratio", "from 0 to"),
    (RATIOS, {"ratio": [1, None]}, "ratio", "no ratio"),
    (RATIOS, {"targetProb": [1, 1.01], "pscore": [1, 1]}, "targetProb", "from 0 to 1"),
    (RATIOS, {"target_prob": [1, None], "pscore": [1, 1]}, "target_prob", "no target_prob"),
    (RATIOS, {"target_prob": [1, 0], "PScore": [1, 0]}, "PScore", "probability 0"),
    (RATIOS, {"target_prob": [1, 1], "pscore": [1, 50]}, "pscore", "from 0 to 1"),
    (RATIOS, {"target_prob": [1, 1], "pscore": [1, 1e-320]}, "pscore", "so small"),
    (RATIOS, {"target_prob": [1, 1], "action_prob": [1, None]}, "action_prob", "no action_prob"),
    (RATIOS, {"target_prob": [1, 1], "action_logp": [0, 0.5]}, "action_logp", "at most 0"),
    (RATIOS, {"target_prob": [1, 1], "action_logp": [0, -1e9]}, "action_logp", "probability 0"),
    (WORDS, {"Action": ["go", "Go"], "next_action": ["go"] * 2}, "Action", "'Go' is not one"),
    (WORDS, {"action": ["go", None], "next_action": ["go"] * 2}, "action", "no action"),
    (WORDS, GO | {"Next Action": ["go", "fly"]}, "Next Action", "'go', 'stay'"),
    (THREE, {"action": [0, 1.5], "next_action": [0, 0]}, "action", "1.5"),
    (THREE, {"action": [[0], [1, 2]], "next_action": [0, 0]}, "action", r"length 2|\[1, 2\]"),
    (WORDS, GO | {"next_action_probs": [[1, 0], [0.5, 0.49]]}, "next_action_probs", "up to 0.99"),
    (WORDS, GO | {"next_action_probs": [[1, 0], [0, 0]]}, "next_action_probs", "up to 0,"),
    (WORDS, GO | {"next_action_probs": [[1, 0], [1.5, -0.5]]}, "next_action_probs", "from 0 to 1"),
    (
        WORDS,
        GO | {"next_action_probs": [[1, 0], [1, 0, 0]]},
        "next_action_probs",
        "list has length 3",
    ),
    (WORDS, GO | {"next_action_probs": [{"go": 1}, {"fly": 1}]}, "next_action_probs", "'fly'"),
    (
        WORDS,
        GO | {"next_action_probs_0": [1, 1], "next_action_probs_1": [0, -1]},
        "next_action_probs_1",
        "from 0 to 1",
    ),
    (
        WORDS,
        GO | {"next_action": ["go"] * 2, "next_action_probs": [None, [1, 0]]},
        "next_action_probs",
        "both",
    ),
]


@every_format
@pytest.mark.parametrize(("policy", "columns", "column", "words"), FAULTS)
def test_a_fault_has_its_row_and_its_column_as_spelt(form, policy, columns, column, words):
    for read in (steps, events):
        with pytest.raises(InvalidData) as caught:
            read(form, policy, **columns)
        problem = caught.value
        if form is as_lines and None in columns[column]:  # That line has no such key.
            assert problem.row == 1
        else:
            assert (problem.row, problem.column) == (1, column)
            assert re.search(words, problem.detail)


@pytest.mark.parametrize(
    ("policy", "columns", "words"),
    [
        (RATIOS, {}, "no ratio column"),
        (RATIOS, {"action_prob": [1, 1]}, "no target_prob column"),
        (RATIOS, {"target_prob": [1, 1]}, "no action_prob column"),
        (RATIOS, {"ratio": [1, math.nan]}, "NaN"),
        (RATIOS, {"target_prob": [1, 1], "pscore": [1, 1], "propensity": [1, 1]}, "both stand"),
        (WORDS, {}, "no action column"),
        (WORDS, GO, "no next_action column"),
        (WORDS, GO | {"next_action_probs_0": [1, 1]}, "not one for each"),
        (WORDS, GO | {"next_action_probs_0": [1, 1], "next_action_probs_1": [0, None]}, "empty"),
        (
            Policy(actions=("1", "0")),
            {"next_action_probs_0": [1, 1], "next_action_probs_1": [0, 0]},
            "labels, or their places",
        ),
    ],
)
def test_columns_that_do_not_say_enough(policy, columns, words):
    with pytest.raises(InvalidData, match=words):
        steps(as_csv, policy, **columns)


@every_format
@pytest.mark.parametrize("end", [{"terminated": [True, False]}, {"next_obs": ["end", "c"]}])
def test_nothing_follows_an_end(form, end):
    found = steps(form, WORDS, **GO, **end, next_action=["anything", "stay"])
    assert found.next_action_probs.tolist() == [[0, 0], [0, 1]]
    with pytest.raises(InvalidData) as caught:
        steps(form, WORDS, **GO, **end, next_action_probs=[[7, 7], [0.5, 0.6]])
    assert caught.value.row == 1


@every_format
@pytest.mark.parametrize("end", [{"truncated": [False, True]}, {"obs": ["a", "end"]}])
def test_an_event_that_no_step_leaves_needs_nothing(form, end):
    assert events(form, RATIOS, **end, ratio=[2, None]).ratio[0] == 2
    assert events(form, WORDS, **end, action=["stay", None]).action.tolist() == [1, -1]


def test_a_terminated_event_is_left_by_a_step_though_it_is_truncated_too():
    with pytest.raises(InvalidData, match="no ratio"):
        events(as_json, RATIOS, terminated=[0, 1], truncated=[0, 1], ratio=[1, None])


@pytest.mark.parametrize(("body", "kind"), [(b"[]", JSON), (b"", NDJSON), (b"obs,reward\n", CSV)])
def test_an_empty_batch_has_the_columns(body, kind):
    assert read_transitions(body, kind, LABEL, Limits(), policy=RATIOS).ratio.shape == (0,)
    found = read_transitions(body, kind, LABEL, Limits(), policy=THREE)
    assert (found.action.shape, found.next_action_probs.shape) == ((0,), (0, 3))


@every_format
def test_a_session_that_does_not_ask_ignores_them(form):
    odd = {"ratio": ["x", "y"], "Ratio": [-1, -1], "action": [9, 9], "actions": [0.5, 0.5]}
    found = steps(form, AS_LOGGED, **odd)
    assert found.notes == ("Ignored columns: 'ratio', 'Ratio', 'action', 'actions'.",)
    assert (found.ratio, found.action, found.next_action_probs) == (None, None, None)
    other = steps(form, RATIOS, ratio=[1, 1], action=[9, 9], actions=[0.5, 0.5])
    assert other.notes == ("Ignored columns: 'action', 'actions'.",)


def test_a_field_keeps_its_name():
    shape = Shape("record", 2, ("action", "ratio"), ("ratio",), ("action",))
    fields = {"action": "fly", "ratio": -1}
    flat = fields | {"reward": 0, "terminated": True}
    assert read_transitions(*as_json(flat), shape, Limits()).obs.numbers.tolist() == [[-1]]
    for policy in (RATIOS, WORDS):
        with pytest.raises(InvalidData, match="could be a field"):
            read_transitions(*as_json(flat), shape, Limits(), policy=policy)
    nested = flat | {"obs": fields, "action": "stay"}
    assert read_transitions(*as_json(nested), shape, Limits(), policy=WORDS).action.tolist() == [1]


def test_ratios_show_how_a_csv_writes_its_numbers():
    body = b"obs;reward;next_obs;ratio\na;0;b;0,5\nb;1;a;1,250\n"
    assert read_transitions(body, CSV, LABEL, Limits(), policy=RATIOS).ratio.tolist() == [0.5, 1.25]


def test_arrow_in_single_precision_and_as_tensors():
    probs = pa.FixedShapeTensorArray.from_numpy_ndarray(np.array([[0.1, 0.9], [1, 0]], np.float32))
    action = pa.FixedShapeTensorArray.from_numpy_ndarray(np.array([[1], [0]], np.int8))
    found = steps(as_arrow, Policy(actions=("0", "1")), action=action, next_action_probs=probs)
    assert found.action.tolist() == [1, 0]
    assert found.next_action_probs == pytest.approx(np.array([[0.1, 0.9], [1, 0]]))


def test_labels_may_not_expand_past_the_limit():
    many, limits = Policy(actions=tuple(map(str, range(1024)))), Limits(max_expanded_bytes=10**4)
    with pytest.raises(TooLarge):
        read_events(*as_json(EVENTS | {"action": [0, 0]}), LABEL, limits, policy=many)
    with pytest.raises(TooLarge):
        read_query(*as_json({"obs": ["a", "b"], "action": 0}), LABEL, limits, policy=many)


@every_format
def test_a_query_gives_each_observation_an_action_or_chances(form):
    asked = {"obs": ["a", "b"], "action": ["stay", None], "action_probs": [None, [0.25, 0.75]]}
    found = query(asked | {"weights": [1, -1]}, form=form, weighted=True)
    assert (found.action_probs.tolist(), found.weights.tolist()) == (
        [[0, 1], [0.25, 0.75]],
        [1, -1],
    )
    with pytest.raises(InvalidData, match="'action' or 'action_probs'") as caught:
        query(asked | {"action_probs": [None, None]}, form=form)
    assert caught.value.row == 1


@pytest.mark.parametrize(
    "choice",
    [
        {"action": "stay"},
        {"action": ["stay"], "action_probs": None},
        {"action_probs": [0, 1]},
        {"action_probs": {"stay": 1}},
        {"action_probs_0": 0, "action_probs_1": 1},
    ],
)
@pytest.mark.parametrize(("obs", "rows"), [([], 0), ([1, 2], 1), ([[1, 2], [3, 4]], 2)])
def test_in_json_one_choice_serves_every_observation(choice, obs, rows):
    assert query({"obs": obs, **choice}, shape=PAIR).action_probs.tolist() == [[0, 1]] * rows


def test_queries_that_are_refused():
    with pytest.raises(InvalidData, match="length 2"):
        query({"obs": ["a", "b", "c"], "action": ["go", "go"]})
    with pytest.raises(InvalidData, match="no action column"):
        query({"obs": "a"})
    for policy in (AS_LOGGED, RATIOS):
        assert query({"obs": "a"}, policy).action_probs is None
        with pytest.raises(
            InvalidRequest, match=r"Unknown fields: 'action'. A query has 'obs' and"
        ):
            query({"obs": "a", "action": "go"}, policy)
