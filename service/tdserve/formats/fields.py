"""Observations whose parts have names: a record's fields, or the entries of a named vector.

They come whole, in the `obs` column, or each in a column of its own name.
"""

from collections.abc import Sequence
from functools import lru_cache

from tdserve.arrays import Shape
from tdserve.errors import InvalidData
from tdserve.formats.names import (
    Layout,
    are_short,
    find_layout,
    layout_of,
    listed,
    missing_column,
    plain,
    role_of,
    shortened,
)
from tdserve.formats.roles import OBSERVATIONS, OF_TRANSITIONS
from tdserve.formats.table import Table


def layout_for(table: Table, shape: Shape, among: tuple[str, ...] = OF_TRANSITIONS) -> Layout:
    """The columns of each role. Those of an observation's parts are in the shape's order."""
    names = table.names
    if not shape.names:
        return layout_of(names, among)
    whole = any(_is_nested(table, name) for name in names if role_of(name) == ("obs", None))
    find = _remembered if are_short(names + shape.names) else _by_name
    by_name = None if whole else find(names, shape, among)
    layout = by_name or layout_of(names, among)
    if shape.kind == "record" and not by_name and len(layout.obs) > 1:
        raise missing("obs", names, shape)  # Fields have no order by which to read `obs_0`.
    return layout


def query_layout(table: Table, shape: Shape) -> Layout:
    """A query has no other roles, so no field can be mistaken for one."""
    return layout_for(table, shape, ("obs",) if shape.names else OF_TRANSITIONS)


def is_field(shape: Shape, name: str) -> bool:
    """Whether a column of this name may hold a part of an observation, or of the next one."""
    return plain(name) in _spellings(shape.names)


def missing(role: str, names: Sequence[str], shape: Shape, row: int | None = None) -> InvalidData:
    """Like `missing_column`, but where the parts have names it says which are lacking."""
    found = _own_columns(names, shape)
    if role == "obs" and shape.names:
        lacking = [field for field in shape.names if field not in found]
    elif role == "next_obs" and shape.names and len(found) == shape.size:
        following = _next_columns(names, found)
        lacking = [f"next_{field}" for field in shape.names if field not in following]
    else:
        return missing_column(role, names, row)
    return InvalidData(
        f"There is no column {listed(lacking)} among {listed(names) or 'those sent'}. Give each "
        f"field a column, or send {role!r} as objects."
        + (" Only a terminated row can do without." if role == "next_obs" else ""),
        row=row,
        column=shortened(lacking[0]),
    )


def _is_nested(table: Table, name: str) -> bool:
    try:
        column = table.column(name)
        if not len(column):
            return name == "obs"
        return column.has_objects() or isinstance(column.first(), list)
    except InvalidData:
        return False


def _by_name(names: tuple[str, ...], shape: Shape, among: tuple[str, ...]) -> Layout | None:
    """None unless the parts come in columns of their own."""
    found = _own_columns(names, shape)
    following = _next_columns(names, found)
    parts = {*found.values(), *following.values()}
    if len(found) < shape.size:
        # Some fields are no observation, though one of them is called `state`.
        is_whole = any(_role(name) == "obs" for name in names if name not in parts)
        is_vector = shape.kind == "vector" and any(_role(name) == "obs" for name in names)
        return None if is_whole or is_vector else find_layout(names, {"obs": (), "next_obs": ()})
    others = set(map(_role, set(names) - parts))
    for name in found.values():
        role = _role(name)
        if role in among and role not in OBSERVATIONS and role not in others:
            if "obs" in others:
                return None
            raise InvalidData(
                f"The column {listed([name])} could be the field of that name, or the row's "
                f"{role}. Send each observation as an object in 'obs', or rename the field.",
                column=shortened(name),
            )
    chosen = {"obs": [found[field] for field in shape.names], "next_obs": []}
    if "next_obs" in among and len(following) == shape.size:
        chosen["next_obs"] = [following[field] for field in shape.names]
    elif shape.kind == "vector" and _are_numbered(chosen["obs"]):
        del chosen["next_obs"]
    return find_layout(names, chosen, among)


_remembered = lru_cache(256)(_by_name)


def _role(name: str) -> str | None:
    return (found := role_of(name)) and found[0]


def _are_numbered(names: Sequence[str]) -> bool:
    """Whether they are `obs_0`, `obs_1`, …, in order, so that any spelling of the next agrees."""
    roles = [role for role in map(role_of, names) if role and role[0] == "obs"]
    numbers = [number or 0 for _, number in roles]
    return len(roles) == len(names) and numbers == sorted(numbers)


def _own_columns(names: Sequence[str], shape: Shape) -> dict[str, str]:
    return _matched(names, {field: (field,) for field in shape.names})


def _next_columns(names: Sequence[str], own: dict[str, str]) -> dict[str, str]:
    taken = set(own.values())
    free = [name for name in names if name not in taken]
    return _matched(free, {field: (f"next_{field}", f"{field}_next") for field in own})


def _matched(names: Sequence[str], spellings: dict[str, tuple[str, ...]]) -> dict[str, str]:
    """Each field's column. Case and punctuation may differ, unless they tell two fields apart."""
    given, exact = set(names), {word for words in spellings.values() for word in words}
    loose: dict[str, list[str]] = {}
    for name in names:
        if name not in exact:
            loose.setdefault(plain(name), []).append(name)
    found: dict[str, str] = {}
    owners: dict[str, str] = {}
    for field, words in spellings.items():
        columns = [word for word in words if word in given]
        columns = columns or [name for word in words for name in loose.get(plain(word), ())]
        if len(columns := list(dict.fromkeys(columns))) > 1:
            raise InvalidData(
                f"The columns {listed(columns)} stand for one field. Rename or drop one of them.",
                column=shortened(columns[1]),
            )
        for column in columns:
            if owners.setdefault(column, field) != field:
                raise InvalidData(
                    f"The column could stand for any of the fields "
                    f"{listed([owners[column], field])}. Spell it as one of them is spelt.",
                    column=shortened(column),
                )
            found[field] = column
    return found


@lru_cache(16)
def _spellings(fields: tuple[str, ...]) -> frozenset[str]:
    words = map(plain, fields)
    return frozenset(form for word in words for form in (word, f"next{word}", f"{word}next"))
