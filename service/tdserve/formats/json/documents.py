"""Where the rows are in a file that is one JSON document."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from tdserve.errors import InvalidData
from tdserve.formats.files import Cast
from tdserve.formats.json.batches import POLICIES, Batches, Members, count_rows, count_wanted
from tdserve.formats.json.slices import Array
from tdserve.formats.json.tables import in_full, json_tables, record_tables
from tdserve.formats.names import Wanted, listed
from tdserve.formats.table import Table


def document_tables(document: Any, wanted: Wanted, cast: Cast) -> Iterator[Table]:
    batches = Batches(wanted, cast).tables
    if not isinstance(document, dict):
        yield from json_tables(document, batches)
    elif _is_split(document):
        yield from _split_tables(in_full(document["columns"]), document["data"])
    elif _is_by_row(document, wanted, cast):
        yield from batches(list(document.values()), None)
    elif (key := _wrapping_key(document, wanted, cast)) is not None:
        note = f"Read the rows under {listed([key])}."
        for table in document_tables(document[key], wanted, cast):
            yield table._replace(notes=(note, *table.notes))
    elif _needs_spreading(document, wanted, cast):
        yield from batches([{name: in_full(value) for name, value in document.items()}], None)
    else:
        named = (name for name in document if cast.names(name) and cast.plays(name, "reward"))
        yield from json_tables(document, reward=next(named, None))


def _is_split(members: Members) -> bool:
    """pandas' `orient="split"`."""
    lists = {name for name, value in members.items() if isinstance(value, list | Array)}
    if not {"columns", "data"} <= lists <= {"columns", "data", "index"}:
        return False
    return isinstance(_first(members["data"]), list)


def _split_tables(columns: list[Any], data: Any) -> Iterator[Table]:
    names = list(map(str, columns))
    if len(set(names)) < len(names):
        raise InvalidData(f"'columns' has a name twice: {listed(names)}. Rename one.")
    for rows in data.slices() if isinstance(data, Array) else [data]:
        for index, row in enumerate(rows):
            if type(row) is not list or len(row) != len(names):
                raise InvalidData(
                    f"Give each row in 'data' one cell for each of the {len(names)} 'columns'.",
                    row=index,
                )
        yield from record_tables([dict(zip(names, row, strict=True)) for row in rows], None)


def _is_by_row(members: Members, wanted: Wanted, cast: Cast) -> bool:
    """pandas' `orient="index"`, or episodes by id: many objects of one form, under any keys."""
    rows = list(members.values())
    if not rows or not all(type(row) is dict and row for row in rows):
        return False
    if all(map(str.isdecimal, members)):
        return not all(map(str.isdecimal, rows[0]))
    is_uniform = len(rows) > 1 and rows[0].keys() == rows[-1].keys()
    if not is_uniform or count_rows(rows[0], wanted, cast) is not None:
        return False  # Named groups of columns may be data sets that must not be mixed.
    return count_wanted(rows[0], wanted) > count_wanted(members, wanted)


def _wrapping_key(members: Members, wanted: Wanted, cast: Cast) -> str | None:
    """The one member that holds the rows, if the document's own members are not columns."""
    if POLICIES in members or any(cast.plays(name, "obs") for name in members):
        return None
    scores = {name: score for name, value in members.items() if (score := _promise(value, wanted))}
    if not scores:
        return None
    best = max(scores.values())
    own = [name for name, value in members.items() if isinstance(value, list | dict | Array)]
    if count_wanted(own, wanted) >= max(best[0], 1) or not (best[0] or best[1]):
        return None
    keys = [name for name, score in scores.items() if score == best or score[0] > 1]
    if len(keys) > 1:
        raise InvalidData(
            f"The document has rows under each of {listed(keys)}. Save those that should count "
            "as one array."
        )
    return keys[0]


def _promise(value: Any, wanted: Wanted) -> tuple[int, bool] | None:
    """The most wanted names in any object within a value, and whether that is one of a list."""
    if isinstance(value, list | Array):
        first = _first(value)
        inner = _promise(first, wanted) if type(first) is dict else None
        return inner and (inner[0], True)
    if type(value) is not dict:
        return None
    deeper = filter(None, (_promise(member, wanted) for member in islice(value.values(), 1000)))
    return max([(count_wanted(value, wanted), False), *deeper])


def _needs_spreading(members: Members, wanted: Wanted, cast: Cast) -> bool:
    """Whether the object is a batch whose columns cannot be used as they are."""
    if POLICIES in members:
        return True
    if (rows := count_rows(members, wanted, cast)) is None:
        return False
    for name, value in members.items():
        if isinstance(value, list | Array):
            if wanted(name) and len(value) == rows + 1:
                return True
        elif wanted(name) or (type(value) is dict and _has_columns(name, value, wanted)):
            return True
    return False


def _has_columns(name: str, members: Members, wanted: Wanted) -> bool:
    return any(type(value) is list and wanted(f"{name}.{key}") for key, value in members.items())


def _first(items: Any) -> Any:
    if not len(items):
        return None
    return items.first() if isinstance(items, Array) else items[0]
