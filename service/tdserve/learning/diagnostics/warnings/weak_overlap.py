"""The ways in which the data can say too little of the policy to be valued."""

import math

import numpy as np

from tdserve.arrays import Ints
from tdserve.learning.diagnostics.case import WARM_UP, Case
from tdserve.learning.diagnostics.report import Status
from tdserve.learning.diagnostics.support import Gaps
from tdserve.learning.diagnostics.wording import NAMED, name_of, some_of

_MATTERS = 0.01
"""As a share of the values' size."""
_OFTEN = 20
_FEWEST_ROWS = 30
_SKEWED, _AMPLE = 0.1, 10
"""Ratios that leave under this share of the rows must leave so many times what is needed."""
_MOST_FOR_ONE_ROW = 0.25
_ALIKE = "Ratios that were clipped, or made from the wrong probabilities, look alike."
_REMEDY = "Log more of what it does, or value a policy that is nearer to the one that acted."


def lacking_actions(case: Case, status: Status) -> str | None:
    if not (support := case.support):
        return None
    gaps = support.gaps()
    # The calls of the policy that found no data, or too little of it.
    unmet = gaps.wanted * (gaps.absent + gaps.missing)
    strained = np.where(gaps.thin, gaps.wanted - gaps.had, unmet)
    doubt = support.doubt() if case.fit else case.horizon * unmet.sum() / gaps.wanted.sum()
    stands_out = case.blueprint.is_table and unmet.max(initial=0) >= _OFTEN
    if not (stands_out or doubt > max(_MATTERS, case.sampling_error or 0)):
        return None
    found = np.lexsort((-strained, -unmet))[: np.count_nonzero(strained)]
    named = "they lead to combinations of features that have no rows"
    if len(found):
        named = (_by_label if case.features else _by_action)(case, gaps, found)
    cause = f" {_ALIKE}" if gaps.missing.any() else ""
    return (
        f"The policy to be valued takes actions that the data lacks, or has too few of: {named}. "
        "The values that lead there rest on a guess, and may be off by more than their intervals "
        f"say.{cause} {_REMEDY}"
    )


def _by_label(case: Case, gaps: Gaps, found: Ints) -> str:
    assert case.support

    def described(k: int, feature: int) -> str:
        state, action = divmod(feature, case.blueprint.copies)
        place = name_of(case.features, state)
        if case.blueprint.actions:
            taken = "was never taken" if gaps.absent[k] else f"has {_rows(gaps.had[k])}"
            return f"{name_of(case.blueprint.actions, action)} {taken} at {place}"
        if gaps.absent[k]:
            return f"all ratios are 0 at {place}"
        if gaps.missing[k]:
            return f"the ratios average {1 - gaps.missing[k]:.2g} and not 1 at {place}"
        return f"the ratios at {place} leave {_rows(gaps.had[k])} of {gaps.wanted[k]:,.0f}"

    features = case.support.tallies.features
    return some_of((described(k, int(features[k])) for k in found[:NAMED]), len(found))


def _rows(count: float) -> str:
    return {0: "no recent rows", 1: "1 row"}.get(round(count), f"{count:,.0f} rows")


def _by_action(case: Case, gaps: Gaps, found: Ints) -> str:
    """For features that have no names."""
    assert case.support
    tallies, actions = case.support.tallies, case.blueprint.actions
    if not actions:
        return f"it does so at {len(found):,} of the {len(gaps.had):,} features in use"
    owners = tallies.features % len(actions)
    counts = np.bincount(owners[found], minlength=len(actions))
    worst = list(dict.fromkeys(owners[found].tolist()))
    named = (
        f"{name_of(actions, action)} was never taken"
        if not gaps.had[owners == action].any()
        else f"{name_of(actions, action)} was never or seldom taken at {counts[action]:,} features"
        for action in worst
    )
    return some_of(named, len(worst))


def dominant_ratios(case: Case, status: Status) -> str | None:
    if not (case.support and case.blueprint.ratios) or case.seen.transitions < _FEWEST_ROWS:
        return None
    tallies, rows = case.support.tallies, case.even_rows
    effective, needed = tallies.loads.effective, max(case.rows_needed, WARM_UP)
    skewed = tallies.ratios.effective < min(_SKEWED * rows, _AMPLE * needed)
    too_few = effective < min(WARM_UP, rows / 5)
    lopsided = tallies.peak_share > _MOST_FOR_ONE_ROW and effective < rows / 2
    if not (skewed or too_few or lopsided):
        return None
    finding = f"A few ratios dominate: the {rows:,.0f} rows are worth about {effective:,.0f}"
    remedy = _REMEDY
    if effective < tallies.ratios.effective / 2:
        finding += ", since a trace multiplies them together"
        remedy = "Use a lower trace_decay, or send more data."
    return (
        f"{finding}. The values follow those few rows, and may be off by more than their "
        f"intervals say. {remedy} With `actions`, a session needs no ratios."
    )


def _bias_of_ratios(case: Case) -> float:
    """How far their mean is from 1, or 0 where that is slight or may be chance."""
    if not (case.support and case.blueprint.ratios) or case.seen.transitions < _FEWEST_ROWS:
        return 0
    mean, squares = case.mean_ratio, case.support.tallies.ratios.squares
    # About 1, and not about the mean, which is low for as long as a large ratio has not come.
    variance = max(squares / case.mass**2 + (1 - 2 * mean) / case.even_rows, 0)
    return mean - 1 if abs(mean - 1) > max(0.05, 5 * math.sqrt(variance)) else 0


def deflated_ratios(case: Case, status: Status) -> str | None:
    if _bias_of_ratios(case) >= 0:
        return None
    return (
        f"The ratios average {case.mean_ratio:.3g} and not 1, so the policy to be valued takes "
        f"actions that the data lacks, and the values leave those out. {_ALIKE} {_REMEDY}"
    )


def inflated_ratios(case: Case, status: Status) -> str | None:
    """Whatever the two policies are, true ratios average 1 at most."""
    if _bias_of_ratios(case) <= 0:
        return None
    return (
        f"The ratios average {case.mean_ratio:.3g}, and true ones cannot average more than 1. "
        "Most likely they are upside down, or the logged probabilities are not those of the policy "
        "that acted, so the values are those of some other policy. A ratio is the logged action's "
        "chance under the policy to be valued, over its chance under the policy that acted."
    )
