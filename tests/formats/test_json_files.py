import base64
import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from tdserve.errors import InvalidData
from tests.formats.reading import load, refused
from tests.formats.support import ndjson, records

CARTPOLE = Path(__file__).parents[3] / "shared/data/rllib-cartpole/large.json"
COLUMNS = {"state": ["a", "b"], "reward": [0.5, 2], "done": [False, True]}
ROWS, FRAME = records(COLUMNS), pd.DataFrame(COLUMNS)
BATCH = {
    "type": "SampleBatch",
    "obs": [[1, 0], [0, 1]],
    "new_obs": [[0, 1], [0, 1]],
    "rewards": [0, 1],
    "dones": [False, True],
    "infos": [{}, {"lives": 2}],
    "seq_lens": [2],
}
DOCUMENTS = {
    orient: FRAME.to_json(orient=orient)
    for orient in ("records", "columns", "index", "split", "table")
} | {
    "wrapped": json.dumps({"count": 2, "links": [{"rel": "self"}], "data": ROWS}),
    "wrapped twice": json.dumps({"result": {"rows": ROWS}}),
    "wrapped columns": json.dumps({"data": COLUMNS}),
    "steps": ndjson([{"episode": 1, "steps": ROWS[:1]}, {"episode": 2, "steps": ROWS[1:]}]),
    "episodes": json.dumps({"episodes": [{"episode": 1, "reward": 2.5, "steps": ROWS}]}),
    "arrays of steps": json.dumps([ROWS]),
    "a lone flag": json.dumps(COLUMNS | {"done": True}),
}


@pytest.mark.parametrize("form", DOCUMENTS)
def test_where_the_rows_are(form):
    reading = load(DOCUMENTS[form])
    assert ({name: reading.cells(name) for name in COLUMNS}, reading.doubts) == (COLUMNS, "")


@pytest.mark.parametrize("form", ["records", "columns", "index", "split"])
def test_the_rows_are_found_when_nothing_is_wanted(form):
    assert load(DOCUMENTS[form], "").cells("state") == ["a", "b"]


def test_a_long_wrapped_array():
    assert load(json.dumps({"data": ROWS * 5000})).decoded("reward") == [0.5, 2] * 5000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps({"train": ROWS, "test": ROWS}), "'train', 'test'"),
        (ndjson(ROWS).replace("\n", ",\n"), "no comma"),
        (ndjson(ROWS).strip() + ",", "no comma"),
        (ndjson([BATCH, BATCH | {"dones": [True]}]), "length 1"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    assert cause in refused(text).detail


@pytest.mark.parametrize("times", [1, 5000])
@pytest.mark.parametrize("write", [json.dumps, lambda columns: ndjson(records(columns))])
def test_quoted_numbers_and_flags(write, times):
    columns = {"obs": [["1", 2], [3, "4e0"]], "r": ["-0.5", 2], "done": ["False", "1"]}
    reading = load(write({name: cells * times for name, cells in columns.items()}))
    assert reading.decoded("obs", "vectors", 2) == [[1, 2], [3, 4]] * times
    assert reading.decoded("r") == [-0.5, 2] * times
    assert reading.decoded("done", "flags") == [False, True] * times


@pytest.mark.parametrize("text", ["1,5", "000_0", "", "nan"])
def test_other_text_is_no_number(text):
    with pytest.raises(InvalidData, match="the text"):
        load(json.dumps([{"s": "a", "r": text}])).decoded("r")


def test_nested_objects_have_dotted_names():
    rows = [{"obs": {"x": 1}, "next": {"reward": 2, "info": {"y": 3}}}, {"obs": {"x": 4}}]
    reading = load(ndjson(rows))
    assert (reading.cells("next.reward"), reading.cells("next.info.y")) == ([2, None], [3, None])
    assert reading.tables[0].column("obs").first() == {"x": 1}
    columns = json.dumps({"obs": [1, 2], "next": {"reward": [5, 6]}})
    assert load(columns, "obs next.reward").decoded("next.reward") == [5, 6]


def test_a_whole_log_keeps_its_names():
    row = {"obs": {"indices": [1]}, "r": 1, "sp": None, "next": {"obs": 2}, "info": {"x": 1}}
    assert load(ndjson([row] * 2)).names == tuple(row)


@pytest.mark.parametrize("lines", [1, 3])
@pytest.mark.parametrize(
    "batch", [BATCH, {"type": "MultiAgentBatch", "count": 2, "policy_batches": {"p": BATCH}}]
)
def test_a_batch_on_each_line(batch, lines):
    reading = load(ndjson([batch] * lines))
    assert reading.decoded("new_obs", "vectors", 2) == BATCH["new_obs"] * lines
    assert (reading.decoded("rewards"), reading.doubts) == ([0, 1] * lines, "")


@pytest.mark.parametrize("extra", [{"rewards": [1, 2]}, {"info": {"rewards": [1, 2]}}])
def test_a_row_with_a_list_of_rewards_is_one_row(extra):
    text = ndjson([{"page": "a", "gain": 3} | extra] * 2)
    assert load(text, "page gain rewards").decoded("gain") == [3, 3]


def test_several_policies_are_doubted():
    reading = load(ndjson([{"policy_batches": {"cat": BATCH, "mouse": BATCH}}] * 2))
    assert (reading.lines, "'cat', 'mouse'" in reading.doubts) == ([1] * 4 + [2] * 4, True)


@pytest.mark.parametrize("lines", [1, 2])
def test_one_more_observation_than_rewards(lines):
    episode = {"observations": ["a", "b", "c"], "rewards": [0, 1]}
    reading = load(ndjson([episode | {"terminated": True}] * lines))
    assert (reading.cells("next_obs"), reading.doubts) == (["b", "c"] * lines, "")
    assert reading.decoded("terminated", "flags") == [False, True] * lines
    assert "how it ended" in load(ndjson([episode] * lines)).doubts


def test_a_reward_in_a_list_of_one_is_doubted():
    assert "list of one" in load(ndjson([{"obs": [0.5, 2], "r": [1], "done": [0]}] * 2)).doubts


def test_lines_that_may_be_episodes():
    text = ndjson([{"s": ["a", "b"], "r": [0, 1]}] * 2)
    assert "--episode batch" in load(text).doubts
    reading = load(text, "s r batch")
    assert (reading.cells("batch"), reading.doubts) == ([1, 1, 2, 2], "")


@pytest.mark.parametrize("lines", [1, 2])
def test_compressed_columns(lines):
    packed = base64.b64encode(pa.compress(b"\x80\x05", "lz4", asbytes=True)).decode()
    for row in (BATCH | {"obs": packed}, BATCH | {"obs": [packed] * 2}, {"obs": packed, "r": 1}):
        problem = refused(ndjson([row] * lines))
        assert (problem.column, "output_compress_columns=[]" in problem.detail) == ("obs", True)


@pytest.mark.skipif(not CARTPOLE.exists(), reason="needs ../shared/data")
def test_what_rllib_wrote():
    reading = load(CARTPOLE.read_bytes())
    batches = list(map(json.loads, CARTPOLE.read_text().splitlines()))
    assert reading.decoded("obs", "vectors", 4) == [row for b in batches for row in b["obs"]]
    assert (len(reading.lines), len(set(reading.cells("eps_id"))), reading.doubts) == (4137, 21, "")
