"""Ratios and actions on their way from events to transitions."""

import json

import numpy as np
import pytest

from tdserve.arrays import Policy
from tdserve.episodes import EpisodeRules, OpenEpisodes
from tdserve.errors import InvalidData, InvalidSnapshot
from tdserve.formats import read_events, read_transitions
from tdserve.formats.arrow.writer import write_arrow
from tdserve.limits import Limits
from tdserve.sessions.records import read_batch, write_batch
from tdserve.storage.encoding import decode
from tests.episodes.test_pairing import SHAPES, described, saved
from tests.formats.support import ARROW
from tests.support.events import (
    ACTIONS,
    PlainPairing,
    cut_at_random,
    random_events,
    with_actions,
    with_ratios,
)

RATIOS, CHOICES = Policy(ratios=True), Policy(actions=ACTIONS)


def rules_of(policy, terminal_states=(), period=None, episode_timeout=None):
    return EpisodeRules(0.9, frozenset(terminal_states), period, episode_timeout, policy)


def read(reader, rows, rules, kind="table", media=None):
    body = rows if media else json.dumps(rows).encode()
    return reader(body, media, SHAPES[kind], Limits(), policy=rules.policy, terminal=rules.terminal)


def in_full(columns):
    told = (columns.ratio, columns.action, columns.next_action_probs)
    cells = [column.tolist() for column in told if column is not None]
    return list(zip(described(columns), *cells, strict=True))


def event(obs, action="left", **rest):
    return {"episode": 1, "obs": obs, "reward": 0, "action": action, **rest}


@pytest.mark.parametrize(("policy", "told"), [(RATIOS, with_ratios), (CHOICES, with_actions)])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("vector", {}),
        ("sparse", {"episode_timeout": 9}),
        ("table", {"terminal_states": ["é3"], "period": 4, "episode_timeout": 30}),
    ],
)
def test_any_cuts_reloads_and_encodings_give_the_plain_transitions(policy, told, kind, settings):
    events, rules = (
        told(random_events(kind, 3000, episodes=150, timed=True)),
        rules_of(policy, **settings),
    )
    episodes, made = OpenEpisodes(rules), []
    for number, rows in enumerate(cut_at_random(events)):
        batch = read(read_events, rows, rules, kind)
        if number % 2:
            batch = read(read_events, write_arrow(batch, policy), rules, kind, ARROW)
        if number % 3:
            batch = read_batch(decode(write_batch(batch)[:]), SHAPES[kind], policy)
        made += in_full(episodes.pair(batch)[0])
        if number % 10 == 7:
            state, episodes = episodes.state(), OpenEpisodes(rules)
            episodes.load(state, SHAPES[kind])
    plain = read(read_transitions, PlainPairing(**settings).add(events).transitions, rules, kind)
    assert made == in_full(plain)
    assert made == in_full(read(read_transitions, write_arrow(plain, policy), rules, kind, ARROW))
    assert made == in_full(read_batch(decode(write_batch(plain)[:]), SHAPES[kind], policy))

    unbroken = OpenEpisodes(rules)
    assert in_full(unbroken.pair(read(read_events, events, rules, kind))[0]) == made
    assert saved(unbroken) == saved(episodes)


def test_a_rows_own_word_comes_first_then_the_next_rows_chances_then_its_action():
    rows = [
        event("a", next_action="right"),
        event("b", action_probs=[1, 0, 0]),
        event("c", action_probs=[0.5, 0.5, 0]),
        event("d", "stay", next_action="left", terminated=True),
    ]
    rules = rules_of(CHOICES)
    columns, _ = OpenEpisodes(rules).pair(read(read_events, rows, rules))
    assert columns.action.tolist() == [0, 0, 0, 1]
    assert columns.next_action_probs.tolist() == [[0, 0, 1], [0.5, 0.5, 0], [0, 1, 0], [0, 0, 0]]


def test_a_step_with_no_next_action_is_refused_at_the_row_that_it_reaches():
    rules = rules_of(CHOICES)
    episodes = OpenEpisodes(rules)
    episodes.pair(read(read_events, [event("a")], rules))
    rows = [event("x", None, episode=2, truncated=True), event("b", None, truncated=True)]
    with pytest.raises(InvalidData, match="no next action") as caught:
        episodes.pair(read(read_events, rows, rules))
    assert (caught.value.row, caught.value.column) == (1, "action")


@pytest.mark.parametrize(
    ("policy", "name", "value"),
    [
        (RATIOS, "ratio", None),
        (RATIOS, "ratio", [-1.0]),
        (RATIOS, "ratio", [np.nan]),
        (RATIOS, "ratio", [1e101]),
        (CHOICES, "action", None),
        (CHOICES, "action", [-1]),
        (CHOICES, "action", [3]),
        (CHOICES, "action", [0, 0]),
        (CHOICES, "next_action_probs", None),
        (CHOICES, "next_action_probs", [[0.5, 0.5]]),
        (CHOICES, "next_action_probs", [[0.5, 0.4, 0]]),
        (CHOICES, "next_action_probs", [[2.0, -1, 0]]),
    ],
)
def test_a_saved_event_that_could_not_have_arrived_is_refused(policy, name, value):
    rules = rules_of(policy)
    episodes = OpenEpisodes(rules)
    episodes.pair(read(read_events, [event("a", ratio=2)], rules))
    state = episodes.state()
    del state[name]
    with pytest.raises(InvalidSnapshot):
        OpenEpisodes(rules).load(
            state | ({name: np.array(value)} if value else {}), SHAPES["table"]
        )
