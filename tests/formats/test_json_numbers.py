"""The compiled reader of numbers, against Python's own."""

import json
import random
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tdserve.formats.json import slices
from tdserve.formats.json.doubles import read_doubles
from tdserve.formats.json.structure import as_text
from tests.formats.support import ONE, PAIR, place, read, refusal

EDGES = """0 0.0 -0.0 -0e0 0e999 1e-999 1E+2 1e23 8.5e22 9007199254740993 9007199254740995
9007199254740992.5 4503599627370497.5 9999999999999999999 18446744073709551616 5e-324 2.4e-324
2.5e-324 2.2250738585072011e-308 2.2250738585072013e-308 1.7976931348623158e308 1e-342 1e308
0.000000000000000000000000000000012345678901234567890123456789 1.00000000000000000000000000"""


def bits(text):
    """Of each number in the text, or None if the reader leaves it to the general parser."""
    found = np.empty(text.count(",") + 1)
    return read_doubles(as_text(text.encode()), None, found) and found.view(np.uint64).tolist()


def pythons(numbers):
    return np.array([float(number) for number in numbers]).view(np.uint64).tolist()


def doubles(count):
    drawn = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64).view(np.float64)
    return drawn[np.isfinite(drawn)].tolist()


def test_the_edges_of_the_range_and_of_rounding():
    assert bits(",".join(EDGES.split())) == pythons(EDGES.split())


@pytest.mark.parametrize("form", ["%r", "%.6g", "%.15g", "%.18e", "%.30e", "%.25f"])
def test_doubles_as_programs_print_them(form):
    numbers = [form % x for x in doubles(10_000) + np.random.default_rng(1).random(10_000).tolist()]
    assert bits(", ".join(numbers)) == pythons(numbers)


def test_every_length_at_every_power_of_ten():
    draw = random.Random(0).randrange
    numbers = [f"{draw(10**n)}e{power}" for power in range(-360, 309) for n in range(1, 20)]
    numbers = [number for number in numbers if float(number) < np.inf]
    assert bits(",".join(numbers)) == pythons(numbers)


def test_numbers_at_and_beside_the_middle_of_two_doubles():
    near_whole = (2.0 ** np.random.default_rng(2).uniform(48, 64, 2000)).tolist()
    with localcontext(prec=2000):
        middles = [
            (Decimal(x) + Decimal(np.nextafter(x, 0))) / 2 for x in doubles(2000) + near_whole
        ]
    short = [f"{middle:.18e}" for middle in middles]
    assert bits(",".join(short)) == pythons(short)
    # Some of these are left to the general parser, so they take the whole path.
    exact = ",".join(f"{middle:e}" for middle in middles)
    columns = read(f'{{"obs": [{exact}], "reward": [{exact}], "next_obs": [{exact}]}}', shape=ONE)
    assert columns.reward.view(np.uint64).tolist() == pythons(middles)


def test_the_integer_minus_zero_has_no_sign():
    assert bits("-0") == pythons([json.loads("-0")]) == [0]


@settings(max_examples=1000)
@given(st.lists(st.sampled_from([*"[[]],,0129.-+eE \n\0:", "12345678", "[1,2]", "null"])))
@example(["1.7976931348623159e308"])
@example(["[1,2],"])
@example(["[01,2]"])
@example(["[1.,2]"])
@example(["[1e,2]"])
@example(["[1,2,3]"])
@example(["[1 2]"])
def test_it_takes_only_json_of_the_right_shape(parts):
    text = "".join(parts)
    for size in (), (2,):
        found = np.empty((len(text), *size))
        if counts := read_doubles(as_text(text.encode()), None, found):
            expected = np.array(json.loads(f"[{text}]"), np.float64)
            assert np.isfinite(expected).all()
            np.testing.assert_array_equal(found[: counts[1]], expected, strict=True)


def test_it_never_writes_past_its_array():
    room = np.zeros(3)
    assert read_doubles(as_text(b"1,2,3"), None, room[:2]) is None
    assert room[2] == 0


def path_with_endings(rows):
    states = np.random.default_rng(0).normal(size=(rows + 1, 2))
    ended = np.arange(rows) % 7 == 3
    ahead = [None if end else state for state, end in zip(states[1:].tolist(), ended, strict=True)]
    return {
        "obs": states[:-1].tolist(),
        "reward": states[1:, 0].tolist(),
        "next_obs": ahead,
        "terminated": ended.tolist(),
    }


@pytest.mark.parametrize("layout", [{}, {"separators": (",", ":")}, {"indent": "\t"}])
def test_columns_in_any_layout_never_become_python_objects(layout, monkeypatch):
    columns, parsed, parse = path_with_endings(5000), [], slices.parse
    monkeypatch.setattr(slices, "parse", lambda text, _: parsed.append(text) or parse(text, _))
    found = read(json.dumps(columns, **layout))
    assert found.obs.tolist() == columns["obs"]
    assert found.reward.tolist() == columns["reward"]
    assert found.next_obs.tolist() == [state or [0, 0] for state in columns["next_obs"]]
    assert sum(b"." in text for text in parsed) == 1  # The slice that shows the first null.


def test_only_a_terminated_row_may_hold_anything():
    columns = path_with_endings(5000)
    columns["next_obs"][2005] = "anything"
    assert read(columns).next_obs[4001].tolist() == columns["next_obs"][4001]
    columns["next_obs"][4001] = None
    assert place(refusal(columns, shape=PAIR)) == ("invalid_data", 4001, "next_obs")
