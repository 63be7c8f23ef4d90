"""A file's nested columns: fields under dotted names, and lists of one."""

from collections.abc import Iterator
from typing import Any

import pyarrow.compute as pc
from pyarrow import types

from tdserve.formats.arrow.values import is_list, list_lengths
from tdserve.formats.files import Cast
from tdserve.formats.names import Wanted, role_of


def dotted(schema: Any, wanted: Wanted) -> dict[str, tuple[str, ...]]:
    """The fields of structs, as names such as `next.reward`, and the path to each."""
    if not any(map(types.is_struct, schema.types)):
        return {}
    taken = {role[0] for name in schema.names if (role := role_of(name))}
    found = {}
    for field in schema:
        for path in _paths(field):
            name = ".".join(path)
            role = role_of(name)
            # A sparse row or a record is one observation, unless a field is asked for.
            is_hidden = role_of(field.name) and not wanted(name)
            if not (is_hidden or name in schema.names or (role and role[0] in taken)):
                found[name] = path
    return found


def field_at(batch: Any, path: tuple[str, ...]) -> Any:
    return pc.struct_field(batch.column(path[0]), list(path[1:]))


def unwrapped(name: str, array: Any, cast: Cast) -> Any:
    """Tensor libraries give a reward or a flag as a list of one."""
    is_scalar = any(
        cast.plays(n, r)
        for n in (name, name.rpartition(".")[2])
        for r in ("reward", "terminated", "truncated")
    )
    if not (is_scalar and is_list(array.type)):
        return array
    array.validate(full=True)
    return array.flatten() if (list_lengths(array) == 1).all() else array


def _paths(field: Any, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for child in field.type if types.is_struct(field.type) else ():
        yield (*above, field.name, child.name)
        yield from _paths(child, (*above, field.name))
