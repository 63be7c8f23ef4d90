"""Every format: how it is recognised, and what turns it into tables."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from tdserve.errors import MalformedBody, UnsupportedMediaType
from tdserve.formats.arrow.files import read_arrow_file
from tdserve.formats.arrow.stream import FILE_MAGIC, STREAM_MAGIC, read_arrow_body
from tdserve.formats.csv.files import read_text_file
from tdserve.formats.csv.tables import read_csv_body
from tdserve.formats.files import DataFile
from tdserve.formats.json.reading import read_json_body, read_json_file, read_lines_body
from tdserve.formats.minari import is_minari, read_minari
from tdserve.formats.names import Wanted, listed
from tdserve.formats.npz import read_npz_file
from tdserve.formats.parquet import read_parquet_file
from tdserve.formats.sheets.tables import read_workbook
from tdserve.formats.sheets.workbook import is_workbook
from tdserve.formats.table import Body, Table
from tdserve.limits import Limits

JSON, NDJSON = "application/json", "application/x-ndjson"
CSV, ARROW = "text/csv", "application/vnd.apache.arrow.stream"

# From a body and its charset. One table alone is checked as it lies, with nothing to join.
BodyReader = Callable[[Body, str | None, Limits], Table | Iterator[Table]]
# In constant memory, where the format allows.
FileReader = Callable[[DataFile, Wanted, Limits], Iterator[Table]]


class Format(NamedTuple):
    read_file: FileReader
    magic: tuple[bytes, ...] = ()
    """What a file starts with."""
    suffixes: tuple[str, ...] = ()
    """What a file's name ends in. It counts only if the file has no format's magic."""
    read_body: BodyReader | None = None
    media_types: tuple[str, ...] = ()
    """For a format that a request may carry: its own, and then those taken to mean it."""


FORMATS = {
    "json": Format(
        read_json_file,
        suffixes=(".json",),
        read_body=read_json_body,
        media_types=(JSON, "", "text/plain", "text/json", "application/x-www-form-urlencoded"),
    ),
    "ndjson": Format(
        read_json_file,
        suffixes=(".jsonl", ".ndjson"),
        read_body=read_lines_body,
        media_types=(NDJSON, "application/ndjson", "application/jsonl", "application/x-jsonlines"),
    ),
    "csv": Format(
        read_text_file,
        suffixes=(".csv", ".tsv"),
        read_body=read_csv_body,
        media_types=(CSV, "application/csv", "text/tab-separated-values"),
    ),
    "arrow": Format(
        read_arrow_file,
        magic=(FILE_MAGIC, STREAM_MAGIC),
        read_body=read_arrow_body,
        media_types=(ARROW,),
    ),
    "parquet": Format(read_parquet_file, magic=(b"PAR1\x15",), suffixes=(".parquet",)),
    "npz": Format(read_npz_file, magic=(b"PK\x03\x04",)),
}

TRANSITION_MEDIA_TYPES = tuple(f.media_types[0] for f in FORMATS.values() if f.media_types)

_REFUSED = {
    b"\x93NUMPY": "a .npy file, whose one array has no name. Save named arrays with numpy.savez",
    b"%PDF-": "a PDF. Export the table itself, as CSV or a workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it in: `zstdcat FILE | tdserve push NAME -`",
    b"\xfd7zXZ": "compressed with xz. Pipe it in: `xzcat FILE | tdserve push NAME -`",
    b"BZh9": "compressed with bzip2. Pipe it in: `bzcat FILE | tdserve push NAME -`",
} | dict.fromkeys(
    (bytes([0x80, protocol]) for protocol in range(2, 6)),
    "a pickle, which could run code if it were read. Save it as Parquet, .npz or CSV",
)

# Many sites export one of these under the name `.xls`.
_MARKUP = ("<?xml", "<!doctype", "<html", "<table")


def body_reader(media_type: str) -> BodyReader:
    name = JSON if media_type.endswith("+json") else media_type
    for format in FORMATS.values():
        if format.read_body and name in format.media_types:
            return format.read_body
    raise UnsupportedMediaType(
        f"The content type {listed([name])} is not one of {listed(TRANSITION_MEDIA_TYPES)}. "
        "With curl, send a file as `-H 'Content-Type: text/csv' --data-binary @FILE`."
    )


def read_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    read = _file_reader(file)
    if file.sheet is not None and read is not read_workbook:
        raise MalformedBody("The file is not a workbook, so it has no sheets. Leave out --sheet.")
    return read(file, wanted, limits)


def _file_reader(file: DataFile) -> FileReader:
    """The content tells the format, so standard input and misnamed files need no option."""
    if is_minari(file):
        return read_minari
    if is_workbook(file):
        return read_workbook
    head = file.head()
    if not head:
        raise MalformedBody("The file is empty.")
    for magic, kind in _REFUSED.items():
        if head.startswith(magic):
            raise MalformedBody(f"The file is {kind}.")
    for format in FORMATS.values():
        if head.startswith(format.magic):
            return format.read_file
    text = head.decode(file.encoding(), errors="ignore").lstrip("\ufeff \t\r\n")
    if text[:16].lower().startswith(_MARKUP):
        raise MalformedBody(
            "The file is HTML or XML. Open it in a spreadsheet, and save it as CSV or .xlsx."
        )
    for format in FORMATS.values():
        if file.suffix in format.suffixes:
            return format.read_file
    return read_json_file if text.startswith(("[", "{")) else read_text_file
