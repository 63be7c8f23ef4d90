"""A saved state may be forged. It is refused, or else the session goes on working."""

from contextlib import suppress

import numpy as np
import pytest

from tdserve.errors import Diverged, InvalidSnapshot
from tests.learning.streams import arbitrary, both_layouts, copied, laid_out
from tests.learning.test_every_algorithm import answers, probe
from tests.support.learners import new_learner

SIZE = 3
FORMS = [
    {"algorithm": "averaged_td"},
    {"algorithm": "lstd"},
    {"algorithm": "ctd", "epoch_length": 16},
    {"algorithm": "ctd", "epoch_length": 16, "statistics": False, "radius": 1.0},
]
some_forms = pytest.mark.parametrize("form", FORMS, ids=str)


def saved(form, sparse):
    learner = new_learner(SIZE, sparse, **form)
    learner.update(laid_out(arbitrary(170, SIZE), sparse))
    return learner.state()


@some_forms
@both_layouts
def test_a_missing_or_misshapen_array_is_refused(form, sparse):
    state = saved(form, sparse)
    for name, array in state.items():
        others = {key: value for key, value in state.items() if key != name}
        wrong = [array[None], array.astype(np.uint8 if array.dtype == np.int64 else np.complex128)]
        if array.size:
            wrong.append(np.full_like(array, np.inf if array.dtype == float else -1))
        for forged in [others, *(others | {name: value} for value in wrong)]:
            with pytest.raises(InvalidSnapshot):
                new_learner(SIZE, sparse, **form).load(copied(forged))


@some_forms
@both_layouts
def test_another_size_is_refused(form, sparse):
    with pytest.raises(InvalidSnapshot):
        new_learner(SIZE - 1, sparse, **form).load(copied(saved(form, sparse)))


def forgeries(array, rng):
    yield from (array[1:], array[..., 1:], np.concatenate([array, array]))
    whole = array.dtype == np.int64
    for value in [0, 1, SIZE, 2**53, 2**62] if whole else [0, -1, 5e-324, 1e150, 1e300, -1.7e308]:
        yield np.full_like(array, value)
        for at in rng.permutation(array.size)[:3]:
            forged = array.copy()
            forged.flat[at] = value
            yield forged


@some_forms
@both_layouts
def test_a_forged_state_that_loads_is_harmless(form, sparse):
    state, rng = saved(form, sparse), np.random.default_rng(0)
    more, rows, outcomes = laid_out(arbitrary(23, SIZE), sparse), probe(SIZE, sparse), set()
    for name, array in state.items():
        for forged in forgeries(array, rng):
            learner = new_learner(SIZE, sparse, **form)
            try:
                learner.load(copied(state | {name: forged}))
            except InvalidSnapshot:
                outcomes.add("refused")
                continue
            outcomes.add("loaded")
            answers(learner, rows)
            with suppress(Diverged):
                learner.update(more)
                answers(learner, rows)
    assert outcomes == {"refused", "loaded"}
