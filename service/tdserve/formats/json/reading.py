"""From a body or a file, in any encoding, to the tables of its JSON."""

import codecs
import re
from collections.abc import Iterator

from tdserve.formats.files import DataFile, mapped
from tdserve.formats.json.batches import Batches
from tdserve.formats.json.documents import document_tables
from tdserve.formats.json.nested import opened
from tdserve.formats.json.slices import Array
from tdserve.formats.json.syntax import MORE_THAN_ONE, Broken
from tdserve.formats.json.tables import json_tables, line_tables, load, object_table
from tdserve.formats.names import Wanted
from tdserve.formats.table import Body, Table
from tdserve.formats.text import (
    WINDOWS,
    WINDOWS_NOTE,
    marked_encoding,
    slices,
    to_utf8,
    unmarked_encoding,
)
from tdserve.limits import Limits

# No one JSON document has an object straight after another.
_SECOND_OBJECT = re.compile(rb"\}[ \t]*[\r\n]\s*(\xef\xbb\xbf)?\{")
_NEITHER = (
    "more follows the first value. Save one array of objects, or one object on each line with no "
    "comma after it"
)


def read_json_body(body: Body, charset: str | None, limits: Limits) -> Table | Iterator[Table]:
    """A large document is parsed as its columns are read, so they too may raise `Broken`."""
    document = load(json_text(body, charset), limits)
    if type(document) is dict and Array not in map(type, document.values()):
        return object_table(document)
    return json_tables(document)


def read_lines_body(body: Body, charset: str | None, limits: Limits) -> Iterator[Table]:
    return line_tables(slices(json_text(body, charset)), limits)


def read_json_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    """One document or JSON Lines, whichever the content is."""
    encoding, notes = file.encoding(), tuple[str, ...]()
    if encoding == "utf-8" and unmarked_encoding(file.blocks) == WINDOWS:
        encoding, notes = WINDOWS, (WINDOWS_NOTE,)
    for table in _file_tables(file, encoding, file.cast.heeding(wanted), limits):
        yield opened(table._replace(notes=notes + table.notes), wanted)


def json_text(body: Body, charset: str | None) -> Body:
    head = bytes(body[:4])
    if charset is None and head.isascii() and 0 not in head:
        return body
    if (encoding := marked_encoding(head, charset) or "utf-8") != "utf-8":
        return b"".join(to_utf8(slices(body), encoding))
    return memoryview(body)[3:] if head.startswith(codecs.BOM_UTF8) else body


def _file_tables(file: DataFile, encoding: str, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    text = mapped(file.stream)
    if encoding != "utf-8" or file.head().startswith(codecs.BOM_UTF8):
        text = mapped(file.copy(to_utf8(file.blocks(), encoding)))
    is_object = re.match(rb"\s*\{", text)
    several = is_object and _SECOND_OBJECT.search(text, 0, limits.max_body_bytes)
    if several or not re.match(rb"\s*\S", text):
        yield from line_tables(
            to_utf8(file.blocks(), encoding), limits, Batches(wanted, file.cast).tables
        )
        return
    try:
        yield from document_tables(load(text, limits), wanted, file.cast)
    except Broken as error:
        if error.reason == MORE_THAN_ONE:
            error.reason = _NEITHER
        raise error.placed(text) from None
