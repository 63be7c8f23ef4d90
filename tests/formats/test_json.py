import json

import pandas as pd
import pytest

from tdserve.errors import InvalidRequest, LimitExceeded, MalformedBody
from tdserve.formats import read_json, read_query
from tdserve.limits import Limits
from tests.formats.support import (
    ARROW,
    CSV,
    JSON,
    LABEL,
    NDJSON,
    ONE,
    PAIR,
    SPARSE,
    arrow,
    ndjson,
    place,
    plain,
    read,
    refusal,
    rows_of,
)

ROW = {"obs": [1, 0], "reward": 0.5, "next_obs": [0, 1]}
READ = ([1, 0], 0.5, [0, 1])
lengths = pytest.mark.parametrize("rows", [1, 30_000])


def columns_ending_with(rows, obs="[1, 0]", reward="0", extra="0"):
    vectors, zeros = "[1, 0], " * rows, "0, " * rows
    return (
        f'{{"obs": [{vectors}{obs}], "reward": [{zeros}{reward}],\n'
        f'"next_obs": [{vectors}[0, 1]], "extra": [{zeros}{extra}]}}'
    )


@pytest.mark.parametrize(
    "kind",
    [None, "text/plain", "application/x-www-form-urlencoded", "Application/JSON; charset=UTF-8"],
)
def test_what_curl_labels_a_body_is_read_as_json(kind):
    assert rows_of(read(ROW, kind)) == [READ]


@pytest.mark.parametrize(
    ("body", "advice"),
    [
        ("state,reward,next_state\na,1,b\n", "Content-Type: text/csv"),
        ("state,reward,next_statea,1,b", "--data-binary"),
        (ndjson([ROW] * 2), "application/x-ndjson"),
        (ndjson([ROW] * 2000), "application/x-ndjson"),
        (arrow({"obs": [1]}), ARROW),
        (b"\x1f\x8b\x08\x00", "Content-Encoding: gzip"),
        ("", "empty"),
        (str(ROW), "json.dumps"),
        ('{"obs": [1, 0],}', "no comma"),
        (json.dumps(ROW)[:-3], "cut off"),
        (json.dumps([ROW] * 2000)[:-3], "cut off"),
        (b'{"obs": "caf\xe9"}', "not UTF-8"),
    ],
    ids=range(12),
)
def test_what_is_not_json_gets_advice(body, advice):
    problem = refusal(body, None)
    assert (problem.code, advice in problem.detail) == ("malformed_body", True)


@pytest.mark.parametrize("kind", ["image/png", "text/csv; charset=zlib", "text/csv; charset=x"])
def test_an_unknown_type_or_charset(kind):
    assert refusal("obs", kind).code == "unsupported_media_type"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_encodings(encoding):
    row = json.dumps({"s": "é", "r": 1, "sp": "😀"}, ensure_ascii=False)
    assert rows_of(read(row.encode(encoding), JSON, LABEL)) == [("é", 1, "😀")]
    lines = f"\r\n{row}\r\n \r\n{row}".encode(encoding)
    assert rows_of(read(lines, NDJSON, LABEL)) == [("é", 1, "😀")] * 2


@lengths
@pytest.mark.parametrize("text", ["true", '"1"', "[1]", "{}", "-Infinity", "1e999", "9" * 5000])
def test_what_is_not_a_number(rows, text):
    body = columns_ending_with(rows, obs=f"[0, {text}]")
    assert place(refusal(body)) == ("invalid_data", rows, "obs")
    assert place(refusal(columns_ending_with(rows, reward=text))) == (
        "invalid_data",
        rows,
        "reward",
    )


@lengths
def test_rows_whose_lengths_add_up_are_still_ragged(rows):
    body = columns_ending_with(rows, obs="[1], [1, 2, 3]", reward="0, 0")
    assert place(refusal(body)) == ("invalid_data", rows, "obs")


@lengths
def test_integers_past_64_bits_are_numbers(rows):
    columns = read(columns_ending_with(rows, obs=f"[{2**70}, {2**64 - 1}]", reward=str(-(2**80))))
    assert rows_of(columns)[-1][:2] == ([2.0**70, 2.0**64], -(2.0**80))


@lengths
def test_columns_of_unequal_length(rows):
    problem = refusal(columns_ending_with(rows, reward="0, 0"))
    assert f"length {rows + 1}, but 'reward' has length {rows + 2}" in problem.detail


@lengths
@pytest.mark.parametrize("extra", ["", "0 0", "nope", '{"a" 1}', "[0}"])
def test_a_syntax_error_is_placed_even_in_an_ignored_column(rows, extra):
    problem = refusal(columns_ending_with(rows, extra=extra))
    assert problem.code == "malformed_body"
    assert "line 2, column" in problem.detail


@lengths
def test_a_repeated_key(rows):
    body = columns_ending_with(rows).replace("extra", "rewar\\u0064")
    assert place(refusal(body)) == ("malformed_body", None, "reward")
    nested = columns_ending_with(rows, extra='{"a": 1, "a": "\\u003a"}')
    assert place(refusal(nested)) == ("malformed_body", None, "a")


@lengths
def test_nesting(rows):
    assert len(read(columns_ending_with(rows, extra="[" * 30 + "]" * 30))) == rows + 1
    assert len(read(columns_ending_with(rows, extra=json.dumps('\\"' + "[" * 99)))) == rows + 1
    assert refusal(columns_ending_with(rows, extra="[" * 31 + "]" * 31)).code == "limit_exceeded"


def test_nesting_past_the_interpreters_own_limit():
    assert refusal("[" * 10**5, NDJSON, max_json_depth=10**6).code == "limit_exceeded"


def test_one_huge_value_is_refused_before_it_becomes_objects():
    body = json.dumps(ROW | {"extra": {"a": [[]] * 10**5}})
    assert refusal(body, max_expanded_bytes=2**20).code == "too_large"


def test_labels():
    columns = {"s": [7, "7", 7.0, "007", 2**70], "r": [0] * 5, "done": [1] * 5}
    assert plain(read(columns, JSON, LABEL).obs) == ["7", "7", "7", "007", str(2**70)]
    for bad in (True, 1.5, ["a"], "\ud83d"):
        columns["s"][3] = bad
        problem = refusal(columns, JSON, LABEL)
        assert place(problem) == ("invalid_data", 3, "s")
        assert problem.detail.encode().isascii()


@pytest.mark.parametrize("flag", ["true", 2, 0.5, [], None])
def test_what_is_not_a_flag(flag):
    assert place(refusal(ROW | {"terminated": flag})) == ("invalid_data", 0, "terminated")


def test_sparse_values_default_to_ones():
    row = {"obs": {"indices": [4, 2]}, "reward": 0, "done": True}
    assert plain(read(row, JSON, SPARSE).obs) == [{"indices": [4, 2], "values": [1, 1]}]
    for bad in ({"indices": [1.5]}, {"indices": [True]}, {"indices": [2**64]}, {"value": []}, [1]):
        assert place(refusal(row | {"obs": bad}, JSON, SPARSE)) == ("invalid_data", 0, "obs")


def test_one_long_transition():
    vector = list(range(50_000))
    row = {"obs": vector, "reward": 1, "next_obs": vector}
    assert rows_of(read(row, JSON, PAIR._replace(size=50_000))) == [(vector, 1, vector)]


def test_what_pandas_writes_by_default():
    assert rows_of(read(pd.DataFrame([ROW] * 2, index=[5, 3]).to_json())) == [READ] * 2


def test_rows_may_differ_in_keys_and_spelling():
    other = {"state": [2, 3], "r": 1, "done": True, "discount": 0.5}
    columns = read(ndjson([ROW] * 3000 + [other, ROW]), NDJSON)
    assert rows_of(columns)[-3:] == [READ, ([2, 3], 1, None), READ]
    assert (columns.discount == 0.5).nonzero()[0].tolist() == [3000]


@pytest.mark.parametrize("before", [0, 5, 5000])
@pytest.mark.parametrize(
    "line",
    [
        "{",
        "7",
        "{}",
        json.dumps(ROW) * 2,
        json.dumps(ROW | {"next_obs": [1]}),
        json.dumps(ROW | {"state": [1, 2]}),
        '{"obs": [1, 0], "obs": [1, 0]}',
        "[" * 40,
    ],
)
def test_ndjson_reports_its_earliest_bad_row_among_lines_that_are_not_blank(before, line):
    later = ndjson([ROW | {"obs": None}]) + "}"
    problem = refusal(ndjson([ROW] * before) + f"\n \n{line}\n{later}", NDJSON)
    assert (problem.row, problem.__notes__) == (before, [f"line {before + 3}"])


@pytest.mark.parametrize(
    ("shape", "obs", "expected"),
    [
        (PAIR, [1, 2], [[1, 2]]),
        (PAIR, [[1, 2], [3, 4]] * 5000, [[1, 2], [3, 4]] * 5000),
        (PAIR, [], []),
        (ONE, [1, 2], [[1], [2]]),
        (ONE, 3, [[3]]),
        (LABEL, "ab", ["ab"]),
        (LABEL, [1, "b"], ["1", "b"]),
        (SPARSE, {"indices": [1]}, [{"indices": [1], "values": [1]}]),
    ],
)
def test_a_query_has_one_observation_or_many(shape, obs, expected):
    query = read_query(json.dumps({"obs": obs, "confidence": 0.9}).encode(), None, shape, Limits())
    assert (plain(query.obs), query.confidence) == (expected, 0.9)


def test_a_query_as_a_table():
    for body, kind in ((b"obs_0,obs_1\n1,2\n", CSV), (arrow({"state": [[1, 2]]}), ARROW)):
        assert plain(read_query(body, kind, PAIR, Limits()).obs) == [[1, 2]]


@pytest.mark.parametrize(
    "extra", [{"confidence": 95}, {"confidence": "0.9"}, {"confidence": 1.0}, {"confidance": 0.9}]
)
def test_a_bad_query(extra):
    with pytest.raises(InvalidRequest, match=next(iter(extra))):
        read_query(json.dumps({"obs": [1, 2]} | extra).encode(), JSON, PAIR, Limits())


def test_control_bodies():
    assert read_json('{"discount": 0.9}'.encode("utf-16"), Limits()) == {"discount": 0.9}
    with pytest.raises(MalformedBody, match="line 2, column 3"):
        read_json(b'{"a":\n  }', Limits())
    with pytest.raises(LimitExceeded):
        read_json(b"[" * 33 + b"]" * 33, Limits())
