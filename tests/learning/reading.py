"""All that a user can read from a learner."""

import json

import numpy as np

from tdserve.learning import NO_CHOICES, spread
from tests.support.learners import compressed


def asked(batch, choices):
    return batch.obs if choices is NO_CHOICES else spread(batch.obs, choices.next_probs)


def answers(learner, rows):
    """As strict JSON, so that equal answers are equal in every bit."""
    values = learner.values(rows)
    bounds = learner.analysis().intervals(rows, values, 0.9)
    readable = {
        "theta": [learner.theta().tolist(), learner.iterate().tolist(), values.tolist()],
        "intervals": np.nan_to_num(bounds).tolist(),
        "returns": np.nan_to_num(learner.analysis().mean_returns()).tolist(),
        "unknown": learner.unknown(rows).tolist(),
        "visits": learner.visits().tolist(),
        "diagnostics": learner.analysis().diagnostics().model_dump(),
        "history": [point.model_dump() for point in learner.history()],
    }
    return {name: json.dumps(value, allow_nan=False) for name, value in readable.items()}


def probe(size, sparse):
    return compressed(np.eye(size)) if sparse else np.eye(size)
