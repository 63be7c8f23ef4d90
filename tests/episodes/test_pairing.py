"""Open episodes beside a plain transcription of their rules, with no learner."""

import json

import numpy as np
import pytest

from tdserve.arrays import Events, Labels, Shape
from tdserve.episodes import EpisodeRules, OpenEpisodes
from tdserve.formats import read_events, read_transitions
from tdserve.limits import Limits
from tests.formats.support import rows_of
from tests.support.events import PlainPairing, cut_at_random, random_events

SHAPES = {"table": Shape("label"), "vector": Shape("vector", 2), "sparse": Shape("sparse", 40)}
SETTINGS = [
    {},
    {"period": 2.5},
    {"episode_timeout": 9},
    {"most": 20},
    {"terminal_states": ["é3", "é4"]},
    {"terminal_states": ["é3"], "period": 4, "episode_timeout": 30, "most": 25},
]


def new_episodes(terminal_states=(), period=None, episode_timeout=None, most=10**6):
    return OpenEpisodes(
        EpisodeRules(0.9, frozenset(terminal_states), period, episode_timeout), most
    )


def read(reader, rows, kind):
    return reader(json.dumps(rows).encode(), None, SHAPES[kind], Limits())


def described(columns):
    """Each transition as the learner would take it."""
    if not len(columns):
        return []
    discount = np.where(columns.terminated, 0, np.nan_to_num(columns.discount, nan=0.9))
    others = (column.tolist() for column in (discount, columns.truncated, columns.episode))
    return list(zip(rows_of(columns), *others, strict=True))


def saved(episodes):
    return {name: (a.dtype, a.shape, a.tobytes()) for name, a in episodes.state().items()}


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_any_cuts_and_reloads_give_the_plain_transitions_and_one_state(kind, settings):
    events = random_events(kind, 4000, episodes=150, timed=True)
    plain, episodes, made = PlainPairing(**settings), new_episodes(**settings), []
    for number, batch in enumerate(cut_at_random(events)):
        made += described(episodes.pair(read(read_events, batch, kind))[0])
        plain.add(batch)
        assert (episodes.open, episodes.cut) == (len(plain.waiting), plain.cut)
        if number % 20 == 7:
            state, episodes = episodes.state(), new_episodes(**settings)
            episodes.load(state, SHAPES[kind])
    assert made == described(read(read_transitions, plain.transitions, kind))
    assert bool(plain.cut) == ("most" in settings)

    unbroken = new_episodes(**settings)
    assert described(unbroken.pair(read(read_events, events, kind))[0]) == made
    assert saved(unbroken) == saved(episodes)


def test_a_log_that_is_sorted_by_id_times_out_by_each_events_own_time():
    rows = [("a", 0), ("a", 100), ("b", 0), ("b", 5), ("b", 16)]
    events = [{"episode": e, "time": t, "obs": f"{e}{t}", "reward": 0} for e, t in rows]
    columns, _ = new_episodes(episode_timeout=10).pair(read(read_events, events, "table"))
    assert rows_of(columns) == [("a0", 0, None), ("b0", 0, "b5"), ("b5", 0, None)]


def vectors(ids, *, width=16, terminated=False):
    rows = len(ids)
    obs = np.repeat(ids[:, None], width, axis=1).astype(float)
    return Events(obs, np.zeros(rows), np.full(rows, terminated), ids)


def test_many_episodes_keep_their_own_rows_through_compactions():
    rng, episodes = np.random.default_rng(0), new_episodes()
    for _ in range(40):
        columns, _ = episodes.pair(vectors(rng.integers(20_000, size=5000)))
        assert (columns.obs == columns.episode[:, None]).all()
        assert episodes.nbytes < 3 * episodes.saved_bytes
    assert len(columns) > 4900


def test_the_limit_on_bytes_cuts_the_longest_idle():
    episodes = OpenEpisodes(EpisodeRules(0.9), heaviest=10 * (32 + 8 * 16))
    _, tally = episodes.pair(vectors(np.arange(25)))
    assert tally.cut.tolist() == [0] * 10 + list(range(1, 16))
    assert episodes.state()["episodes"].tolist() == list(range(15, 25))


@pytest.mark.parametrize("ids", [np.arange(100_000), np.arange(100_000) % 10], ids=["many", "few"])
def test_memory_shrinks_back(ids):
    episodes = new_episodes()
    episodes.pair(vectors(ids))
    episodes.pair(vectors(np.arange(10, 100_000), terminated=True))
    assert (episodes.open, episodes.nbytes < 10_000) == (10, True)


def test_labels_that_no_longer_wait_are_let_go():
    episodes, zeros = new_episodes(), np.zeros(1, np.int64)
    for number in range(3000):
        episodes.pair(Events(Labels(zeros, [f"s{number}"]), zeros * 0.0, zeros == 1, zeros))
    assert episodes.nbytes < 30_000


def test_with_no_events_nothing_is_held_or_saved():
    episodes = new_episodes(episode_timeout=1)
    assert (episodes.nbytes, episodes.saved_bytes, episodes.state()) == (0, 0, {})
