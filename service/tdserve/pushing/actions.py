"""The actions that a file's rows took, for `--actions auto`."""

import re
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from tdserve.errors import InvalidData
from tdserve.formats.gather import read_each
from tdserve.formats.names import listed, shortened
from tdserve.formats.policy_cells import action_labels, usual_form
from tdserve.formats.policy_names import policy_role
from tdserve.formats.table import Table
from tdserve.pushing import cells
from tdserve.pushing.matching import Names, find
from tdserve.pushing.policy_columns import PROBS, by_label, no_action_column, without_members
from tdserve.sessions.action_settings import MOST_ACTIONS, labels_of

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_MEASURE = re.compile(r"[-+]?[0-9]*[.,][0-9]+([eE][-+]?[0-9]+)?")
_SEVERAL = re.compile(r"[\[(]\s*[^\s,]+[\s,]+[^\s,\])].*[\])]")
_CONTINUOUS = "If actions are continuous, put them in bins with --sql, or use --off-policy."


def find_actions(tables: Iterable[Table], texts: Mapping[str, str]) -> Names:
    """All from 0 up, if they are numbered so; otherwise those that occur, sorted."""
    found: set[str] = set()
    head = None
    for table, labels, _ in read_each(tables, partial(_survey, texts), lambda read: read[2]):
        head, found = head or (table if labels else None), found | labels
        if len(found) > MOST_ACTIONS:
            raise InvalidData(f"There are more than {MOST_ACTIONS:,} actions. {_CONTINUOUS}")
    if head is None:
        raise InvalidData("No row has an action.")
    are_whole = all(map(_WHOLE.fullmatch, found))
    actions = tuple(sorted(found, key=int if are_whole else str))
    probs = [names for role in PROBS if (names := _columns(head, texts, role, actions))]
    if are_whole and actions[0] == "0":
        count = max([int(actions[-1]) + 1, *(_width(head, names) for names in probs)])
        if count <= MOST_ACTIONS and (probs or count <= 2 * len(actions)):
            return labels_of(count)
    for names in probs:
        if not (by_label(names, actions) or head.column(names[0]).has_objects()):
            raise InvalidData(
                f"The file does not show which of {listed(actions)} each probability is for. List "
                "them in that order in --actions.",
                column=shortened(names[0]),
            )
    return actions


def _survey(texts: Mapping[str, str], table: Table) -> tuple[Table, set[str], int]:
    if not (names := _columns(table, texts, "action")):
        raise no_action_column(table.names)
    column = table.column(names[0])
    given = ~cells.absent(column, cells.NA)
    with cells.in_column(names[0], given):
        try:
            codes, labels = action_labels(column.filter(given)) if given.any() else (given, [])
        except InvalidData as problem:
            problem.detail += f" {_CONTINUOUS}"
            raise
        labels = list(map(usual_form, labels))
        for code, label in enumerate(labels):
            if _MEASURE.fullmatch(label) or _SEVERAL.fullmatch(label):
                raise InvalidData(
                    f"{shortened(label)!r} does not look like one of a few actions. If it is, list "
                    f"them in --actions. {_CONTINUOUS}",
                    row=int(np.argmax(codes == code)),
                )
    return table, set(labels) - {""}, len(column)


def _columns(table: Table, texts: Mapping[str, str], role: str, actions: Names = ()) -> Names:
    if role in texts:
        return find(role, texts[role], table.names)
    return tuple(
        name for name in without_members(table.names) if policy_role(name, actions) == role
    )


def _width(table: Table, names: Names) -> int:
    """Probabilities may be given for actions that no row took."""
    if len(names) > 1:
        return len(names)
    column = table.column(names[0])
    cell = cells.attempt(lambda: column.filter(~cells.absent(column)).first())
    return len(cell) if isinstance(cell, list) else 0
