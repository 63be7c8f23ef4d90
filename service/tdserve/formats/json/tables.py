"""The three shapes of a JSON body, and JSON Lines, as tables."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from tdserve.errors import InvalidData, MalformedBody, Problem, at_line
from tdserve.formats.json.slices import Array, outline
from tdserve.formats.json.structure import check_depth, may_be_deep
from tdserve.formats.json.syntax import CUT_OFF, MORE_THAN_ONE, Broken, parse, parse_lines
from tdserve.formats.json.values import Values, describe, table_of_objects
from tdserve.formats.names import layout_of
from tdserve.formats.table import SLICE_BYTES, Body, Column, Table, not_a
from tdserve.formats.text import whole_lines
from tdserve.limits import Limits

# Up to this size a document is quickest parsed whole.
_SMALL_BYTES = SLICE_BYTES // 8
_TRANSITION = 'a transition such as {"obs": ..., "reward": ..., "next_obs": ...}'

# From parsed rows and their lines.
RowReader = Callable[[list[Any], Sequence[int] | None], Iterator[Table]]


def load(text: Body, limits: Limits) -> Any:
    """A document's value. In a large one, arrays near the top are left as `Array`s."""
    if len(text) > _SMALL_BYTES:
        return outline(text, limits)
    text = bytes(text)
    check_depth(text, limits)
    return parse(text, limits)


def record_tables(rows: list[Any], lines: Sequence[int] | None) -> Iterator[Table]:
    stray = next((n for n, row in enumerate(rows) if type(row) is not dict), None)
    if rows and stray != 0:
        yield _records(rows[:stray], lines)
    if stray is not None:
        problem = not_a(_TRANSITION, describe(rows[stray]), 0)
        raise at_line(problem, lines[stray]) if lines else problem


def _records(rows: list[dict[str, Any]], lines: Sequence[int] | None) -> Table:
    def halves() -> list[Table]:
        parts = (slice(len(rows) // 2), slice(len(rows) // 2, None)) if len(rows) > 1 else ()
        return [_records(rows[part], lines and lines[part]) for part in parts]

    return table_of_objects(rows)._replace(lines=lines, halves=halves)


def json_tables(
    document: Any, tables: RowReader = record_tables, reward: str | None = None
) -> Iterator[Table]:
    """The rows of an object of columns, of one transition, or of an array of transitions."""
    if isinstance(document, dict):
        yield object_table(document, reward)
        for member in document.values():
            if isinstance(member, Array):
                member.finish()
    elif isinstance(document, list | Array):
        for rows in document.slices() if isinstance(document, Array) else [document]:
            yield from tables(rows, None)
    else:
        raise not_a(f"{_TRANSITION}, or an array of them", describe(document), None)


def object_table(members: dict[str, Any], named: str | None = None) -> Table:
    """An object as a table. Its reward, which may be `named`, tells columns from one row."""
    names = tuple(members)
    # A record's field may be called `r` beside it.
    named = named or "reward"
    reward = (named,) if named in members else layout_of(names, among=("reward",)).reward
    # `push` may have a constant or a query for the reward, and then any column will do.
    sample: Any = members[reward[0]] if reward else next(filter(_is_nested, members.values()), [])
    if isinstance(sample, list | Array):
        return Table(names, lambda name: as_column(members[name]))
    if isinstance(sample, dict) and sample:
        return Table(names, lambda name: _by_index(members[name], sample))
    return Table(names, lambda name: Values([in_full(members[name])]))


def _is_nested(value: object) -> bool:
    return isinstance(value, list | dict | Array)


def as_column(value: Any) -> Column:
    if isinstance(value, list):
        return Values(value)
    if isinstance(value, Array):
        return value
    raise not_a("a list with one entry for each transition", describe(value), None)


def _by_index(column: Any, index: dict[str, Any]) -> Column:
    """A column as pandas writes it by default: an object from each row's index to its value."""
    if not isinstance(column, dict) or column.keys() != index.keys():
        raise InvalidData(
            "The reward is an object. Give a number for one transition, or a list for many."
        )
    return Values([column[key] for key in index])


def in_full(value: Any) -> Any:
    return value.whole() if isinstance(value, Array) else value


def line_tables(
    blocks: Iterable[bytes], limits: Limits, tables: RowReader = record_tables
) -> Iterator[Table]:
    """The rows of JSON Lines. The rows before a broken line come out before its error does."""
    seen = 0
    for block in whole_lines(blocks, limits):
        lines = block.splitlines()
        numbers = [n for n, line in enumerate(lines, seen + 1) if line.strip()]
        # Files that were joined end to end have a byte-order mark at each seam.
        filled = [lines[n - seen - 1].removeprefix(b"\xef\xbb\xbf") for n in numbers]
        seen += len(lines)
        rows = parse_lines(filled) if _is_ordinary(filled, limits) else None
        if rows is None:
            rows = []
            try:
                for line in filled:
                    rows.append(_parse_line(line, limits))
            except Problem as problem:
                yield from tables(rows, numbers)
                problem.row = 0
                raise at_line(problem, numbers[len(rows)]) from None
        yield from tables(rows, numbers)


def _is_ordinary(lines: list[bytes], limits: Limits) -> bool:
    return not any(len(line) > SLICE_BYTES or may_be_deep(line, limits) for line in lines)


def _parse_line(line: bytes, limits: Limits) -> Any:
    check_depth(line, limits)
    try:
        return parse(line, limits)
    except Broken as error:
        reason = error.reason
        if reason == MORE_THAN_ONE and line[error.offset :].strip() == b",":
            reason = "JSON Lines has no comma at the end of a line"
        elif reason in (MORE_THAN_ONE, CUT_OFF):
            reason = "the line is not one whole value. Put one transition on each line"
        raise MalformedBody(f"The JSON is broken at byte {error.offset + 1}: {reason}.") from None
