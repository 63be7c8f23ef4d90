"""Request bodies: from a media type and bytes to checked columns."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import chain
from typing import NamedTuple

from tdserve.arrays import Columns, Events, Floats, Observations, Shape, count_rows
from tdserve.errors import InvalidData, MalformedBody, Problem
from tdserve.formats.arrow.stream import FILE_MAGIC, STREAM_MAGIC
from tdserve.formats.batches import check_events, check_transitions
from tdserve.formats.checks import check_query
from tdserve.formats.csv.tables import find_header, read_csv_body
from tdserve.formats.fields import is_field
from tdserve.formats.gather import Pile, Read, gather, read_each
from tdserve.formats.json.query import query_table
from tdserve.formats.json.reading import json_text, read_json_body
from tdserve.formats.json.syntax import Broken, check_depth, parse
from tdserve.formats.json.tables import load
from tdserve.formats.json.values import Values
from tdserve.formats.names import has_role
from tdserve.formats.registry import ARROW, BodyReader, body_reader
from tdserve.formats.table import Body, Table
from tdserve.limits import Limits

_CHARSET = re.compile(r';\s*charset="?([^\s";]+)', re.IGNORECASE)
_NO_ROWS = Table(("obs", "reward"), lambda name: Values([]))
_NO_QUERY = _NO_ROWS._replace(names=("obs",))


class Query(NamedTuple):
    obs: Observations
    weights: Floats | None
    confidence: float | None = None


def read_transitions(
    body: Body, content_type: str | None, shape: Shape, limits: Limits, *, traced: bool = False
) -> Columns:
    """With `traced`, an episode id that cannot be read is refused, and not just ignored."""
    check = partial(check_transitions, shape=shape, limits=limits, traced=traced)
    return _read_batch(body, content_type, shape, limits, check)


def read_events(
    body: Body, content_type: str | None, shape: Shape, limits: Limits, *, timed: bool = False
) -> Events:
    """With `timed`, an event that has no time is refused."""
    check = partial(check_events, shape=shape, limits=limits, timed=timed)
    return _read_batch(body, content_type, shape, limits, check)


def read_query(
    body: Body, content_type: str | None, shape: Shape, limits: Limits, *, weighted: bool = False
) -> Query:
    """The observations to value, their weights if `weighted`, and from JSON the confidence."""
    read, charset = _reader_for(content_type, shape)
    check = partial(check_query, shape=shape, limits=limits, weighted=weighted)
    if read is not read_json_body:
        tables = read(body, charset, limits)
        return Query(*check(tables)) if isinstance(tables, Table) else _joined(tables, check)
    text = json_text(body, charset)
    try:
        table, confidence = query_table(load(text, limits), shape, weighted)
        return Query(*check(table), confidence)
    except Broken as error:
        raise _explained(error, text, shape) from None


def read_json(body: Body, limits: Limits) -> object:
    """A whole JSON document, such as a session's settings."""
    text = bytes(json_text(body, None))
    check_depth(text, limits)
    try:
        return parse(text, limits)
    except Broken as error:
        raise error.placed(text) from None


@lru_cache(64)
def _reader(content_type: str | None) -> tuple[BodyReader, str | None]:
    """What reads a body of this type, and the charset that the type names."""
    media_type = (content_type or "").partition(";")[0].strip().lower()
    charset = _CHARSET.search(content_type or "")
    return body_reader(media_type), charset[1] if charset else None


def _reader_for(content_type: str | None, shape: Shape) -> tuple[BodyReader, str | None]:
    read, charset = _reader(content_type)
    if shape.names and read is read_csv_body:
        return partial(read_csv_body, wanted=lambda n: has_role(n) or is_field(shape, n)), charset
    return read, charset


def _read_batch(
    body: Body,
    content_type: str | None,
    shape: Shape,
    limits: Limits,
    check: Callable[[Table], Read],
) -> Read:
    read, charset = _reader_for(content_type, shape)
    try:
        tables = read(body, charset, limits)
        if isinstance(tables, Table):
            return check(tables)
        parts = read_each(tables, check, len)
        if (first := next(parts, None)) is None:
            return check(_NO_ROWS)
        return gather(chain([first], parts), limits)
    except Broken as error:
        raise _explained(error, json_text(body, charset), shape) from None


def _joined(
    tables: Iterator[Table], check: Callable[[Table], tuple[Observations, Floats | None]]
) -> Query:
    obs, weights = Pile[Observations](), Pile[Floats]()
    for part, given in read_each(chain([_NO_QUERY], tables), check, lambda p: count_rows(p[0])):
        obs.add(part)
        if given is not None:
            weights.add(given)
    if 0 < weights.rows < obs.rows:
        raise InvalidData("Only some rows have a weight. Give each row one.", column="weights")
    return Query(obs.whole(), weights.whole() if weights.rows else None)


def _explained(error: Broken, text: Body, shape: Shape) -> Problem:
    """Broken JSON is most often another format, sent without its content type."""
    head = bytes(text[:4096]).lstrip()
    if head.startswith((STREAM_MAGIC, FILE_MAGIC)):
        return MalformedBody(f"The body is Arrow, not JSON. Send Content-Type: {ARROW}.")
    if head.startswith(b"\x1f\x8b"):
        return MalformedBody("The body is gzip, not JSON. Send Content-Encoding: gzip.")
    if head.startswith(b"PAR1"):
        return MalformedBody("The body is Parquet, not JSON. Send the file with `tdserve push`.")
    if head[:1].isalnum() or head.startswith((b'"', b",", b"#")):
        names = find_header([*head.splitlines()[:20], b"-"]).names
        if len(names) > 1 and any(has_role(name) or is_field(shape, name) for name in names):
            return MalformedBody(
                "The body looks like CSV, not JSON. Send Content-Type: text/csv; with curl, "
                "`-H 'Content-Type: text/csv' --data-binary @FILE`."
            )
    return error.placed(text)
