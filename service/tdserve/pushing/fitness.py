"""Doubts about the features that a new session is given."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from tdserve.arrays import Columns, Labels
from tdserve.formats.names import listed, plays
from tdserve.limits import STATISTICS_AT_MOST
from tdserve.pushing.log import Log

_WIDEST = 512
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def doubt_features(log: Log, features: dict[str, Any], first: Columns | None) -> Iterator[str]:
    """For a new session. The `first` transitions are given if its features were inferred."""
    plan, obs = log.plan, log.plan.layout.obs
    is_sorted = "*" in log.source.options.columns.get("obs", "") and not plays(obs[0], "obs")
    in_file = tuple(name for name in plan.names if name in obs)
    if is_sorted and in_file != obs and features["kind"] not in ("table", "record"):
        yield (
            f"The pattern takes its columns in the order {listed(obs)}, which is not the file's. "
            "A list given to predict must follow it. For another order, list them in --obs."
        )
    if (
        features.get("max_categories", 0) * plan.policy.copies > STATISTICS_AT_MOST
        and log.source.options.features is None
    ):
        yield (
            f"{listed(obs)} have too many categories for a record to keep statistics, so its "
            "values will lag and have no intervals. Leave any id out of --obs, or confirm with "
            "--features record."
        )
    if first is not None and isinstance(first.obs, Labels) and (number := _fraction(first.obs)):
        yield (
            f"{listed(obs)} holds numbers as text, such as {number!r}, and each was taken for a "
            "state. Say which they are with --features table or --features record."
        )
    if (
        first is not None
        and features["kind"] == "vector"
        and _needs_constant(first, log.rules.discount)
    ):
        remedy = """'{"kind": "vector", "bias": true}'"""
        yield (
            f"The values are linear in {listed(obs)} with no constant, and this file calls for "
            f"one. Give --features {'record' if features.get('names') else remedy}, or confirm "
            "with --features vector."
        )


def _fraction(labels: Labels) -> str | None:
    """One that is not whole, if every label is a number."""
    if not all(map(_NUMBER.fullmatch, labels.names)):
        return None
    return next((name for name in labels.names if float(name) % 1), None)


def _needs_constant(rows: Columns, discount: float) -> bool:
    """Whether the TD errors at the fixed point lean one way, which a constant would not allow."""
    obs, following = np.asarray(rows.obs), np.asarray(rows.next_obs)
    if obs.shape[1] > _WIDEST or len(rows) < 2:
        return False
    own = np.full(len(rows), np.nan) if rows.discount is None else rows.discount
    discounts = np.where(rows.terminated, 0, np.where(np.isnan(own), discount, own))
    with np.errstate(all="ignore"):
        scale = np.maximum(abs(obs).max(axis=0), np.finfo(float).tiny)
        obs, change = obs / scale, (obs - discounts[:, None] * following) / scale
        system, target = obs.T @ change, obs.T @ rows.reward
        if not (np.isfinite(system).all() and np.isfinite(target).all()):
            return False
        errors = rows.reward - change @ np.linalg.lstsq(system, target)[0]
        lean = abs(errors.mean())
        is_evident = lean > 4 * errors.std(ddof=1) / np.sqrt(len(rows))
        return bool(is_evident and lean > 0.02 * abs(rows.reward).mean())
