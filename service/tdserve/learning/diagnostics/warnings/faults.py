"""The ways in which the data, or the way in which it is read, is at fault."""

import math
import unicodedata

import numpy as np

from tdserve.learning.diagnostics.case import WARM_UP, Case
from tdserve.learning.diagnostics.report import Status
from tdserve.learning.diagnostics.spikes import Outlier
from tdserve.learning.diagnostics.wording import NAMED, name_of, rounded, some_of
from tdserve.learning.statistics.solvers.chain import ends_of

_FADED = 0.01
"""Of a row. With a half-life, what weighs less than this is past."""
_FEWEST_LAPS = 5


def dead_end_states(case: Case, status: Status) -> str | None:
    if (traffic := case.evidence.traffic) is None or case.seen.transitions < WARM_UP:
        return None
    # In a sample of a log, k arrivals and no departure have a chance of under 2⁻ᵏ at each state.
    often = np.flatnonzero(traffic.stranded >= 7 + math.log2(max(len(traffic.stranded), 1)))
    if not len(often):
        return None
    worst = often[np.argsort(-traffic.stranded[often], kind="stable")[:NAMED]]
    named = (f"{name_of(case.features, s)}, {traffic.stranded[s]:,.0f} times" for s in worst)
    if case.blueprint.is_record:
        return (
            f"Some categories are often reached and never left: {some_of(named, len(often))}. "
            "Nothing fixes their weights, and the values of the rows before them rest on those. "
            "If episodes end there, mark those rows as terminated. If not, their own rows are "
            "missing, or spell the category in another way."
        )
    return (
        f"Some states are often reached and never left: {some_of(named, len(often))}. They keep "
        "their initial value, and the values of the states before them rest on that. If episodes "
        "end there, list them in terminal_states or mark those rows as terminated. If not, their "
        "own rows are missing, or spell the label in another way."
    )


def earning_loop(case: Case, status: Status) -> str | None:
    """One that is too rarely seen for `no_episode_ends`, which is sure that it never ends."""
    if not (case.fit and case.blueprint.is_table) or case.too_early or case.endless:
        return None
    system = case.fit.system
    earning = np.flatnonzero(ends_of(system).final & (system.b != 0))
    if not len(earning) or system.energy[earning].max() < _FEWEST_LAPS:
        return None
    named = (name_of(case.labels, state) for state in system.features[earning])
    return (
        f"Some states have earned {system.energy[earning].sum():,.0f} rewards in a loop that "
        f"nothing has left, with no discount: {some_of(named, len(earning))}. They keep their "
        "initial value, and the values of the states before them rest on that. If episodes end "
        "there, list them in terminal_states. If not, send more data or use a discount below 1."
    )


def similar_labels(case: Case, status: Status) -> str | None:
    if (traffic := case.evidence.traffic) is None:
        return None
    pairs = case.twins.among_first(len(traffic.stranded))
    pairs = pairs[pairs[:, 0] >= (case.blueprint.first_category or 0) // case.blueprint.copies]
    rows = (traffic.departures[pairs] + traffic.stranded[pairs]).min(axis=1)
    if case.settings.half_life:
        pairs, rows = pairs[rows >= _FADED], rows[rows >= _FADED]
    if not len(pairs):
        return None
    worst = pairs[np.lexsort((pairs[:, 1], -rows))[:NAMED]]
    named = (_told_apart(*(name_of(case.features, state) for state in pair)) for pair in worst)
    own = "category of its own, with its own rows and weight"
    own = own if case.blueprint.is_record else "state of its own, with its own rows and value"
    return (
        "Some labels differ only in case, spacing, Unicode form or a trailing . or .0: "
        f"{some_of(named, len(pairs))}. Each is a {own}. "
        "If they are meant to be one, most likely two sources write it differently: spell it one "
        "way, and send the data to a new session."
    )


def _told_apart(one: str, other: str) -> str:
    both = f"{one} and {other}"
    if unicodedata.normalize("NFC", one) == unicodedata.normalize("NFC", other):
        return both.encode("ascii", "backslashreplace").decode()  # They would look the same.
    return both


def outliers(case: Case, status: Status) -> str | None:
    if not (found := case.evidence.outliers):
        return None
    share = "over 99%" if found[0].share > 0.99 else f"about {found[0].share:.0%}"
    whose = "its energy" if len(found) == 1 else "the energy of the first"
    named = (_outlier(case, outlier) for outlier in found)
    return (
        f"There are outliers: {some_of(named, len(found))}. A few such rows carry "
        f"{share} of {whose}, so the values follow them and not the rest. Most likely they are "
        "faulty readings, or a code for a missing one: drop or clip them, and send the data to a "
        "new session. If they are real, it takes many more of them to measure their effect."
    )


def _outlier(case: Case, found: Outlier) -> str:
    what, origin, feature = "the reward", 0.0, found.feature
    if feature is not None:
        feature //= case.blueprint.copies
        what = name_of(case.features, feature) if case.features else f"feature {feature}"
        what += f" of {'next_obs' if found.is_ahead else 'obs'}"
        origin = case.intake.origin[feature] if feature < len(case.intake.origin) else 0.0
    usual = f"its usual size is {rounded(found.usual)}"
    if origin:
        usual = f"it is usually about {rounded(found.usual)} from {origin:.10g}"
    return (
        f"{what} is {rounded(found.value + origin)} in row {found.row:,} of the stream, where "
        f"{usual}"
    )


def discount_overridden(case: Case, status: Status) -> str | None:
    asked, found = case.intake.discount, case.evidence.discounts
    if asked is None or found is None or _is_near(found.mean, asked):
        return None
    # A column that is 0 now and then, and otherwise the session's, only marks where episodes end.
    if found.zeros <= 0.25 and math.isclose(found.mean / (1 - found.zeros), asked, abs_tol=1e-6):
        return None
    return (
        f"A `discount` column has put the mean discount at {found.mean:.4g}, where the session's "
        f"is {asked:g}, so the values look {_reach(found.mean)} and not {_reach(asked)}. The "
        "column replaces the session's discount. If it means something else, such as a price "
        "reduction, rename it or leave it out (with push, --row-discount ''). If it is a mask of 1 "
        f"and 0, multiply it by {asked:g} (with push, name it with --discount-mask). Then send "
        "the data to a new session."
    )


def _is_near(discount: float, other: float) -> bool:
    least, most = sorted((1 - discount, 1 - other))
    return most - least < 0.1 and most <= 1.5 * least + 1e-6


def _reach(discount: float) -> str:
    if discount > 1 - 1e-9:
        return "to the end of each episode"
    steps = rounded(1 / (1 - discount))
    return f"{steps} step{'' if steps == '1' else 's'} ahead"
