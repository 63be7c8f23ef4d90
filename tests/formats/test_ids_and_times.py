import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from tdserve.arrays import NO_EPISODE
from tdserve.errors import MalformedBody, Problem
from tdserve.formats import read_events, read_query, read_transitions
from tdserve.limits import Limits
from tests.formats.support import (
    ARROW,
    CSV,
    JSON,
    LABEL,
    NDJSON,
    ONE,
    arrow,
    ndjson,
    place,
    records,
)

LONG = 30_000  # rows, which every format reads in several slices


def body(kind, **columns):
    rows = len(next(iter(columns.values())))
    columns = {"obs": ["a"] * rows, "reward": [0] * rows, "terminated": [True] * rows} | columns
    if kind == ARROW:
        return arrow(columns)
    if kind == CSV:
        cells = zip(*columns.values(), strict=True)
        lines = [columns, *(["" if c is None else str(c) for c in row] for row in cells)]
        return "\n".join(map(",".join, lines)).encode()
    return (json.dumps(columns) if kind == JSON else ndjson(records(columns))).encode()


def transitions(kind, traced=False, **columns):
    return read_transitions(body(kind, **columns), kind, LABEL, Limits(), traced=traced)


def events(kind, timed=False, **columns):
    return read_events(body(kind, **columns), kind, LABEL, Limits(), timed=timed)


def ids(kind, cells):
    return transitions(kind, episode=cells).episode.tolist()


def times(kind, cells):
    return events(kind, episode=[1] * len(cells), time=cells).time.tolist()


def refusal(read, *arguments, **columns):
    with pytest.raises(Problem) as caught:
        read(*arguments, **columns)
    return caught.value


every_format = pytest.mark.parametrize("kind", [JSON, NDJSON, CSV, ARROW])


@every_format
def test_an_integer_is_itself_however_it_is_written(kind):
    whole = [7, 0, -12, 2**53]
    for cells in whole, list(map(str, whole)), list(map(float, whole)):
        assert ids(kind, [*cells, None]) == [*whole, NO_EPISODE]
    assert ids(kind, [2**63 - 1, 2 - 2**63]) == [2**63 - 1, 2 - 2**63]


@every_format
def test_other_text_is_hashed_alike_in_every_format(kind):
    cells = ["007", "+7", "-0", "-", "7a", "é", "a" * 8, "a" * 9, "9" * 19, str(2**64 + 7), "7.5"]
    found = ids(kind, cells)
    assert found == ids(JSON, cells)
    assert len({*found, 7, 0, NO_EPISODE}) == len(cells) + 3


def test_hashes_never_change():
    """Saved sessions hold them. The first is SplitMix64, chained over the length and the text."""
    assert ids(JSON, ["u1"]) == [splitmix(splitmix(2) ^ int.from_bytes(b"u1")) - 2**64]
    assert transitions(JSON, episode=[1], env_id=["a"]).episode.tolist() == [-4734833031044756875]


def splitmix(value):
    value = (value + 0x9E3779B97F4A7C15) % 2**64
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        value = (value ^ value >> shift) * factor % 2**64
    return value ^ value >> 31


def test_integers_past_the_range_of_ids_are_their_text():
    for cells, kind in ([2**64 - 1, 5], pa.uint64()), ([-(2**63), 1 - 2**63], pa.int64()):
        expected = ids(JSON, list(map(str, cells)))
        assert ids(ARROW, pa.array(cells, kind)) == ids(JSON, cells) == expected
        assert min(expected) > NO_EPISODE + 1


@pytest.mark.parametrize(
    "array",
    [
        pa.array(["x", "3", None, "4"]).slice(1),
        pa.array(["3", None, "4"], pa.string_view()),
        pa.array(["3", "", "4"], pa.large_string()),
        pa.array(["3", None, "4"]).dictionary_encode(),
        pa.array([3, None, 4], pa.uint8()).dictionary_encode(),
        pa.array([3, np.nan, 4], pa.float32()),
        pa.array([Decimal(3), None, Decimal(4)]),
    ],
    ids=lambda array: str(array.type),
)
def test_arrow_types(array):
    assert ids(ARROW, array) == [3, NO_EPISODE, 4]


@every_format
def test_similar_ids_do_not_collide_in_a_long_body(kind):
    assert len(set(ids(kind, [f"user-{n}" for n in range(LONG)]))) == LONG


@every_format
def test_several_columns_make_one_id_in_any_order(kind):
    first, second = [1, 1, 2, 2, 1], [1, 2, 1, 2, 1]
    found = events(kind, episode=first, env_id=second).episode.tolist()
    assert (len(set(found)), found[0]) == (4, found[4])
    assert events(kind, EnvId=second, episode=first).episode.tolist() == found


@pytest.mark.parametrize("reader", [read_transitions, read_events])
def test_a_rows_id_does_not_depend_on_the_rows_beside_it(reader):
    owners = [{"episode": 1}, {"Episode": "u"}, {"episode": 1, "env_id": 2}, {"trajectory": 5}]
    if reader is read_transitions:
        owners += [
            {},
            {"episode": [1]},
            {"episode": 1.5, "env_id": 2},
            {"episode": 1, "Episode": 2},
        ]
    rows = [{"obs": "a", "reward": 0, "terminated": True} | owner for owner in owners]

    def found(rows):
        batch = reader(ndjson(rows).encode(), NDJSON, LABEL, Limits())
        return [NO_EPISODE] if batch.episode is None else batch.episode.tolist()

    assert found(rows) == [found([row])[0] for row in rows]
    assert found(rows)[4:] == [NO_EPISODE] * len(rows[4:])


@pytest.mark.parametrize(
    ("kind", "cells", "row"),
    [
        (JSON, [1, 2.5], 1),
        (JSON, [1] * LONG + [True], LONG),
        (NDJSON, ["a", {"id": 1}], 1),
        (ARROW, [1.0, 2.5], 1),
        (ARROW, [[1], [2]], 0),
        (ARROW, [b"a", b"b"], None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unreadable_id_is_refused_only_where_it_matters(kind, cells, row):
    batch = transitions(kind, episode=cells)
    assert batch.episode is None or batch.episode[-1] == NO_EPISODE
    assert "'episode'" in batch.notes[0]
    for problem in (
        refusal(transitions, kind, True, episode=cells),
        refusal(events, kind, episode=cells),
    ):
        assert place(problem) == ("invalid_data", row, "episode")


def test_an_id_column_that_is_ignored_must_still_be_json():
    sound = body(JSON, obs=["a"] * LONG, episode=[1] * (LONG - 1))
    assert "length" in read_transitions(sound, JSON, LABEL, Limits()).notes[0]
    with pytest.raises(MalformedBody):
        read_transitions(sound.replace(b"1]", b"1x]"), JSON, LABEL, Limits())


def test_ids_and_times_change_no_reading_of_transitions_or_queries():
    text = b'Time,Episode\nobs;reward;done;time;episode\n1.234;0;1;"0,5";"1,5"\n'
    batch = read_transitions(text, CSV, ONE, Limits())
    assert batch.obs.tolist() == [[1.234]]
    assert "Ignored columns: 'time'." in batch.notes
    query = read_query(b"episode,time\nobs,time,time\n2,x,y\n", CSV, ONE, Limits())
    assert query.obs.tolist() == [[2]]


def test_a_header_of_events_may_have_spaces():
    batch = read_events(b"episode time obs reward\n4 2 a 1\n", CSV, LABEL, Limits())
    assert (batch.episode.tolist(), batch.time.tolist()) == ([4], [2])


NOON = dt.datetime(2024, 3, 1, 12, tzinfo=dt.UTC)
SPELLINGS = {
    "2024-03-01": -43_200,
    "2024-03-01T12:00:00": 0,
    "2024-03-01 12:00": 0,
    "2024-03-01T12:00:00.25Z": 0.25,
    "2024-03-01T13:30:00+01:30": 0,
    "2024-03-01T12:00:00.500000001-0100": 3600.5,
}


@every_format
def test_iso_times_alone_and_mixed(kind):
    expected = [NOON.timestamp() + offset for offset in SPELLINGS.values()]
    assert times(kind, list(SPELLINGS)) == expected
    assert [times(kind, [text])[0] for text in SPELLINGS] == expected
    np.testing.assert_array_equal(times(kind, [1.5, None, -2]), [1.5, np.nan, -2])


@pytest.mark.parametrize("kind", [JSON, CSV])
def test_numbers_among_dates(kind):
    assert times(kind, [5, "1970-01-02", 0.5]) == [5, 86_400, 0.5]


def test_arrow_moments():
    moment = NOON + dt.timedelta(milliseconds=123)
    for unit, zone in ("ms", None), ("us", "UTC"), ("ns", "Asia/Tokyo"):
        assert times(ARROW, pa.array([moment], pa.timestamp(unit, zone))) == [moment.timestamp()]
    for kind in pa.date32(), pa.date64():
        assert times(ARROW, pa.array([dt.date(1969, 12, 30)], kind)) == [-2 * 86_400]
    assert times(ARROW, pa.array(["1970-01-02"] * 2).dictionary_encode()) == [86_400] * 2


@every_format
@pytest.mark.parametrize("bad", ["01/02/2024", "2024-13-01", "noon"])
def test_a_bad_time_is_named(kind, bad):
    problem = refusal(times, kind, [None, *["2024-03-01"] * LONG, bad])
    assert place(problem) == ("invalid_data", LONG + 1, "time")
    assert "ISO 8601" in problem.detail


@every_format
def test_what_an_event_lacks_is_named(kind):
    problem = refusal(events, kind, episode=["a", "b"], Env_Id=["a", None])
    assert (place(problem), "any constant" in problem.detail) == (
        ("invalid_data", 1, "Env_Id"),
        True,
    )
    assert place(refusal(events, kind, time=[1])) == ("invalid_data", 0, "episode")
    assert place(refusal(events, kind, True, episode=[1])) == ("invalid_data", 0, "time")
    assert place(refusal(events, kind, True, episode=[1, 1], time=[1, None]))[1:] == (1, "time")


@every_format
def test_a_next_observation_on_events_is_ignored_with_a_note(kind):
    notes = events(kind, episode=[1], next_obs=[None], sp=["b"]).notes
    assert "'next_obs', 'sp'" in notes[0]
    assert "…/transitions" in notes[1]
