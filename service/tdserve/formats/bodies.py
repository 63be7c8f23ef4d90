"""Request bodies: from a media type and bytes to checked columns."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import chain

from tdserve.arrays import (
    AS_LOGGED,
    Columns,
    Events,
    Floats,
    Observations,
    Policy,
    Shape,
    count_rows,
)
from tdserve.errors import InvalidData, MalformedBody, Problem
from tdserve.formats.arrow.stream import FILE_MAGIC, STREAM_MAGIC
from tdserve.formats.batches import Terminal, check_events, check_transitions
from tdserve.formats.csv.tables import find_header, read_csv_body
from tdserve.formats.fields import is_field
from tdserve.formats.gather import Pile, Read, gather, read_each
from tdserve.formats.json.query import query_table
from tdserve.formats.json.reading import json_text, read_json_body
from tdserve.formats.json.structure import check_depth
from tdserve.formats.json.syntax import Broken, parse
from tdserve.formats.json.tables import load
from tdserve.formats.json.values import Values
from tdserve.formats.names import has_role
from tdserve.formats.policy_names import policy_role, policy_roles
from tdserve.formats.queries import Query, check_query
from tdserve.formats.registry import ARROW, BodyReader, body_reader
from tdserve.formats.table import Body, Table, check_expansion
from tdserve.limits import Limits

_CHARSET = re.compile(r';\s*charset="?([^\s";]+)', re.IGNORECASE)
_NO_ROWS = Table(("obs", "reward"), lambda name: Values([]))
_NO_QUERY = _NO_ROWS._replace(names=("obs",))


def read_transitions(
    body: Body,
    content_type: str | None,
    shape: Shape,
    limits: Limits,
    *,
    traced: bool = False,
    policy: Policy = AS_LOGGED,
    terminal: Terminal | None = None,
) -> Columns:
    """With `traced`, an episode id that cannot be read is refused, and not just ignored."""
    check = partial(
        check_transitions,
        shape=shape,
        limits=limits,
        traced=traced,
        policy=policy,
        terminal=terminal,
    )
    reader = _reader_for(content_type, shape, policy, "transitions")
    return _read_batch(body, reader, shape, limits, check)


def read_events(
    body: Body,
    content_type: str | None,
    shape: Shape,
    limits: Limits,
    *,
    timed: bool = False,
    policy: Policy = AS_LOGGED,
    terminal: Terminal | None = None,
) -> Events:
    """With `timed`, an event that has no time is refused."""
    check = partial(
        check_events, shape=shape, limits=limits, timed=timed, policy=policy, terminal=terminal
    )
    reader = _reader_for(content_type, shape, policy, "events")
    return _read_batch(body, reader, shape, limits, check)


def read_query(
    body: Body,
    content_type: str | None,
    shape: Shape,
    limits: Limits,
    *,
    weighted: bool = False,
    policy: Policy = AS_LOGGED,
) -> Query:
    """The observations to value, their weights if `weighted`, and from JSON the confidence."""
    read, charset = _reader_for(content_type, shape, policy, "query")
    check = partial(check_query, shape=shape, limits=limits, weighted=weighted, policy=policy)
    if read is not read_json_body:
        tables = read(body, charset, limits)
        return check(tables) if isinstance(tables, Table) else _joined(tables, check, limits)
    text = json_text(body, charset)
    try:
        table, confidence = query_table(load(text, limits), shape, weighted, policy)
        return check(table)._replace(confidence=confidence)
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


def _reader_for(
    content_type: str | None, shape: Shape, policy: Policy, rows: str
) -> tuple[BodyReader, str | None]:
    read, charset = _reader(content_type)
    if read is not read_csv_body:
        return read, charset
    roles = policy_roles(policy, rows)

    def wanted(name: str) -> bool:
        if has_role(name) or (shape.names and is_field(shape, name)):
            return True
        return bool(roles) and policy_role(name, policy.actions) in roles

    return partial(read_csv_body, wanted=wanted), charset


def _read_batch(
    body: Body,
    reader: tuple[BodyReader, str | None],
    shape: Shape,
    limits: Limits,
    check: Callable[[Table], Read],
) -> Read:
    read, charset = reader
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


def _joined(tables: Iterator[Table], check: Callable[[Table], Query], limits: Limits) -> Query:
    obs, weights, probs = Pile[Observations](), Pile[Floats](), Pile[Floats]()
    for part in read_each(chain([_NO_QUERY], tables), check, lambda part: count_rows(part.obs)):
        obs.add(part.obs)
        if part.weights is not None:
            weights.add(part.weights)
        if part.action_probs is not None:
            check_expansion(8 * obs.rows * part.action_probs.shape[1], limits)
            probs.add(part.action_probs)
    if 0 < weights.rows < obs.rows:
        raise InvalidData("Only some rows have a weight. Give each row one.", column="weights")
    query = Query(obs.whole(), weights.whole() if weights.rows else None)
    return query if part.action_probs is None else query._replace(action_probs=probs.whole())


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
