"""Episodes that end by falling silent: their endings are learnt late, and that is said."""

import numpy as np
import pytest

pytestmark = pytest.mark.only_on("sqlite")


def test_values_are_doubted_until_the_silent_have_timed_out(client, name):
    """Each visit earns 1, and half are followed by another the next day: a value of 2."""
    rng = np.random.default_rng(0)
    lengths, starts = rng.geometric(0.5, 30_000), rng.integers(90, size=30_000)
    visitor = np.arange(30_000).repeat(lengths)
    day = starts[visitor] + np.arange(len(visitor)) - (lengths.cumsum() - lengths)[visitor]
    order = day.argsort(kind="stable")
    session = client.create(name, discount=1, features="table", episode_timeout=60)
    ones = np.ones(len(order))
    session.send_events(ones.astype(int), ones, episode=visitor[order], time=day[order])
    assert session.values().states[0].lower > 2.1
    assert "endings_pending" in [notice.code for notice in session.diagnostics().warnings]

    session.send_events(1, 0, truncated=True, episode="clock", time=1000)
    (state,) = session.values().states
    assert [state.value, state.observed] == pytest.approx([lengths.mean(), 2], rel=0.03)
    assert session.diagnostics().warnings == []
