"""What must hold for every form of every registered algorithm."""

import weakref
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tdserve.arrays import Sparse
from tdserve.errors import Diverged
from tdserve.learning import ALGORITHMS, NO_CHOICES, Transitions
from tdserve.learning.links import UNLINKED
from tdserve.limits import Limits
from tests.learning.reading import answers, asked, probe
from tests.learning.streams import (
    FORMS,
    ROUTES,
    arbitrary,
    arrays_of,
    both_layouts,
    coded,
    copied,
    every_form,
    for_policy,
    laid_out,
    tangled,
)
from tests.support.covering import every_pair, in_turn
from tests.support.learners import dense_batch, new_learner

SIZE = 11
COUNT = 1300  # past the first merge of blocks
LAYOUTS = {
    "dense": (SIZE, {}),
    "wide": (100, {}),
    "table": (40, {"active": 1}),
    "large table": (400, {"active": 1}),
    "tiles": (100, {"active": 4}),
    "sparse sums": (100, {"active": 4, "capacity": 2000}),
    "sparse solves": (3000, {"active": 4}),
}


def cuts(seed, count=COUNT):
    """Batches from one row to hundreds, and an empty one."""
    rng = np.random.default_rng(seed)
    return pairwise(sorted([0, 0, 1, 2, 8, 16, 17, 1024, count, *rng.integers(count, size=25)]))


def restarted(learner, size, sparse, form):
    fresh = new_learner(size, sparse, **form)
    fresh.load(copied(learner.state()))
    return fresh


def learnt_alike_in_pieces(batch, size, form, links=UNLINKED, choices=NO_CHOICES):
    """Checks that cuts, restarts and reads change no answer, and returns the unbroken learner."""
    sparse, rows = isinstance(batch.obs, Sparse), asked(batch, choices)
    whole, learner = (new_learner(size, sparse, **form) for _ in range(2))
    whole.update(batch, links, choices)
    for turn, (start, stop) in enumerate(cuts(3, len(batch.reward))):
        learner.update(*(column.part(start, stop) for column in (batch, links, choices)))
        if turn % 16 == 0:
            answers(learner, rows)
        if turn % 3 == 0:
            learner = restarted(learner, size, sparse, form)
    assert whole.theta().any()
    assert answers(learner, rows) == answers(whole, rows)
    return whole


def rows_for(layout):
    """The rows, and the size and settings of a learner for them."""
    size, shape = LAYOUTS[layout]
    return coded(COUNT, size, shape["active"]) if shape else arbitrary(COUNT, size), size, shape


@every_form
@both_layouts
def test_cuts_restarts_and_reads_change_no_bit(form, sparse):
    batch, rows = laid_out(arbitrary(COUNT, SIZE), sparse), probe(SIZE, sparse)
    whole, learner = new_learner(SIZE, sparse, **form), new_learner(SIZE, sparse, **form)
    whole.update(batch)
    for turn, (start, stop) in enumerate(cuts(1)):
        learner.update(batch.part(start, stop))
        if turn % 5 == 0:
            answers(learner, rows)
        if turn % 2 == 0:
            learner = restarted(learner, SIZE, sparse, form)
    assert learner.theta().any()
    assert answers(learner, rows) == answers(whole, rows)


@pytest.mark.parametrize(
    ("form", "layout"),
    [
        *in_turn(FORMS, ["table", "large table"]),
        *in_turn(FORMS, ["tiles", "sparse sums"]),
        ({}, "sparse solves"),
        ({"algorithm": "ctd", "half_life": 100}, "sparse solves"),
        ({"algorithm": "lstd", "half_life": 1.5, "trace_decay": 0.7}, "sparse solves"),
    ],
    ids=str,
)
def test_cuts_and_restarts_change_no_bit_of_a_table_or_tile_code(form, layout):
    batch, size, shape = rows_for(layout)
    learnt_alike_in_pieces(batch, size, form | shape)


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"trace_decay": 0.7},
        {"algorithm": "ctd", "trace_decay": 1},
        {"trace_decay": 0.7, "half_life": 4},
        {"half_life": 150},
        {"trace_decay": 0.5, "limits": Limits(max_open_episodes=5)},
    ],
    ids=["default", "traces", "ctd", "forgetful", "half-life", "crowded"],
)
@pytest.mark.parametrize("layout", ["dense", "wide", "table", "tiles", "sparse sums"])
def test_cuts_and_restarts_change_no_bit_of_interleaved_episodes(form, layout):
    stream, size, shape = rows_for(layout)
    batch, links = tangled(stream, ids=20)
    learnt_alike_in_pieces(batch, size, form | shape, links)


POLICY_FORMS = [
    *({"algorithm": name} for name in ALGORITHMS),
    *({"algorithm": name, "trace_decay": 0.5, "half_life": 100} for name in ALGORITHMS),
    {"statistics": False, "trace_decay": 0.5},
    {"algorithm": "ctd", "statistics": False},
    {"algorithm": "lstd", "half_life": 4},
]


@pytest.mark.parametrize(
    ("form", "layout", "route"),
    [
        *every_pair(POLICY_FORMS, ["dense", "table", "sparse sums"], ROUTES),
        ({"trace_decay": 0.5}, "sparse solves", "ratios"),
        ({}, "sparse solves", "actions"),
    ],
    ids=str,
)
def test_cuts_and_restarts_change_no_bit_of_another_policys_values(form, layout, route):
    stream, size, shape = rows_for(layout)
    batch, links = tangled(stream)
    batch, choices = for_policy(batch, route)
    learnt_alike_in_pieces(batch, size, form | shape | ROUTES[route], links, choices)


def test_cuts_and_restarts_change_no_bit_once_the_groups_fold_and_the_check_is_full():
    form = {"active": 1, "limits": Limits(max_session_bytes=600_000)}
    batch, links = tangled(coded(24_000, 60, 1), ids=50)
    whole = learnt_alike_in_pieces(batch, 60, form, links)
    assert 0 < whole.analysis().returns.shares.counts.sum() < 0.8 * whole.transitions
    assert whole.state()["statistics.groups.pairs.keys"].size < 10_000


@pytest.mark.parametrize("active", [None, 1], ids=["dense", "table"])
def test_cuts_and_restarts_change_no_bit_once_the_check_samples(active):
    count, form = 600_000 if active else 150_000, {"active": active}
    stream = coded(count, 6, 1) if active else arbitrary(count, 6)
    (batch, links), whole = tangled(stream, ids=20), new_learner(6, bool(active), **form)
    whole.update(batch, links)
    assert whole.analysis().returns.shares.counts.sum() < 0.8 * whole.transitions
    learner, rows = new_learner(6, bool(active), **form), probe(6, bool(active))
    for start, stop in cuts(4, len(batch.reward)):
        learner.update(batch.part(start, stop), links.part(start, stop))
        learner = restarted(learner, 6, bool(active), form)
    assert answers(learner, rows) == answers(whole, rows)


@pytest.mark.parametrize("algorithm", ["averaged_td", "ctd"])
@pytest.mark.parametrize(
    ("limit", "has_sums", "has_intervals"),
    [(300_000, True, True), (130_000, True, False), (60_000, False, False)],
    ids=["blocks folded", "blocks dropped", "sums dropped"],
)
def test_statistics_give_way_at_a_fixed_count(algorithm, limit, has_sums, has_intervals):
    form = {"algorithm": algorithm, "active": 1, "limits": Limits(max_session_bytes=limit)}
    whole = learnt_alike_in_pieces(coded(COUNT, 300, 1), 300, form)
    report = whole.analysis().diagnostics()
    assert (report.rank is not None, report.sampling_error is not None) == (has_sums, has_intervals)
    assert ("statistics_dropped" in [w.code for w in report.warnings]) == (not has_intervals)
    assert whole.saved_bytes <= limit


@pytest.mark.parametrize(("form", "origin"), in_turn(FORMS, ["zero", "initial_theta"]), ids=str)
def test_when_a_table_grows_changes_no_bit(form, origin):
    rng = np.random.default_rng(0)
    path = rng.integers(1 + np.arange(COUNT + 1) // 20)
    first_seen = np.unique(path, return_index=True)[1]
    path = np.argsort(path[np.sort(first_seen)])[np.unique(path, return_inverse=True)[1]]
    size, ones = path.max() + 1, np.ones(COUNT)
    obs, ahead = (Sparse(np.arange(COUNT + 1), states, ones) for states in (path[:-1], path[1:]))
    batch = Transitions(obs, rng.random(COUNT), ahead, 0.9 * ones, ones == 0)
    initial = None if origin == "zero" else rng.random(100).tolist()
    form = form | {"initial_theta": initial, "active": 1, "capacity": 100}

    whole, learner = (new_learner(0, True, **form) for _ in range(2))
    whole.grow(size)
    whole.update(batch)
    for turn, (start, stop) in enumerate(cuts(2)):
        seen = path[: stop + 1].max() + 1 if stop else 0
        learner.grow(seen)
        learner.update(batch.part(start, stop))
        if turn % 2 == 0:
            learner = restarted(learner, seen, True, form)
    assert_array_equal(learner.visits(), np.bincount(path[:-1], minlength=size))
    assert answers(learner, probe(size, True)) == answers(whole, probe(size, True))


@every_form
def test_dense_and_sparse_rows_agree(form):
    batch, thetas = arbitrary(2040, SIZE), []
    for sparse in False, True:
        learner = new_learner(SIZE, sparse, **form)
        learner.update(laid_out(batch, sparse))
        thetas.append(learner.theta())
    # Self-tuned pooled CTD whitens dense rows, and only scales sparse ones.
    whitens = form["algorithm"] == "ctd" and form.keys() <= {
        "algorithm",
        "radius",
        "trace_decay",
        "half_life",
    }
    assert_allclose(*thetas, rtol=0, atol=0.03 if whitens else 1e-9)


@every_form
@both_layouts
def test_a_batch_is_neither_changed_nor_kept(form, sparse):
    batch, thetas = laid_out(arbitrary(100, SIZE), sparse), []
    for overwrite in False, True:
        learner, first = new_learner(SIZE, sparse, **form), laid_out(arbitrary(45, SIZE), sparse)
        before = [array.copy() for array in arrays_of(first)]
        learner.update(first)
        for array, old in zip(arrays_of(first), before, strict=True):
            assert_array_equal(array, old)
            if overwrite:
                array[...] = 0
        learner.update(batch)
        thetas.append(learner.theta())
    assert_array_equal(*thetas)


@every_form
@both_layouts
def test_next_obs_means_nothing_where_the_discount_is_zero(form, sparse):
    batch, found = arbitrary(300, SIZE), []
    for junk in 0.0, 1.7e308:
        batch.next_obs[batch.discount == 0] = junk
        learner = new_learner(SIZE, sparse, **form)
        learner.update(laid_out(batch, sparse))
        found.append(answers(learner, probe(SIZE, sparse)))
    assert found[0] == found[1]


@every_form
@both_layouts
@pytest.mark.parametrize("column", ["obs", "reward", "next_obs"])
def test_an_overflow_names_its_row(form, sparse, column):
    batch = arbitrary(100, SIZE)
    batch.discount[70] = 0.9
    getattr(batch, column)[70] = 1e200
    with pytest.raises(Diverged) as refusal:
        new_learner(SIZE, sparse, **form).update(laid_out(batch, sparse))
    assert refusal.value.row == 70


@every_form
@both_layouts
def test_odd_data_gives_finite_answers_or_a_refusal(form, sparse):
    usual, rows, answered = arbitrary(130, 3), probe(3, sparse), 0
    scales = [(0, 0), (0, 1), (1, 0), (1e-320, 1), (1e-145, 1e140), (1e-70, 1e70), (1e140, 1e-300)]
    for features, rewards in [*scales, (1e148, 1e148), ([1e-140, 1, 1e140], 1)]:
        obs, ahead = usual.obs * features, usual.next_obs * features
        batch = laid_out(dense_batch(obs, usual.reward * rewards, ahead, usual.discount), sparse)
        learner = new_learner(3, sparse, **form)
        try:
            learner.update(batch)
        except Diverged:
            continue
        assert answers(restarted(learner, 3, sparse, form), rows) == answers(learner, rows)
        answered += 1
    assert answered >= 5


@every_form
@both_layouts
def test_a_fresh_session(form, sparse):
    learner = new_learner(2, sparse, initial_theta=[0.25, -0.25], **form)
    report = learner.analysis().diagnostics()
    assert learner.theta().tolist() == learner.values(probe(2, sparse)).tolist() == [0.25, -0.25]
    assert (report.status, report.transitions, report.warnings) == ("warming_up", 0, [])
    assert learner.history() == []
    assert learner.nbytes < 8192


@every_form
@both_layouts
def test_saved_bytes_is_about_right(form, sparse):
    learner = new_learner(SIZE, sparse, **form)
    learner.update(laid_out(arbitrary(COUNT, SIZE), sparse))
    state = learner.state()
    assert {array.dtype for array in state.values()} <= {np.dtype(float), np.dtype(np.int64)}
    assert learner.saved_bytes == pytest.approx(sum(a.nbytes for a in state.values()), rel=0.25)


@every_form
@pytest.mark.parametrize("active", [None, 1], ids=["dense sums", "sparse sums"])
def test_nothing_outlives_its_use(form, active):
    """The memory budget counts on a forgotten session, or a loaded file, being freed at once."""
    first, learner = (new_learner(SIZE, True, active=active, **form) for _ in range(2))
    first.update(coded(200, SIZE, 1))
    state = copied(first.state())
    learner.load(state)
    watched = [weakref.ref(thing) for thing in (first, *state.values())]
    del first, state
    assert [ref() for ref in watched] == [None] * len(watched)


def test_blocks_that_are_given_up_are_freed():
    learner = new_learner(SIZE, True, active=1)
    learner.update(coded(200, SIZE, 1))
    blocks = weakref.ref(learner._statistics._blocks)
    learner.shed(1)  # The check against returns goes first.
    assert blocks()
    learner.shed(1)
    assert blocks() is None
