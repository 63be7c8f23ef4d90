import io
import json
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pytest

from tdserve.errors import InvalidData, InvalidRequest
from tdserve.formats.files import DataFile
from tdserve.formats.sql import run_query
from tdserve.limits import Limits

ROWS = range(6000)
USERS = "user,n,page\n" + "".join(f"u{n * 7 % 13},{n},p{n % 3}\n" for n in ROWS)


def run(content, query, **options):
    """The result's bytes, the notes and the doubts."""
    with ExitStack() as cleanup:
        content = content.encode() if isinstance(content, str) else content
        file = DataFile(io.BytesIO(content), "", None, cleanup)
        file = file.derived(file.blocks())
        result, notes, doubts = run_query(file, query, Limits(), **options)
        return b"".join(result.blocks()), notes, doubts


def columns(content, query, **options):
    result, _, doubts = run(content, query, **options)
    assert not doubts
    return pa.ipc.open_stream(result).read_all().to_pydict()


@pytest.mark.parametrize(
    ("cells", "kind", "values"),
    [
        (["1", "", "NA", "9007199254740993"], "BIGINT", [1, None, None, 9007199254740993]),
        (["1", "2,5", "NaN", "1.234,5"], "DOUBLE", [1, 2.5, None, 1234.5]),
        (["TRUE", "false", "null"], "BOOLEAN", [True, False, None]),
        (["2,5", "1.234"], "VARCHAR", ["2,5", "1.234"]),
        (["7", "007"], "VARCHAR", ["7", "007"]),
        (["100_0", "000_0", "NA", ""], "VARCHAR", ["100_0", "000_0", "NA", None]),
        (["1", "12345678901234567890"], "VARCHAR", ["1", "12345678901234567890"]),
        (["3.1.2020", "13.1.2020 9:30"], "TIMESTAMP", ["2020-01-03", "2020-01-13 09:30:00"]),
        (["3.1.2020", "4.1.2020"], "VARCHAR", ["3.1.2020", "4.1.2020"]),
        (["3.1.2020", "3.1.2020"], "VARCHAR", ["3.1.2020", "3.1.2020"]),
        (["2020-01-03", "soon"], "VARCHAR", ["2020-01-03", "soon"]),
        (["", ""], "DOUBLE", [None, None]),
    ],
)
def test_types(cells, kind, values):
    text = "Report\n\nid;x\n" + "".join(f"a;{cell}\n" for cell in cells)
    found = columns(text, "SELECT x, typeof(x) AS kind, id FROM log")
    assert (found["kind"][0], found["x"]) == (kind, values)


def test_the_last_row_counts_towards_a_type():
    text = "a,b,c\n" + "1,1,03/01/2020\n" * 40_000 + "0.5,x,01/13/2020\n"
    found = columns(text, "SELECT sum(a) AS a, max(b || '') AS b, min(c) AS c FROM log")
    assert found == {"a": [40_000.5], "b": ["x"], "c": ["2020-01-13"]}


def test_json_whose_keys_come_and_go():
    rows = [{"a": 1, "s": {"x": 1}}] * 9000 + [{"a": 0.5, "b": [1, 2], "s": {"y": "z"}}]
    found = columns("\n".join(map(json.dumps, rows)), "FROM log WHERE rowid IN (0, 9000)")
    structs = [{"x": 1, "y": None}, {"x": None, "y": "z"}]
    assert {name: found[name] for name in "asb"} == {
        "a": [1, 0.5],
        "s": structs,
        "b": [None, [1, 2]],
    }


def test_arrays_that_cannot_be_read_stop_only_a_query_that_names_them():
    archive = io.BytesIO()
    np.savez(archive, x=np.int8([100, 3]), infos=np.array([{}, {}]), y=[np.nan, 1])
    found = columns(archive.getvalue(), "SELECT * REPLACE (x * x AS x) FROM log")
    assert found == {"x": [10000, 9], "y": [None, 1]}
    with pytest.raises(InvalidData, match="pickle"):
        run(archive.getvalue(), "SELECT infos FROM log")


@pytest.mark.parametrize(
    "query",
    [
        "SELECT n FROM log WHERE page IN ('p0', 'p1', 'p2', 'a', 'b', 'c', 'd');",
        "SELECT n, count(*) OVER (PARTITION BY user) FROM log -- a comment",
        "SELECT a.n FROM log a LEFT JOIN log b ON b.n = a.n + 13",
        "SELECT n FROM (SELECT user, count(*) FROM log GROUP BY user) JOIN log USING (user)",
        "SELECT n, sum(1) FROM log GROUP BY ALL",
        "SELECT DISTINCT n, page FROM log",
        "SELECT n FROM log WHERE user IN (SELECT user FROM log) LIMIT 9000",
        "WITH t AS (SELECT *, lag(n) OVER (PARTITION BY page) AS m FROM log) SELECT n, m FROM t",
    ],
)
def test_the_order_of_the_file_is_kept(query):
    assert columns(USERS, query)["n"] == list(ROWS)


@pytest.mark.parametrize("source", ["log", "(FROM log)"])
def test_ties_keep_the_order_of_the_file(source):
    found = columns(USERS, f"SELECT n FROM {source} ORDER BY page")
    assert found["n"] == sorted(ROWS, key=lambda n: n % 3)


def test_ties_in_a_union_keep_their_order():
    query = "FROM log WHERE n < 3000 UNION ALL FROM log WHERE n >= 3000 ORDER BY page"
    assert columns(USERS, query)["n"] == sorted(ROWS, key=lambda n: n % 3)


def test_a_window_follows_the_file_but_ties_still_rank_alike():
    found = columns(
        USERS,
        "SELECT lead(n) OVER (PARTITION BY user) AS next, rank() OVER (ORDER BY page) AS rank, "
        "count(*) OVER (ORDER BY page) AS upto FROM log",
    )
    assert found["next"] == [n + 13 if n + 13 in ROWS else None for n in ROWS]
    assert (set(found["rank"]), set(found["upto"])) == ({1, 2001, 4001}, {2000, 4000, 6000})


@pytest.mark.parametrize(
    ("query", "word"),
    [
        ("SELECT a FROM log UNION SELECT a + 1 FROM log", "ORDER BY"),
        ("SELECT lag(a) OVER (PARTITION BY day) AS b FROM (FROM log) ORDER BY b", "lag()"),
        ("SELECT a, day AS d FROM log ORDER BY d", "--date-order"),
        ("SELECT a FROM log WHERE day < '2020-02-01'", "--date-order"),
        ("SELECT unnest([a, 0]) FROM log ORDER BY a", "ORDINALITY"),
        ("SELECT a, current_date FROM log", "fixed date"),
    ],
)
def test_doubts(query, word):
    (doubt,) = run("a,day\n1,03/01/2020\n2,04/01/2020\n", query)[2]
    assert word in doubt


def test_the_result_is_the_same_bytes_each_time():
    query = (
        "SELECT lead(n) OVER (PARTITION BY user) / 3, random(), if(n % 2, NULL, [n, NULL]), "
        "nullif(page, 'p1'), nullif(n % 3, 1) > 0, uuid() FROM log USING SAMPLE 50% (bernoulli)"
    )
    assert len({run(USERS, query)[0] for _ in range(3)}) == 1


def test_result_types():
    query = (
        "SELECT sum(a) AS a, 1.5 AS b, 'x'::ENUM('x') AS c, INTERVAL 90 SECOND AS d, "
        "[1.5, 2]::DOUBLE[] AS e, DATE '2020-01-03' AS f FROM log"
    )
    row = {name: values[0] for name, values in columns("a\n1\n2\n", query).items()}
    assert row == {"a": 3, "b": 1.5, "c": "x", "d": 90, "e": [1.5, 2], "f": "2020-01-03"}


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("SELECT pages FROM log", "'user', 'n', 'page'"),
        ("SELECT case FROM log", "double quotes"),
        ("SELECT n FROM visits", "table log"),
        ("SELECT page::INT FROM log", "'p0'"),
        ("SELECT if(n < 5999, '1', page)::INT FROM log, range(99)", "'p2'"),
        ("SELECT *, 1 AS n FROM log", "REPLACE"),
        ("SELECT 1; SELECT 2", "one SELECT"),
        ("", "one SELECT"),
        ("COPY log TO '{folder}/out.csv'", "one SELECT"),
        ("FROM read_csv('{folder}/other.csv')", "only the file"),
    ],
)
def test_a_bad_query_gets_one_line(query, words, tmp_path):
    with pytest.raises(InvalidRequest) as caught:
        run(USERS, query.format(folder=tmp_path))
    assert words in caught.value.detail
    assert "\n" not in caught.value.detail
    assert not list(tmp_path.iterdir())
