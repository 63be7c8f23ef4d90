"""`push` against a real server. Most tests call the command in this process, which is quicker."""

import gc
import gzip
import io
import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest

from tdserve.cli.push import push as push_command
from tdserve.errors import Problem
from tdserve_client import Diverged, TDServeError
from tests.client.proxy import PASS, Answer, Proxy
from tests.formats.support import arrow, ndjson, records

RANDOM = np.random.default_rng(0)
ARRAYS = {
    "observations": RANDOM.normal(size=(40, 3)),
    "rewards": RANDOM.normal(size=40),
    "next_observations": RANDOM.normal(size=(40, 3)),
    "terminals": RANDOM.random(40) < 0.2,
}
LISTS = {key: array.tolist() for key, array in ARRAYS.items()}
FRAME = pd.DataFrame(LISTS)


def saved(write):
    out = io.BytesIO()
    write(out)
    return out.getvalue()


FILES = {
    "csv": FRAME.to_csv().encode(),
    "tsv in UTF-16": FRAME.to_csv(sep="\t").encode("utf-16"),
    "json columns": (json.dumps(LISTS) + " " * 20_000).encode("utf-8-sig"),
    "json records": json.dumps(records(LISTS), indent=2).encode("utf-16"),
    "json lines": ndjson(records(LISTS)).replace("\n", "\r\n\r\n").encode(),
    "parquet": FRAME.to_parquet(row_group_size=16),
    "arrow stream": arrow(LISTS, rows_a_batch=16),
    "arrow file": saved(lambda out: pyarrow.feather.write_feather(pa.table(LISTS), out)),
    "npz": saved(lambda out: np.savez_compressed(out, **ARRAYS, infos=np.array([{}]))),
    "npz by columns": saved(
        lambda out: np.savez(out, **{k: np.asfortranarray(v, ">f8") for k, v in ARRAYS.items()})
    ),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", FILES)
def test_every_format_is_known_by_its_content(push, learnt, kind, pack):
    assert "Inferred a vector of 3 features" in push(pack(FILES[kind]))
    learnt(*ARRAYS.values())


@pytest.mark.parametrize("kind", FILES)
def test_a_damaged_file_is_refused_or_read_but_never_crashes(push, client, name, kind):
    content, refused = FILES[kind].rstrip(b" "), 0
    for at in range(7, len(content), len(content) // 8):
        for damaged in (content[:at], content[:at] + b"\xff\x00\x7f" + content[at + 3 :]):
            try:
                push(damaged)
            except (Problem, Diverged):
                refused += 1
            client.session(name).delete(missing_ok=True)
    assert refused


def test_a_file_counts_once_unless_asked_again(push, client, name):
    assert "Pushed 40 transitions" in push(FILES["csv"])
    assert "already pushed" in push(gzip.compress(FILES["csv"]), discount=None)
    for total in (80, 120):
        assert "Pushed 40 transitions" in push(FILES["csv"], again=True)
        assert client.session(name).info().transitions == total


def test_a_half_life_is_given_to_a_new_session_and_must_match_an_old_one(push, client, name):
    assert "half-life 2500, " in push("s,r,sp\na,1,b\n", half_life=2500)
    assert client.session(name).info().config["half_life"] == 2500
    assert "Pushed 1 transition" in push("s,r,sp\nb,1,a\n")
    with pytest.raises(Problem, match="exists with half_life 2500"):
        push("s,r,sp\na,2,b\n", half_life=100)


@pytest.mark.parametrize("half_life", [0, 0.5, 2e12, float("nan")])
def test_an_impossible_half_life_is_refused(push, half_life):
    with pytest.raises(Problem, match="--half-life counts transitions"):
        push("s,r,sp\na,1,b\n", half_life=half_life)


def test_a_push_ends_with_the_sessions_warnings(push):
    endless = "s,r,sp\n" + "a,1,b\nb,1,a\n" * 200
    for outcome in ("Pushed 400", "This file was already pushed"):
        *_, result, warning = push(endless, discount=1).splitlines()
        assert result.startswith(outcome)
        assert warning.startswith("warning (no_episode_ends): The discount is 1")


def test_a_label_in_two_cases_is_pointed_out(push):
    printed = push("s,r,sp,done\n" + "home,0,Checkout,0\ncheckout,20,,1\n" * 200)
    assert "warning (dead_end_states)" in printed
    assert "warning (similar_labels)" in printed


def test_warnings_that_cannot_be_read_fail_no_push(push, client, server, name):
    client.create(name, discount=0.5, features="table")
    with Proxy(server.port) as proxy:
        proxy.play(*[PASS] * 6, Answer(503))
        *_, result, excuse = push("s,r,sp\na,1,b\n", url=proxy.url).splitlines()
    assert result.startswith("Pushed 1 transition")
    assert excuse.startswith("Its warnings could not be read")


@pytest.mark.parametrize("again", [False, True])
def test_an_interrupted_push_resumes(push, learnt, client, server, name, again):
    states = RANDOM.integers(30, size=60_001)
    text = pd.DataFrame({"state": states, "reward": states % 3}).to_csv(index=False)
    client.create(name, discount=0.5, features="table")
    with Proxy(server.port) as proxy:
        if again:
            push(text, url=proxy.url)
        # It reads the session, its bookmarks and its labels, and then either notes the file or
        # repeats its earlier batches. One new batch gets through.
        batches = sum(seen.key is not None for seen in proxy.seen)
        proxy.play(*[PASS] * (3 + (batches or 1) + 1), Answer(500))
        with pytest.raises(TDServeError, match="The push stopped after"):
            push(text, url=proxy.url, again=again)
    assert 0 < client.session(name).info().transitions - 60_000 * again < 60_000
    assert "Resumed after" in push(text, again=again)
    learnt(*(np.tile(c, 1 + again) for c in (states[:-1], states[:-1] % 3, states[1:])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "s,r,sp\n" + "a,1,b\n" * 60_000 + "\na,x,b\n",
            "line 60003, column 'r': Expected a number",
        ),
        ('{"s": 1, "r": 0}\n\n{"s": 1, "r": NaN}\n', "line 3, column 'r': Expected a finite"),
        ('{"s": 1, "r": 0}\n{"s": 1, "r": 0,}\n', "line 2: The JSON is broken"),
        ('[{"s": 1, "r": 0},\n{"s" 1}]', "broken at line 2, column 6"),
        ('{"s": [1, 2], "r": [0, null]}', r"row 1 \(from 0\), column 'r'"),
        ("s,r\n1,0\n2.5,0\nabout 3,0\n", "line 4, column 's': Expected a number"),
        (
            "s,episode,r\na,1,0\nb,2,0\nc,,0\n",
            "line 4, column 'episode': The row has no episode id",
        ),
        ("x,y\n1,2\n", "among 'x', 'y'. Name it with --obs"),
        ("s,r\n", "no rows"),
        ("s,r\na,1\n", "none is a transition"),
        ('{"s": {"indices": [1]}, "r": 0}', "sparse"),
        (pickle.dumps(LISTS), "pickle"),
        (saved(lambda out: np.savez(out, s=np.array([{}]), r=[0])), "pickle"),
        (saved(lambda out: np.savez(out, s=[1, 2, 3, 4], r=[0, 0])), r"\(4,\), and 'r' has"),
        (saved(lambda out: np.savez(out, x=[1])), "among 'x'"),
        (gzip.compress(FILES["csv"])[:-9], "gzip file is damaged"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "binary",
)
def test_a_bad_file_is_named_and_nothing_is_created(push, client, name, content, message):
    with pytest.raises(Problem, match=message):
        push(content)
    assert client.sessions(search=name) == []


LOG = "s,r,episode,done,timeout\na,1,1,0,0\nb,2,1,1,0\nc,3,2,0,0\nd,4,2,0,1\ne,5,3,0,0\nf,6,3,0,0\n"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "ab b. cd ef"),
        ({"episode_end": "terminated"}, "ab b. cd ef f."),
        ({"terminated": "", "truncated": ""}, "ab b. cd d. ef f."),
        ({"terminated": "", "truncated": "", "episode_end": "truncated"}, "ab cd ef"),
        ({"episode": ""}, "ab b. cd ef"),
        ({"episode": "", "truncated": ""}, "ab b. cd de ef"),
    ],
)
def test_rows_are_paired_within_episodes(push, learnt, options, expected):
    assert "reward goes with the step from that row to the next" in push(LOG, **options)
    obs, next_obs = map(list, zip(*expected.split(), strict=True))
    rewards = ["abcdef".index(state) + 1 for state in obs]
    learnt(obs, rewards, next_obs, [state == "." for state in next_obs])


def test_pairing_carries_over_between_the_parts_of_a_long_file(push, learnt):
    cells = [{"indices": [n % 7, 7 + n % 2][: n % 3]} for n in range(9000)]
    rows = [{"s": cell, "r": n % 5, "ep": n // 9, "discount": 0.25} for n, cell in enumerate(cells)]
    push(ndjson(rows), features='{"kind": "sparse", "size": 9}')
    ends = [n % 9 == 8 for n in range(9000)]
    learnt(cells, np.arange(9000) % 5, [*cells[1:], cells[0]], ends, discount=np.full(9000, 0.25))


def test_options_choose_columns_by_name_or_pattern(push, learnt):
    text = "A title\nx10;x9;Gain;y a;y b;state\n1;2;0,5;3;4;z\n"
    printed = push(text, obs="x*", next_obs="y_b, y_a", reward="gain")
    assert "Ignored columns: 'state'" in printed
    learnt([[2, 1]], [0.5], [[4, 3]])
    with pytest.raises(Problem, match="--reward names 'loss', but the columns are"):
        push(text, obs="x*", reward="loss")


@pytest.mark.parametrize(
    ("cells", "features", "expected"),
    [
        (["007", "NA"], None, {"kind": "table"}),
        (["1", "2", "A"], None, {"kind": "table"}),
        (["1"] * 90_000 + ["1.5"], None, {"kind": "vector", "size": 1}),
        (["[1 2]", "[3 4]"], None, {"kind": "vector", "size": 2}),
        (["1", "2"], '{"kind": "vector", "bias": true}', {"size": 1, "bias": True}),
        (["1", "-3", "2"], "tiles", {"kind": "tiles", "low": [-3], "high": [2]}),
        ([str(n) for n in range(1500)], None, {"kind": "table", "max_states": 4096}),
    ],
    ids=["text", "mixed", "late fraction", "lists", "bias", "range", "many states"],
)
def test_features_are_inferred(push, client, name, cells, features, expected):
    push("s,r\n" + "".join(f"{cell},0\n" for cell in cells), features=features)
    actual = client.session(name).info().config["features"]
    assert {key: actual[key] for key in expected} == expected


@pytest.mark.parametrize("algorithm", [None, "lstd"])
def test_many_states_switch_nothing_off(push, client, name, algorithm):
    push("s,r,done\n" + "".join(f"s{n},{n},1\n" for n in range(5000)), algorithm=algorithm)
    session = client.session(name)
    assert session.info().config["statistics"]
    assert session.predict(["s7", "s4999"]).values == pytest.approx([7, 4999])


def test_real_logs_come_out_right_with_no_tuning(push, client, name, shared_data):
    folder = shared_data / "baseball-2016"
    push((folder / "transitions.csv").read_bytes(), discount=1)
    reference = pd.read_csv(folder / "reference.csv", dtype={"state": str})
    values = client.session(name).predict(list(reference.state)).values
    assert values == pytest.approx(reference.computed_td0_fixed_point.to_numpy(), abs=1e-5)

    client.session(name).delete()
    push((shared_data.parent / "cases" / "corridor.csv").read_bytes(), discount=1)
    values = [state.value for state in client.session(name).values().states]
    assert (min(values), max(values)) == pytest.approx((1, 1), abs=0.05)


def test_options_must_agree_with_the_session(push):
    with pytest.raises(Problem, match="add --discount"):
        push(LOG, discount=None)
    with pytest.raises(Problem, match="--features: tiles"):
        push(FILES["csv"], features='{"kind": "tiles", "tiles": 0}')
    push(LOG, algorithm="td")
    for options in ({"discount": 0.9}, {"algorithm": "ctd"}, {"features": "3"}):
        with pytest.raises(Problem, match=f"exists with {next(iter(options))}"):
            push(LOG, **options)


def test_a_table_without_room_is_found_before_sending(push, client, name):
    push("s,r,sp\na,0,b\n", features='{"kind": "table", "max_states": 3}')
    with pytest.raises(Problem, match="to 4 states"):
        push("s,r,sp\n" + "a,0,c\n" * 60_000 + "c,0,d\n")
    assert client.session(name).info().transitions == 1


def test_encodings(push, client, name):
    push("s,r,sp\nда,0,нет\n".encode("cp1251"), encoding="windows-1251")
    assert "Windows-1252" in push('{"s": "café", "r": 0, "sp": "à"}'.encode("cp1252"))
    assert client.session(name).estimate().labels == ["да", "нет", "café", "à"]


@pytest.mark.parametrize("kind", ["csv", "npz"])
def test_a_long_file_is_never_in_memory_at_once(push, kind):
    rows = 3_000_000
    columns = {"s": np.full(rows, 0.5), "r": np.ones(rows)}
    text = b"s,r\n" + b"0.5,1\n" * rows
    content = text if kind == "csv" else saved(lambda out: np.savez(out, **columns))
    push("s,r\n0.5,1\n0.5,1\n")  # Whatever is imported on first use should not count.
    # Nor should sent requests, which httpx leaves in cycles until the collector next runs.
    thresholds = gc.get_threshold()
    gc.set_threshold(100, 2)
    tracemalloc.start()
    try:
        assert "Pushed 2,999,999" in push(content)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.set_threshold(*thresholds)
    assert peak < sum(column.nbytes for column in columns.values()) * 0.75


@pytest.mark.parametrize(
    ("header", "obs"),
    [("x,y,reward,next_x,next_y", "x,y"), ("x_0,x_1,reward,x_0_next,x_1_next", "x_*")],
)
def test_named_columns_bring_their_next_twins(push, learnt, header, obs):
    push(f"{header}\n1,0,1,0,2\n3,1,2,1,1\n", obs=obs)
    learnt([[1, 0], [3, 1]], [1, 2], [[0, 2], [1, 1]])


def test_vectors_that_numpy_shortened_are_not_taken_for_labels(push):
    frame = pd.DataFrame({"obs": list(RANDOM.random((3, 2000))), "reward": 1})
    with pytest.raises(Problem, match="shortened"):
        push(frame.to_csv())


def test_is_done_ends_an_episode_and_float_labels_are_noted(push, learnt):
    printed = push("state,reward,next_state,is_done\n1.0,1,2.0,0\n2.0,2,,1\n")
    assert "Kept labels such as '1.0' as text" in printed
    learnt(["1.0", "2.0"], [1, 2], ["2.0", None], [False, True])


@pytest.mark.parametrize(
    ("ids", "warned"),
    [("00110011", True), ("00112233", False), ("01201201", False), ("00550055", False)],
)
def test_episode_numbers_that_start_again_get_a_warning(
    server, name, tmp_path, capsys, ids, warned
):
    path = tmp_path / "runs.csv"
    path.write_text("episode,s,r\n" + "".join(f"{id},a,1\n" for id in ids))
    push_command(name, str(path), 0.5, url=server.url)
    assert ("Warning: The numbers in 'episode' start again" in capsys.readouterr().err) == warned
