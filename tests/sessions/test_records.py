"""A record's features grow as a table's do, and overlap as a vector's do."""

import json

import numpy as np
import pytest

from tdserve.errors import InvalidSnapshot
from tdserve.formats import read_transitions
from tdserve.limits import Limits
from tdserve.sessions.config import resolve_config
from tdserve.sessions.session import Session
from tests.learning.streams import copied, every_form
from tests.support.events import cut_at_random
from tests.support.records import RECORD, customers

LIMITS = Limits()


def stream(count):
    """New categories keep coming, and the old ones are left behind."""
    rows = customers(count)
    for n, row in enumerate(rows):
        for step, role in enumerate(["obs", "next_obs"]):
            if role in row:
                row[role] = row[role] | {"vip": (n + step) // 25}
    return [row | {"episode": n // 40} for n, row in enumerate(rows)]


def learn(session, rows):
    shape = session.config.features.shape
    session.stage(read_transitions(json.dumps(rows).encode(), None, shape, LIMITS))()
    return session


def saved(session):
    return {name: array.tobytes() for name, array in session.state().items()}


@every_form
@pytest.mark.parametrize("most", [100, 3000])
def test_cuts_and_restarts_change_no_bit(form, most):
    settings = {key: value for key, value in form.items() if key != "rules"}
    features = RECORD | {"max_categories": most}
    config = resolve_config({"discount": 0.9, "features": features} | settings, LIMITS)
    if config.model_dump().get("step_size", "auto") != "auto":
        config = config.model_copy(update={"step_size": 1e-4})  # The numbers are not scaled.
    rows, session = stream(900), Session(config, LIMITS)
    whole = learn(Session(config, LIMITS), rows)
    for number, part in enumerate(cut_at_random(rows)):
        learn(session, part)
        if number % 3 == 0:
            session = Session(config, LIMITS, copied(session.state()))
    assert saved(session) == saved(whole)
    assert session.learner.theta().tolist() == whole.learner.theta().tolist()
    assert session.analysis().diagnostics() == whole.analysis().diagnostics()


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [("labels.utf8", ord("x"), "twice|no field"), ("origin", 1e300, "above")],
)
def test_a_state_that_no_stream_could_leave_is_refused(name, value, complaint):
    config = resolve_config({"discount": 0.9, "features": RECORD}, LIMITS)
    state = learn(Session(config, LIMITS), customers(20)).state()
    state[f"features.{name}"] = np.full_like(state[f"features.{name}"], value)
    with pytest.raises(InvalidSnapshot, match=complaint):
        Session(config, LIMITS, state)
