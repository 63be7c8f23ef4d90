import pytest
from pydantic import ValidationError

from tdserve.errors import LimitExceeded
from tdserve.limits import Limits
from tests.features.support import SPECS, parse


def box(kind, dimensions=1, **settings):
    return {"kind": kind, "low": [0] * dimensions, "high": [1] * dimensions, **settings}


@pytest.mark.parametrize(
    ("short", "full"),
    [
        (1, {"kind": "vector", "size": 1, "bias": False}),
        ("table", {"kind": "table", "max_states": 1024}),
        (box("tiles"), box("tiles", tilings=8, tiles=8, size=None)),
        (box("fourier"), box("fourier", order=3)),
    ],
)
def test_shorthands_and_defaults(short, full):
    assert SPECS.dump_python(parse(short)) == full


def test_the_schema_allows_the_shorthands():
    number, word, _ = SPECS.json_schema()["anyOf"]
    assert (number["type"], number["minimum"], word["const"]) == ("integer", 1, "table")


@pytest.mark.parametrize(
    ("settings", "capacity"),
    [
        ({"kind": "vector", "size": 3, "bias": True}, 4),
        ({"kind": "table", "max_states": 7}, 7),
        ({"kind": "sparse", "size": 100_000}, 100_000),
        (box("tiles", 2), 648),
        (box("tiles", 30, size=4096), 4096),
        (box("fourier", 3), 64),
    ],
)
def test_capacity(settings, capacity):
    spec = parse(settings)
    assert spec.capacity == capacity
    spec.check(Limits(max_features=capacity))
    with pytest.raises(LimitExceeded):
        spec.check(Limits(max_features=capacity - 1))


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        *((junk, "give the number of features") for junk in (True, 2.5, "3", None, [3], {})),
        ({"kind": "rbf"}, "one of vector, table, sparse, tiles, fourier"),
        ({"kind": ["table"]}, "one of vector"),
        (0, "greater than or equal to 1"),
        ({"kind": "sparse", "size": True}, "valid integer"),
        ({"kind": "vector", "size": 3, "bias": 1}, "valid boolean"),
        ({"kind": "table", "size": 3}, "Extra inputs"),
        (box("tiles", 0), "at least 1 item"),
        (box("tiles", 1000), "1,000 dimensions are too many"),
        (box("tiles", tilings=10**9), "less than or equal to 1024"),
        (box("tiles", size=7), "raise size"),
        (box("fourier", order=10**9), "less than or equal to 1023"),
        (box("fourier", high=[1, 2]), "low has 1 numbers and high has 2"),
        (box("fourier", 2, low=[0, 1]), r"low\[1\] is 1.0 and high\[1\] is 1.0"),
        (box("tiles", low=[-1e308], high=[1e308]), "overflows"),
        (box("tiles", high=[float("inf")]), "finite"),
        (box("tiles", high=[10**400]), "number"),
        (box("tiles", high=[True]), "valid number"),
    ],
)
def test_bad_settings_are_explained(settings, complaint):
    with pytest.raises(ValidationError, match=complaint):
        parse(settings)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        (box("tiles", 6), "4,251,528 features.*hash the tiles"),
        (box("fourier", 64, order=999), r'about 1\.0e\+192 features.*lower "order"'),
        ({"kind": "table", "max_states": 10**4000}, r'1\.0e\+4000 .*Lower "max_states"'),
    ],
)
def test_too_many_features_are_refused_with_a_remedy(settings, complaint):
    with pytest.raises(LimitExceeded, match=complaint):
        parse(settings).check(Limits())
