"""Request bodies: from a media type and bytes to checked columns."""

import codecs
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

from tdserve.arrays import Columns, Observations, Shape, count_rows
from tdserve.errors import InvalidRequest, MalformedBody, Problem, UnsupportedMediaType
from tdserve.formats.arrow.stream import FILE_MAGIC, STREAM_MAGIC, read_arrow
from tdserve.formats.checks import check_observations, check_transitions
from tdserve.formats.csv.tables import csv_tables, find_header
from tdserve.formats.gather import Pile, gather, read_each
from tdserve.formats.json.slices import Array
from tdserve.formats.json.syntax import Broken, check_depth, parse
from tdserve.formats.json.tables import (
    as_column,
    in_full,
    json_tables,
    line_tables,
    load,
    object_table,
)
from tdserve.formats.json.values import Values, describe
from tdserve.formats.names import has_role, layout_of, listed
from tdserve.formats.table import Body, Column, Table
from tdserve.formats.text import marked_encoding, slices, to_utf8
from tdserve.limits import Limits

JSON, NDJSON = "application/json", "application/x-ndjson"
CSV, ARROW = "text/csv", "application/vnd.apache.arrow.stream"
TRANSITION_MEDIA_TYPES = (JSON, NDJSON, CSV, ARROW)

_SYNONYMS = {
    JSON: ("", "text/plain", "text/json", "application/x-www-form-urlencoded"),
    NDJSON: ("application/ndjson", "application/jsonl", "application/x-jsonlines"),
    CSV: ("application/csv", "text/tab-separated-values"),
    ARROW: (),
}
_FORMATS = {name: kind for kind, names in _SYNONYMS.items() for name in (kind, *names)}
_CHARSET = re.compile(r';\s*charset="?([^\s";]+)', re.IGNORECASE)
_NO_ROWS = Table(("obs", "reward"), lambda name: Values([]))


class Query(NamedTuple):
    obs: Observations
    confidence: float | None


def read_transitions(body: Body, content_type: str | None, shape: Shape, limits: Limits) -> Columns:
    kind, charset = _media_type(content_type)
    if kind == ARROW:
        return check_transitions(read_arrow(body, limits), shape, limits)
    if kind != JSON:
        return _transitions(_text_tables(body, kind, charset, limits), shape, limits)
    text = _json_text(body, charset)
    try:
        document = load(text, limits)
        if type(document) is dict and Array not in map(type, document.values()):
            return check_transitions(object_table(document), shape, limits)
        return _transitions(json_tables(document), shape, limits)
    except Broken as error:
        raise _explained(error, text) from None


def read_query(body: Body, content_type: str | None, shape: Shape, limits: Limits) -> Query:
    """The observations to predict for and, from JSON, the confidence."""
    kind, charset = _media_type(content_type)
    if kind == ARROW:
        return Query(check_observations(read_arrow(body, limits), shape, limits), None)
    if kind == JSON:
        text = _json_text(body, charset)
        try:
            return _json_query(load(text, limits), shape, limits)
        except Broken as error:
            raise _explained(error, text) from None
    pile = Pile[Observations]()
    tables = chain([_NO_ROWS], _text_tables(body, kind, charset, limits))
    for part in read_each(tables, lambda t: check_observations(t, shape, limits), count_rows):
        pile.add(part)
    return Query(pile.whole(), None)


def read_json(body: Body, limits: Limits) -> object:
    """A whole JSON document, such as a session's settings."""
    text = bytes(_json_text(body, None))
    check_depth(text, limits)
    try:
        return parse(text, limits)
    except Broken as error:
        raise error.placed(text) from None


def warm_up() -> None:
    """Pay now for what pyarrow loads on first use, pandas included where that is installed."""
    read_transitions(b"s,r,sp\na,0,b", CSV, Shape("label"), Limits())


@lru_cache(64)
def _media_type(content_type: str | None) -> tuple[str, str | None]:
    name = (content_type or "").partition(";")[0].strip().lower()
    if (kind := JSON if name.endswith("+json") else _FORMATS.get(name)) is None:
        raise UnsupportedMediaType(
            f"The content type {listed([name])} is not one of {listed(TRANSITION_MEDIA_TYPES)}. "
            "With curl, send a file as `-H 'Content-Type: text/csv' --data-binary @FILE`."
        )
    charset = _CHARSET.search(content_type or "")
    return kind, charset[1] if charset else None


def _text_tables(body: Body, kind: str, charset: str | None, limits: Limits) -> Iterator[Table]:
    if kind == CSV:
        return csv_tables(lambda: slices(body), charset, limits)
    return line_tables(slices(_json_text(body, charset)), limits)


def _transitions(tables: Iterator[Table], shape: Shape, limits: Limits) -> Columns:
    parts = read_each(tables, lambda table: check_transitions(table, shape, limits), len)
    if (first := next(parts, None)) is None:
        return check_transitions(_NO_ROWS, shape, limits)
    return gather(chain([first], parts), limits)


def _json_text(body: Body, charset: str | None) -> Body:
    head = bytes(body[:4])
    if charset is None and head.isascii() and 0 not in head:
        return body
    if (encoding := marked_encoding(head, charset) or "utf-8") != "utf-8":
        return b"".join(to_utf8(slices(body), encoding))
    return memoryview(body)[3:] if head.startswith(codecs.BOM_UTF8) else body


def _explained(error: Broken, text: Body) -> Problem:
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
        if len(names) > 1 and any(map(has_role, names)):
            return MalformedBody(
                "The body looks like CSV, not JSON. Send Content-Type: text/csv; with curl, "
                "`-H 'Content-Type: text/csv' --data-binary @FILE`."
            )
    return error.placed(text)


def _json_query(document: Any, shape: Shape, limits: Limits) -> Query:
    if not isinstance(document, dict):
        raise InvalidRequest('Send an object such as {"obs": [...], "confidence": 0.95}.')
    confidence = in_full(document.pop("confidence", None))
    if confidence is not None and not (type(confidence) is float and 0 < confidence < 1):
        raise InvalidRequest(
            f"confidence must lie between 0 and 1, such as 0.95; it is {describe(confidence)}."
        )
    names = tuple(document)
    obs = layout_of(names).obs
    if obs and len(obs) < len(names):
        unknown = listed(sorted(set(names) - set(obs)))
        raise InvalidRequest(f"Unknown fields: {unknown}. A query has 'obs' and 'confidence'.")
    width = shape.size if shape.kind == "vector" and len(obs) == 1 else 1
    table = Table(names, lambda name: _one_or_many(document[name], width))
    return Query(check_observations(table, shape, limits), confidence)


def _one_or_many(value: Any, width: int) -> Column:
    """A list of observations, or a bare one, as a column."""
    if isinstance(value, list | Array):
        column = as_column(value)
        if width == 1 or not len(column) or type(column.first()) not in (int, float):
            return column
    return Values([in_full(value)])
