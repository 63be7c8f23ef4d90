"""A saved state may be forged. It is refused, or else the session goes on working."""

from collections import defaultdict
from contextlib import suppress
from itertools import product

import numpy as np
import pytest

from tdserve.errors import Diverged, InvalidSnapshot
from tests.learning.reading import answers, probe
from tests.learning.streams import arbitrary, coded, copied, laid_out, tangled
from tests.support.covering import in_turn
from tests.support.learners import new_learner

SIZE = 5
FORMS = [
    {"algorithm": "averaged_td"},
    {"algorithm": "averaged_td", "statistics": False},
    {"algorithm": "lstd", "rules": 1},
    {"algorithm": "averaged_td", "half_life": 5},
    {"algorithm": "ctd", "epoch_length": 16, "trace_decay": 0.5},
    {"algorithm": "ctd", "epoch_length": 16},
    {"algorithm": "ctd", "epoch_length": 16, "statistics": False, "radius": 1.0},
    {"algorithm": "tdrc", "statistics": False},
    {"algorithm": "tdrc", "statistics": False, "step_size": 0.05},
]
some_forms = pytest.mark.parametrize("form", FORMS, ids=str)
LAYOUTS = {
    "dense": {"sparse": False},
    "sparse": {"sparse": True},
    "table": {"sparse": True, "active": 1},
    "tiles": {"sparse": True, "active": 2, "capacity": 2000},
}
every_layout = pytest.mark.parametrize("layout", LAYOUTS)


def fresh(form, layout, size=SIZE):
    return new_learner(size, **LAYOUTS[layout], **form)


def rows_for(layout, count):
    if active := LAYOUTS[layout].get("active"):
        return tangled(coded(count, SIZE + 1, active))
    return tangled(laid_out(arbitrary(count, SIZE), layout == "sparse"))


def saved(form, layout):
    learner = fresh(form, layout)
    learner.update(*rows_for(layout, 170))
    return learner.state()


@pytest.mark.parametrize(
    ("form", "layout"),
    [*in_turn(FORMS, ["dense"]), *in_turn(FORMS, ["tiles", "table", "sparse"])],
    ids=str,
)
def test_a_missing_or_misshapen_array_is_refused(form, layout):
    state = saved(form, layout)
    for name, array in state.items():
        others = {key: value for key, value in state.items() if key != name}
        wrong = [array[None], array.astype(np.uint8 if array.dtype == np.int64 else np.complex128)]
        if array.size and not name.endswith(("marks", "founders")):  # Any integer is such a hash.
            wrong.append(np.full_like(array, np.inf if array.dtype == float else -1))
        for forged in [others, *(others | {name: value} for value in wrong)]:
            with pytest.raises(InvalidSnapshot):
                fresh(form, layout).load(copied(forged))


@some_forms
@every_layout
def test_another_size_is_refused(form, layout):
    with pytest.raises(InvalidSnapshot):
        fresh(form, layout, SIZE - 2).load(copied(saved(form, layout)))


def forgeries(array, rng):
    yield from (array[1:], array[..., 1:], np.concatenate([array, array]))
    whole = array.dtype == np.int64
    for value in [0, 1, SIZE, 2**53, 2**62] if whole else [0, -1, 5e-324, 1e150, 1e300, -1.7e308]:
        yield np.full_like(array, value)
        for at in rng.permutation(array.size)[:2]:
            forged = array.copy()
            forged.flat[at] = value
            yield forged


def part_of(name, form, layout):
    """Sessions that agree in this load the array with the same code."""
    return name, layout == "dense", form["algorithm"] if name.startswith("estimator") else None


@pytest.fixture(scope="module")
def holders():
    found = defaultdict(list)
    for form, layout in product(FORMS, LAYOUTS):
        for name, array in saved(form, layout).items():
            if array.size:
                found[part_of(name, form, layout)].append((form, layout))
    return found


def share_of_forgeries(form, layout, holders):
    """Those of each array are dealt out among all the sessions that have it."""
    state, rng = saved(form, layout), np.random.default_rng(0)
    for name, array in state.items():
        dealt = in_turn(forgeries(array, rng), holders[part_of(name, form, layout)])
        yield from (state | {name: forged} for forged, to in dealt if to == (form, layout))


@every_layout
def test_a_forged_state_that_loads_is_harmless(layout, holders):
    more, rows, outcomes = rows_for(layout, 23), probe(SIZE, layout != "dense"), set()
    for form in FORMS:
        for forged in share_of_forgeries(form, layout, holders):
            learner = fresh(form, layout)
            try:
                learner.load(copied(forged))
            except InvalidSnapshot:
                outcomes.add("refused")
                continue
            outcomes.add("loaded")
            answers(learner, rows)
            with suppress(Diverged):
                learner.update(*more)
                answers(learner, rows)
    assert outcomes == {"refused", "loaded"}
