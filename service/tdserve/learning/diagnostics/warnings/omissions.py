"""What a session goes without: statistics, episodes that were cut, and endings yet to come."""

from tdserve.learning.diagnostics.case import Case
from tdserve.learning.diagnostics.report import Status
from tdserve.learning.statistics import Kept
from tdserve.limits import in_units

_MOST_PENDING = 0.02


def no_statistics(case: Case, status: Status) -> str | None:
    if status != "unknown" or case.settings.statistics:
        return None
    return (
        "The session keeps no statistics, so it has no intervals and cannot tell how far its "
        "estimate is from the best. Send the data to a new session with statistics set to true, "
        "which takes a table or tiles of any size, or up to 4,096 other features."
    )


def statistics_dropped(case: Case, status: Status) -> str | None:
    whole = Kept.ALL if case.blueprint.checks_returns else Kept.INTERVALS
    if not case.settings.statistics or case.kept == whole:
        return None
    lost = {
        Kept.NOTHING: "statistics, and its estimate may lag unnoticed",
        Kept.SUMS: "intervals or the check against returns",
        Kept.INTERVALS: "the check against returns",
    }[case.kept]
    return (
        f"The statistics outgrew {in_units(case.blueprint.limits.max_session_bytes)}, so the "
        f"session goes on without {lost}. Raise TDSERVE_MAX_SESSION_BYTES or use fewer "
        "features, and send the data to a new session."
    )


def episodes_cut(case: Case, status: Status) -> str | None:
    if not (cut := case.intake.cut_episodes):
        return None
    limits = case.blueprint.limits
    return (
        f"{cut:,} of the longest idle episodes were cut as if truncated, to keep within "
        f"{limits.max_open_episodes:,} open ones and {in_units(limits.open_episode_bytes)}. Such "
        "an episode loses its trace and its waiting event. Mark where episodes end (events can "
        "have an episode_timeout), or raise TDSERVE_MAX_OPEN_EPISODES and "
        "TDSERVE_MAX_SESSION_BYTES."
    )


def endings_pending(case: Case, status: Status) -> str | None:
    """A step onward is learnt at once, and an ending only when its timeout has passed."""
    waiting = case.intake.open_episodes
    if not case.blueprint.late_endings or status == "warming_up":
        return None
    share = waiting / (case.seen.endings + waiting or 1)
    if share <= max(_MOST_PENDING, case.sampling_error or 0):
        return None
    return (
        f"{waiting:,} episodes are open, and those that have in fact ended will count only when "
        f"episode_timeout has passed. Until then the values look too far ahead, and may shrink by "
        f"up to about {share:.0%}. Send a longer log, or use a shorter timeout. If they have all "
        "really ended, one truncated event with a much later time says so."
    )
