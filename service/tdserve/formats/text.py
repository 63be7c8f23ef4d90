"""Text in whatever encoding it was saved, as blocks of UTF-8."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator

from tdserve.errors import MalformedBody, TooLarge, UnsupportedMediaType
from tdserve.formats.names import listed
from tdserve.formats.table import SLICE_BYTES, Body
from tdserve.limits import Limits, in_units

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# With no mark, wide encodings show in the zero bytes of their first two (ASCII) characters.
_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
# Character sets only: Python also has codecs that unzip, unescape or take quadratic time.
_CHARSETS = re.compile(
    r"ascii|utf-(8|16|32).*|cp\d+|iso8859-\d+|mac-.+|koi8-.|shift_jis.*|euc_.+|gb.+|big5.*|tis-620"
)
# Western text has accented letters here and there within words. Other scripts have whole words of
# them, and other Latin code pages have letters where Windows-1252 has signs or nothing.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|(?<![A-Za-z\x80-\xff])[\x80-\xff]{2,3}(?![A-Za-z\x80-\xff])"
    rb"|[\x81\x8d\x8f\x90\x9d]|[\xa3\xa5\xaf\xb3\xb9][a-z\xe0-\xff]"
)
HOW_TO_NAME = (
    "Save it as UTF-8, or name its encoding: `charset=windows-1251` in the Content-Type, or "
    "`--encoding windows-1251` for push."
)
WINDOWS = "cp1252"
WINDOWS_NOTE = f"The text is not UTF-8, and was read as Windows-1252. {HOW_TO_NAME}"


def slices(body: Body) -> Iterator[bytes]:
    return (bytes(body[at : at + SLICE_BYTES]) for at in range(0, len(body), SLICE_BYTES))


def marked_encoding(head: bytes, declared: str | None) -> str | None:
    """The encoding that the first four bytes show, or else the one that was `declared`."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if 0 in head and (wide := _ZEROS.get(tuple(byte == 0 for byte in head))):
        return wide
    if declared is None:
        return None
    try:
        name = codecs.lookup(declared).name
    except (LookupError, ValueError):
        name = ""
    if not _CHARSETS.fullmatch(name):
        raise UnsupportedMediaType(f"The encoding {listed([declared])} is unknown. Use UTF-8.")
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def unmarked_encoding(blocks: Callable[[], Iterable[bytes]]) -> str | None:
    """UTF-8 if all the text is valid as that, Windows-1252 if it looks like it, and else None."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in blocks():
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        has_utf8 = any(not block.decode(errors="ignore").isascii() for block in blocks())
        return None if has_utf8 or any(map(_NOT_WESTERN.search, blocks())) else WINDOWS
    return "utf-8"


def to_utf8(blocks: Iterable[bytes], encoding: str | None) -> Iterator[bytes]:
    """The text without its byte-order mark. With no encoding, what is not UTF-8 becomes U+FFFD."""
    for n, block in enumerate(blocks if encoding == "utf-8" else _recoded(blocks, encoding)):
        yield block if n else block.removeprefix(codecs.BOM_UTF8)


def _recoded(blocks: Iterable[bytes], encoding: str | None) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")("strict" if encoding else "replace")
    try:
        for block in blocks:
            yield decoder.decode(block).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError:
        raise MalformedBody(f"The text is not valid {encoding}. {HOW_TO_NAME}") from None


def whole_lines(blocks: Iterable[bytes], limits: Limits) -> Iterator[bytes]:
    """The same bytes, cut only at the ends of lines."""
    pending = bytearray()
    for block in blocks:
        # A carriage return at the very end may be the first half of a line end.
        end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
        if end:
            yield b"".join((pending, block[:end]))
            pending.clear()
        pending += block[end:]
        check_line_length(len(pending), limits)
    if pending:
        yield bytes(pending)


def check_line_length(length: int, limits: Limits) -> None:
    if length > limits.max_body_bytes:
        raise TooLarge(f"One row is longer than {in_units(limits.max_body_bytes)}.")
