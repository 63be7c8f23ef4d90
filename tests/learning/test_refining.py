"""Predictions between single writes, which start from the last solve."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tdserve.arrays import Sparse, take_rows
from tdserve.learning import NO_CHOICES, Outdated, Transitions
from tdserve.limits import Limits
from tests.learning.reading import asked
from tests.learning.streams import ROUTES, arbitrary, coded, for_policy, laid_out
from tests.support.large_tables import LARGE, one_hot, table_batch, table_learner
from tests.support.learners import dense_batch, densified, new_learner

SIZE, COUNT, STEPS = 72, 6000, 40


class Answer(NamedTuple):
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    refined: bool

    @property
    def widths(self):
        return self.upper - self.lower


def solved(learner, rows):
    values = learner.values(rows)
    return Answer(values, *learner.analysis().intervals(rows, values, 0.95), False)


def predict(learner, rows):
    """As the service does."""
    found = None
    with suppress(Outdated):
        found = learner.refine(rows)() if learner.can_refine else None
    values, analysis, shift = found or learner.predict(rows)()
    return Answer(values, *analysis.intervals(rows, values, 0.95, shift), bool(found))


def wandering(size, active):
    """A table's rows, or a tile code's, along a walk that soon has been everywhere."""
    rng, tilings = np.random.default_rng(0), np.arange(active)
    places = rng.integers(size - 2 * active + 2, size=(COUNT + 1, 1))
    indices = (places + tilings) // active * active + tilings
    rows = Sparse(np.arange(COUNT + 2) * active, indices.ravel(), np.ones(indices.size))
    obs, ahead = (take_rows(rows, np.arange(COUNT) + step) for step in (0, 1))
    discount = rng.choice([0.0, 0.9, 1.0], COUNT, p=[0.1, 0.8, 0.1])
    return Transitions(obs, rng.normal(1, 1, COUNT), ahead, discount, discount == 0)


def steps(states, ahead, reward=1.0, discount=0.9):
    discount = np.full(len(states), discount, float)
    reward = np.full(len(states), reward, float)
    return Transitions(one_hot(states), reward, one_hot(ahead), discount, discount == 0)


def ring(discount=0.9, noise=1.0, **config):
    """A table that has been read. Its first states go round, with 50 visits each."""
    states, learner = np.arange(50 * SIZE) % SIZE, new_learner(100, True, active=1, **config)
    reward = 1 + noise * np.random.default_rng(0).normal(size=len(states)) * (states < SIZE - 2)
    discounts = np.where(states == SIZE - 1, 0, discount)
    learner.update(steps(states, (states + 1) % SIZE, reward, discounts))
    predict(learner, one_hot([0]))
    return learner


def quiet_ring():
    """So noisy, but for its last two states, that what befalls those is no news overall."""
    return ring(noise=30)


LAYOUTS = {
    "dense": lambda: (arbitrary(COUNT, SIZE), None),
    "sparse": lambda: (laid_out(arbitrary(COUNT, SIZE, density=0.1), True), None),
    "tiles": lambda: (wandering(SIZE + 8, 4), 4),
    "table": lambda: (wandering(SIZE + 8, 1), 1),
}
FORMS = [
    {},
    {"algorithm": "lstd", "trace_decay": 0.7},
    {"half_life": 3000},
    {"algorithm": "td"},
    {"algorithm": "ctd"},
    {"algorithm": "lstd", "rules": 1},
    {"initial_theta": np.linspace(-5, 5, SIZE + 8).tolist()},
    ROUTES["ratios"] | {"trace_decay": 0.5, "half_life": 5000},
    ROUTES["actions"],
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", FORMS, ids=lambda form: str(form)[:40])
def test_a_refined_answer_is_a_solves_and_changes_no_bit_of_the_session(form, layout):
    (batch, active), choices = LAYOUTS[layout](), NO_CHOICES
    size, form = SIZE + 8 * bool(active), dict(form)
    if "initial_theta" in form:
        form["initial_theta"] = form["initial_theta"][:size]
    if form.keys() & {"off_policy", "actions"}:
        batch, choices = for_policy(batch, "actions" if "actions" in form else "ratios")
    sparse, first = isinstance(batch.obs, Sparse), COUNT - STEPS
    reader, unread = (new_learner(size, sparse, active=active, **form) for _ in range(2))
    rows, answers = take_rows(asked(batch, choices), np.arange(30)), []
    for start, stop in [(0, first), *((n, n + 2) for n in range(first, COUNT, 2))]:
        reader.update(batch.part(start, stop), choices=choices.part(start, stop))
        answers.append(predict(reader, rows))
    unread.update(batch, choices=choices)

    assert sum(answer.refined for answer in answers[-8:]) >= 7
    exact = solved(unread, rows)
    assert_allclose(answers[-1].values, exact.values, rtol=0, atol=1e-6)
    assert np.nanmax(abs(answers[0].lower - answers[-1].lower)) > 1e-3
    assert np.nanmedian(answers[-1].widths / exact.widths) == pytest.approx(1, abs=0.15)
    for name, array in unread.state().items():
        assert_array_equal(reader.state()[name], array)
    assert_array_equal(solved(reader, rows)[:3], exact[:3])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_write_shows_as_plain_numpy_has_it(layout):
    batch, active = LAYOUTS[layout]()
    size = SIZE + 8 * bool(active)
    learner = new_learner(size, isinstance(batch.obs, Sparse), active=active)
    obs, reward, ahead, discount, *_ = densified(batch, size)
    drops, refined = obs - discount[:, None] * ahead, 0
    for start, n in zip([0, *range(3000, 3299)], range(3000, 3300), strict=True):
        learner.update(batch.part(start, n))
        answer = predict(learner, take_rows(batch.obs, np.array([n - 1])))
        refined += answer.refined
        if n % 10 == 0:
            theta = np.linalg.lstsq(obs[:n].T @ drops[:n], obs[:n].T @ reward[:n], 1e-10)[0]
            assert answer.values[0] == pytest.approx(obs[n - 1] @ theta, abs=1e-7)
    assert 280 < refined < 298  # The spread is measured again as the data grows.


@pytest.mark.parametrize("graph", LARGE)
@pytest.mark.parametrize("offset", [0, -0.5, 1e3])
def test_a_large_table_is_refined_to_far_within_its_intervals(graph, offset):
    table = LARGE[graph](4000)
    stream = table.sample(200_300, 0)
    stream = stream._replace(reward=stream.reward + offset)
    batch = table_batch(stream, table.discount)
    learner = table_learner(table, batch.part(0, 200_000))
    for n in range(200_000, 200_300):
        predict(learner, one_hot([0]))
        learner.update(batch.part(n, n + 1))
    states = np.arange(0, 4000, 7)
    states = states[np.bincount(stream.state[:200_000], minlength=4000)[states] >= 30]
    answer = predict(learner, one_hot(states))
    assert answer.refined
    assert (abs(answer.values - table.lstd(stream)[states]) < answer.widths / 1000).all()


@pytest.mark.parametrize("form", [{}, {"trace_decay": 0.5}, ROUTES["ratios"]], ids=str)
def test_a_large_tile_code_is_refined_as_it_finds_new_tiles(form):
    batch = coded(40_000, 1500, 4)
    batch = for_policy(batch, "ratios")[0] if "off_policy" in form else batch
    reader, unread = (new_learner(1500, True, active=4, **form) for _ in range(2))
    rows, answers = take_rows(batch.obs, np.arange(39_800, 40_000)), []
    for start, stop in [(0, 39_800), *((n, n + 20) for n in range(39_800, 40_000, 20))]:
        reader.update(batch.part(start, stop))
        answers.append(predict(reader, one_hot([0])))
    unread.update(batch)
    assert sum(answer.refined for answer in answers) >= (1 if "off_policy" in form else 10)
    found, exact = reader.refine(rows)().values, solved(unread, rows)
    assert abs(found - exact.values).max() < np.nanmedian(exact.widths) / 100


def test_readers_that_finish_out_of_order_each_get_their_own_version():
    learner, unfinished = ring(), []
    for reward in 1, 3, 8:
        learner.update(steps([90], [0], reward, discount=0))
        unfinished.append(learner.refine(one_hot([90])))
    assert [finish().values[0] for finish in unfinished[::-1]] == pytest.approx([4, 2, 1])


def test_a_surprise_widens_an_interval_at_once():
    learner = quiet_ring()
    assert predict(learner, one_hot([SIZE - 1])).widths[0] < 1e-6
    learner.update(steps([SIZE - 1], [0], reward=52, discount=0))
    answer = predict(learner, one_hot([SIZE - 1]))
    # Fifty rewards of 1 and one of 52 have the mean 2, with a standard error of 1.
    assert answer.refined
    assert (answer.lower[0], answer.upper[0]) == pytest.approx((2 - 1.96, 2 + 1.96), abs=0.01)


def test_a_difference_moves_and_widens_likewise():
    learner, rows = quiet_ring(), one_hot([SIZE - 1, SIZE - 2])
    learner.update(steps([SIZE - 1], [0], reward=52, discount=0))
    found = learner.refine(rows)()
    bounds = found.analysis.combined(rows, np.array([-1, 1.0]), 0.8, 0.95, found.shift)
    assert bounds == pytest.approx((0.8 - 0.196, 0.8 + 0.196, 0.1), abs=1e-3)


@pytest.mark.parametrize("noise", [0, 30], ids=["news overall", "news in one state"])
def test_surprises_that_cancel_widen_the_interval_too(noise):
    learner = ring(noise=noise)
    learner.update(steps([SIZE - 1] * 20, [0] * 20, [101, -99] * 10, discount=0))
    assert predict(learner, one_hot([SIZE - 2])).widths[0] > 5


def test_the_first_rewards_give_dense_features_a_new_spread():
    batch, learner = arbitrary(COUNT, SIZE), new_learner(SIZE)
    learner.update(batch._replace(reward=0 * batch.reward))
    predict(learner, batch.obs[:1])
    learner.update(batch.part(0, 5))
    assert not predict(learner, batch.obs[:1]).refined


def test_an_interval_of_no_width_is_withheld_once_it_rests_on_an_unknown_state():
    states, learner = np.arange(50 * SIZE) % SIZE, new_learner(100, True, active=1)
    learner.update(steps(states, states, reward=1.0 * (states == 2), discount=0))
    for rows in steps([], []), steps([0], [1], reward=0):
        learner.update(rows)
        assert predict(learner, one_hot([0])).widths[0] == 0
    learner.update(steps([0] * 5, [90] * 5, reward=0))
    assert np.isnan(predict(learner, one_hot([0])).widths[0])


def test_an_interval_is_withheld_once_the_log_stops_doing_what_the_policy_does():
    states, learner = (
        np.arange(100 * SIZE) % SIZE,
        new_learner(SIZE, True, active=1, off_policy=True),
    )
    reward = np.random.default_rng(0).normal(1, 1, len(states))
    learner.update(steps(states, states, reward, 0)._replace(ratio=np.ones(len(states))))
    assert np.isfinite(predict(learner, one_hot([0])).widths[0])
    learner.update(steps([0] * 200, [0] * 200, discount=0)._replace(ratio=np.zeros(200)))
    assert np.isnan(predict(learner, one_hot([0])).widths[0])


def test_one_huge_value_does_not_hide_a_write_elsewhere():
    learner = ring(noise=0)
    learner.update(steps([90], [0], reward=1e14, discount=0))
    learner.predict(one_hot([0]))().analysis.diagnostics()
    learner.update(steps([SIZE - 1], [0], reward=2, discount=0))
    assert predict(learner, one_hot([SIZE - 2])).values[0] == pytest.approx(1 + 0.9 * 52 / 51)


def test_threads_can_share_a_solution():
    batch, learner = arbitrary(1000, 256), new_learner(256)
    learner.update(batch)
    correction = learner.analysis().fit.solution.correction
    expected = correction(batch.obs[:2])
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal([*pool.map(correction, [batch.obs[:2]] * 500)], [expected] * 500)


def test_a_new_state_has_its_value_at_once_and_an_interval_from_its_twentieth_visit():
    learner, rewards = ring(), np.random.default_rng(1).normal(size=20)
    for n in range(20):
        learner.update(steps([90], [0], rewards[n], discount=0))
        answer = predict(learner, one_hot([90]))
        assert answer.values[0] == pytest.approx(rewards[: n + 1].mean())
        assert (answer.refined, np.isnan(answer.lower[0])) == (n < 19, n < 19)


def test_a_state_that_grows_well_known_gets_a_new_spread():
    learner, found = ring(), []
    for reward in np.random.default_rng(1).normal(1, 1, 30):
        learner.update(steps([5], [6], reward))
        found.append(predict(learner, one_hot([5])).refined)
    assert found.index(False) == 25


@pytest.mark.parametrize(
    "rows", [[(90, 91), (91, 90)], [(90, 90)], [(90, 91), (91, 91), (91, 0)], [(90, 91), (91, 5)]]
)
@pytest.mark.parametrize("reward", [0, 1])
def test_new_loops_without_a_discount_fare_as_in_a_solve(rows, reward):
    start = np.arange(100.0).tolist()
    reader, unread = (ring(1.0, initial_theta=start) for _ in range(2))
    for state, ahead in rows:
        for learner in reader, unread:
            learner.update(steps([state], [ahead], reward, 1.0))
        states = one_hot([90, 91, 0])
        assert_allclose(predict(reader, states).values, unread.values(states), atol=1e-7)


def test_a_row_that_raises_the_rank_takes_a_solve():
    batch, learner = arbitrary(COUNT, SIZE), new_learner(SIZE, algorithm="lstd")
    for rows in batch.obs, batch.next_obs:
        rows[:, 1] = rows[:, 0]
    learner.update(batch)
    predict(learner, batch.obs[:1])
    learner.update(batch.part(0, 1))
    assert predict(learner, batch.obs[:1]).refined
    novel = np.eye(SIZE)[:1]
    learner.update(dense_batch(novel, [7], novel, 0))
    answer = predict(learner, novel)
    assert (answer.refined, answer.values[0]) == (False, pytest.approx(7))


def test_while_rows_are_few_the_mean_is_given_without_a_solve():
    batch, (reader, unread) = arbitrary(200, SIZE), (new_learner(SIZE) for _ in range(2))
    refined = []
    for n in range(200):
        for learner in reader, unread:
            learner.update(batch.part(n, n + 1))
        answer = predict(reader, batch.obs[:3])
        refined.append(answer.refined)
        assert_allclose(answer.values, unread.values(batch.obs[:3]), atol=1e-8)
    assert sum(refined[40 : 2 * SIZE]) > SIZE * 0.8


def test_an_action_that_the_data_lacks_voids_the_interval_at_once():
    batch, choices = for_policy(wandering(SIZE, 1), "actions")
    sure = np.eye(3)[np.zeros(COUNT, int)]
    choices = choices._replace(action=choices.action % 2, next_probs=sure)
    learner = new_learner(SIZE, True, active=1, actions=3)
    learner.update(batch, choices=choices)
    pair = one_hot([3 * 50])
    assert np.isfinite(predict(learner, pair).lower[0])
    untried = choices._replace(action=np.zeros(8, int), next_probs=np.eye(3)[[2] * 8])
    learner.update(steps([50] * 8, [1] * 8), choices=untried)
    assert np.isnan(predict(learner, pair).lower[0])


def test_the_baseline_is_counted_and_is_let_go_once_it_is_old():
    reader, unread = ring(), ring()
    unread.shed(0)
    for learner in reader, unread:
        learner.update(steps([0], [1]))
    assert reader.nbytes > unread.nbytes + 8 * SIZE
    for learner in reader, unread:
        learner.update(steps([0] * 200, [1] * 200))
    assert (reader.nbytes, reader.can_refine) == (unread.nbytes, False)


def test_intervals_that_were_given_up_do_not_linger():
    batch, limits = wandering(SIZE, 1), Limits(max_session_bytes=150_000)
    reader, unread = (new_learner(SIZE, True, active=1, limits=limits) for _ in range(2))
    had, rows = [], one_hot([0])
    for n in range(0, 3000, 8):
        for learner in reader, unread:
            learner.update(batch.part(n, n + 8))
        had.append(np.isfinite(predict(reader, rows).lower[0]))
        assert had[-1] == np.isfinite(solved(unread, rows).lower[0])
    assert any(had)
    assert not had[-1]
