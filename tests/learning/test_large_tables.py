"""Sparse sums and their solvers, against SciPy and NumPy on the same transitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import csgraph

from tdserve.arrays import Sparse
from tdserve.errors import LimitExceeded
from tdserve.learning import Transitions
from tdserve.learning.statistics.solvers.graphs import strong_components
from tdserve.learning.statistics.solvers.ordering import thin_order
from tdserve.limits import Limits
from tests.learning.streams import coded
from tests.support.large_tables import (
    LARGE,
    long_chains,
    random_graph,
    read,
    table_batch,
    table_learner,
)
from tests.support.learners import new_learner
from tests.support.problems import Stream, sorted_by_state

STATES = 3000


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize("algorithm", ["averaged_td", "lstd"])
def test_the_values_are_scipys(name, algorithm):
    table = LARGE[name](STATES)
    stream = table.sample(100 * STATES)
    learner = table_learner(table, table_batch(stream, table.discount), algorithm=algorithm)
    report = learner.analysis().diagnostics()
    assert_allclose(learner.theta(), table.lstd(stream), rtol=1e-6)
    assert (report.status, report.warnings) == ("converged", [])


@pytest.mark.parametrize("name", LARGE)
def test_pooled_ctd_comes_near_them_or_says_so(name):
    table = LARGE[name](STATES)
    stream = table.sample(100 * STATES)
    learner = table_learner(table, table_batch(stream, table.discount), algorithm="ctd")
    best = table.lstd(stream)
    near = table.relative_norm(learner.theta() - best) <= table.error(best)
    codes = [warning.code for warning in learner.analysis().diagnostics().warnings]
    assert codes == ([] if near else ["slow_progress"])


@pytest.mark.parametrize("arrange", [tuple, sorted_by_state], ids=["in order", "sorted"])
@pytest.mark.parametrize(
    "table", [LARGE["torus"](STATES), long_chains(STATES, 30)], ids=["torus", "chains"]
)
def test_intervals_cover_the_truth(table, arrange):
    held = []
    for seed in range(4):
        stream = table.sample(100 * STATES, seed)
        batch = table_batch(stream._make(arrange(stream)), table.discount)
        _, lower, upper = read(table_learner(table, batch), table)
        held += list(((lower <= table.values) & (table.values <= upper))[~np.isnan(lower)])
    assert len(held) > 0.95 * 4 * table.states
    assert 0.91 <= np.mean(held) <= 0.98


@pytest.mark.parametrize("size", [600, 1200], ids=["solved dense", "solved sparse"])
def test_a_tile_codes_values_are_numpys(size):
    batch, learner = coded(100_000, size, 4), new_learner(size, True, capacity=5000, active=4)
    learner.update(batch)
    obs, ahead = (
        sparse.csr_array((rows.values, rows.indices, rows.indptr), (100_000, size))
        for rows in (batch.obs, batch.next_obs)
    )
    a = (obs.T @ (obs - ahead * batch.discount[:, None])).toarray()
    expected = obs @ np.linalg.lstsq(a, obs.T @ batch.reward, rcond=1e-12)[0]
    gap = np.linalg.norm(learner.values(batch.obs) - expected) / np.linalg.norm(expected)
    assert gap < learner.analysis().diagnostics().sampling_error / 5


@pytest.mark.parametrize("rows", [1500, 20_000], ids=["few rows", "many rows"])
def test_a_tile_codes_ridge_leaves_a_long_horizons_level_alone(rows):
    places = np.random.default_rng(0).integers(3000, size=rows + 1)
    places[-1], tilings = places[0], np.arange(4)
    tiles = (places[:, None] + tilings) // 4 * 4 + tilings
    obs, ahead = (
        Sparse(4 * np.arange(rows + 1), part.flatten(), np.ones(part.size))
        for part in (tiles[:-1], tiles[1:])
    )
    learner, ones = new_learner(3008, True, active=4), np.ones(rows)
    learner.update(Transitions(obs, ones, ahead, 0.9999 * ones, ones == 0))
    assert_allclose(learner.values(obs), 10_000, rtol=1e-6)


def test_one_huge_value_does_not_blur_the_others():
    table = random_graph(STATES)
    stream = table.sample(30 * STATES)
    learner = new_learner(STATES + 1, True, active=1)
    learner.update(table_batch(stream, table.discount))
    apart = np.array([STATES])
    learner.update(table_batch(Stream(apart, np.array([1e12]), apart, apart < 0), table.discount))
    assert_allclose(learner.theta(), [*table.lstd(stream), 1e14], rtol=1e-6)


def test_cost_follows_the_states_seen():
    batch, sizes = coded(5000, 200, 1), []
    for capacity in 200, 2**22:
        learner = new_learner(200, True, capacity=capacity, active=1)
        learner.update(batch)
        sizes.append((learner.saved_bytes, learner.nbytes))
    assert sizes[0] == pytest.approx(sizes[1], rel=0.01)


def test_lstd_refuses_a_batch_sooner_than_drop_what_it_solves_from():
    learner = new_learner(
        300, True, active=1, algorithm="lstd", limits=Limits(max_session_bytes=60_000)
    )
    with pytest.raises(LimitExceeded, match="TDSERVE_MAX_SESSION_BYTES"):
        learner.update(coded(5000, 300, 1))


def test_only_thin_graphs_are_factorised():
    def matrix(table):
        links = table.chance, (table.source, table.target.clip(0))
        return sparse.csr_array(links, (table.states,) * 2) + sparse.eye_array(table.states)

    assert sorted(thin_order(matrix(long_chains(20_000, 100)))) == list(range(20_001))
    assert thin_order(matrix(random_graph(20_000))) is None


@pytest.mark.parametrize("links", [0.5, 1.2, 3])
def test_strong_components_are_scipys_in_an_order_that_links_follow(links):
    graph = sparse.random_array((500, 500), density=links / 500, format="csr", rng=0)
    count, theirs = csgraph.connected_components(graph, connection="strong")
    ours = strong_components(graph)
    assert len(set(zip(ours, theirs, strict=True))) == count == ours.max() + 1
    sources, targets = graph.nonzero()
    assert (ours[targets] <= ours[sources]).all()
