"""Doubts about the roles that were guessed, where the rest of the file contradicts them."""

from collections.abc import Iterator

import numpy as np

from tdserve.arrays import Labels
from tdserve.formats.names import listed
from tdserve.pushing.boundaries import is_environment
from tdserve.pushing.censoring import doubt_chance_of_ending
from tdserve.pushing.endings import ENDED, TERMINATED, has
from tdserve.pushing.log import Log
from tdserve.pushing.policy_columns import NEXT_CHOICE
from tdserve.pushing.unused import doubt_unused
from tdserve.wording import counted

_FEW, _ENOUGH = 4, 20
"""Rows or steps, for a pattern in them not to be chance."""


def doubts(log: Log) -> Iterator[str]:
    yield from log.source.doubts
    yield from log.times.doubts(log.span) if log.times else ()
    yield from _missing_values(log)
    if log.reader.is_bandit:  # The rest are about which row follows which.
        return
    for doubt in (
        _ties,
        _discount,
        _ids,
        _flags,
        _final_rewards,
        _still_states,
        _endless,
        doubt_chance_of_ending,
        _mixed_policies,
    ):
        yield from doubt(log)
    yield from doubt_unused(
        log.sample, log.plan, headed=log.source.options.headed, traced=log.traced
    )


def _missing_values(log: Log) -> Iterator[str]:
    for name, role in log.reader.with_na.items():
        taken = "one episode's id" if role == "episode" else "a label"
        confirm = "" if role == "episode" else "; if not, name the kind of --features"
        yield (
            f"{name!r} has cells such as NA or null, which were taken for {taken}. If they are "
            f"missing values, give --skip-incomplete{confirm}."
        )
    if (skipped := log.reader.skipped).bounds:
        remedy = (
            "Fill the gaps with --sql" if log.plan.pairs_rows else "Give --episode-end terminated"
        )
        yield (
            f"--skip-incomplete left out {counted(skipped.bounds, 'row')} at the bounds of an "
            f"episode, for gaps in {listed(skipped.by_column)}, so those are lost. {remedy}."
        )


def _ties(log: Log) -> Iterator[str]:
    """A file that has its newest rows first has those that tie in the wrong order too."""
    if log.times and log.plan.pairs_rows:
        keys = log.sample.part.keys
        keys = keys.take(keys["episode"].argsort(kind="stable"))
        changes = np.diff(keys["time"])[keys["episode"][:-1] == keys["episode"][1:]]
        if (changes < 0).any() and (changes == 0).any() and not (changes > 0).any():
            yield (
                f"The newest rows come first, but those that tie in {log.times.name!r} kept their "
                "order. To reverse them too, give --sql 'SELECT * FROM log ORDER BY rowid DESC'."
            )


def _discount(log: Log) -> Iterator[str]:
    plan, batch, own = log.plan, log.sample.part.batch, log.rules.discount
    if batch.discount is None or plan.named.keys() & {"discount", "mask"}:
        return
    given = batch.discount[~(np.isnan(batch.discount) | batch.terminated)]
    # A zero may stand for an episode's end.
    typical = given[given > 0] if np.mean(given > 0 if len(given) else 0) > 0.5 else given
    mean = float(typical.mean()) if len(typical) else own
    if abs(mean - own) <= 0.25 * (1 - min(mean, own)):
        return
    name = (*plan.layout.columns["discount"], "discount")[0]
    yield (
        f"{name!r} replaces the discount of {own:g}, with {mean:.3g} on average. To confirm that, "
        f"give --row-discount {name}. If it is to multiply the discount, as in RLDS, give "
        f"--discount-mask {name}; if it means something else, --row-discount ''."
    )


def _ids(log: Log) -> Iterator[str]:
    plan, sample, names = log.plan, log.sample, log.plan.layout.episode
    if not (names and plan.pairs_rows):
        return
    ids = sample.part.keys["episode"]
    if (
        not (len(sample.steps.earlier) or sample.is_partial or plan.layout.terminated)
        and len(ids) > _FEW
    ):
        yield (
            f"Every row has its own {listed(names)}, so none was paired with another. If that is "
            "no episode's id, name the right column with --episode, or give --episode ''."
        )
    is_flagged = plan.layout.terminated or plan.layout.truncated or plan.is_marked
    if is_flagged or log.times or plan.episode_end:
        return
    # Whole episodes are numbered in turn, and then some number is used once more.
    steps = np.diff(ids)
    changes = np.count_nonzero(steps)
    in_turn = 3 * np.count_nonzero(steps == 1) >= 2 * changes and 2 * changes < len(ids)
    if in_turn and log.stretches() > log.ids and not any(map(is_environment, names)):
        yield (
            f"The numbers in {listed(names)} start again, and rows that share one were taken for "
            "one episode. If the file holds several runs, name the run's column in --episode too; "
            "if not, confirm with --episode-end."
        )


def _flags(log: Log) -> Iterator[str]:
    """An id may start again after its end, but hardly ever at once, and every time."""
    plan, sample = log.plan, log.sample
    ids, names = sample.part.keys["episode"], plan.layout.episode
    if not plan.layout.terminated or "terminated" in plan.named or (ids == ids[0]).all():
        return
    flagged, name = has(sample.marks, TERMINATED), plan.layout.terminated[0]
    earlier, later = sample.steps.where(flagged[sample.steps.earlier])
    if (
        len(earlier) < max(flagged.sum() / 2, _FEW)
        or flagged.all()
        or any(map(is_environment, names))
    ):
        return
    is_last = np.ones(len(ids), np.bool_)
    is_last[sample.steps.earlier] = False
    misses_ends = "episode" not in plan.named and not has(sample.marks[is_last], ENDED).any()
    if flagged[later].all() or misses_ends:
        yield (
            f"{name!r} was taken to end episodes, but those in {listed(names)} go on after it. To "
            f"confirm it, give --terminated {name}. If it is set on the row after the end, give "
            f"--first {name}; if it means something else, --terminated ''."
        )


def _final_rewards(log: Log) -> Iterator[str]:
    """RLDS's last step holds only an observation, though some of its data sets pay on it."""
    plan, sample = log.plan, log.sample
    is_rlds = plan.chosen["first"] and plan.chosen["last"] and plan.layout.terminated
    if not (is_rlds and plan.pairs_rows) or "terminated" in plan.named or plan.constant is not None:
        return
    if sample.part.batch.reward[has(sample.marks, TERMINATED)].any():
        name = plan.layout.terminated[0]
        yield (
            f"Rewards on the rows that {name!r} marks were counted, though RLDS takes them for "
            f"padding. To confirm them, give --terminated {name}; if not, blank them with --sql."
        )


def _still_states(log: Log) -> Iterator[str]:
    plan, obs, (earlier, later) = log.plan, log.sample.part.batch.obs, log.sample.paired
    if "obs" in plan.named or not (plan.pairs_rows and isinstance(obs, Labels)):
        return
    is_still = len(earlier) >= _ENOUGH and (obs.codes[earlier] == obs.codes[later]).all()
    if is_still and len(obs.names) > 1:
        yield (
            f"{listed(plan.layout.obs)} was taken for the observation, but it never changes within "
            "an episode. Name the right column, or this one, with --obs."
        )


def _endless(log: Log) -> Iterator[str]:
    plan, layout = log.plan, log.plan.layout
    is_told = (
        layout.terminated
        or layout.truncated
        or layout.columns["discount"]
        or log.rules.terminal_states
    )
    if plan.pairs_rows or is_told or plan.episode_end or plan.named.keys() & {"terminated", "mask"}:
        return
    ids = log.sample.part.keys["episode"]
    episodes = [
        name for name in layout.episode if not is_environment(name) and (ids != ids[0]).any()
    ]
    if names := [*plan.chosen["first"], *plan.chosen["last"], *episodes]:
        yield (
            f"{listed(names)} shows episodes, but no column says that any terminated, so each was "
            "taken as cut off. Say which they are with --episode-end."
        )


def _mixed_policies(log: Log) -> Iterator[str]:
    if log.mixed:
        names = [n for role in (*NEXT_CHOICE, "action_probs") for n in log.plan.roles.get(role, ())]
        yield (
            f"{counted(log.mixed, 'step')} took the next row's action, for blanks in "
            f"{listed(names or ['next_action'])}. That mixes the policy that acted into the one to "
            "be valued. Fill the gaps with --sql."
        )
