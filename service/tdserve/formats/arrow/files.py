"""Arrow on disk, as a file, a stream or a folder of parts. Parquet's batches come here too."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple, TypeAlias

import pyarrow as pa
from pyarrow import types

from tdserve.errors import InvalidData, MalformedBody
from tdserve.formats.arrow import episodes, nested
from tdserve.formats.arrow.stream import FILE_MAGIC
from tdserve.formats.arrow.values import ArrowValues, arrow_table, invalid_arrow, is_text
from tdserve.formats.files import UNUSED_REWARDS, DataFile, Part, mapped
from tdserve.formats.names import Wanted, listed
from tdserve.formats.table import TABLE_BYTES, Column, Table
from tdserve.limits import Limits


class Stretch(NamedTuple):
    batch: Any
    schema: Any
    """The whole file's, as the batch may lack what is not wanted."""
    nbytes: int
    """Its weight, as far as that decides the cuts."""


Batches: TypeAlias = Callable[[IO[bytes], Wanted], Iterable[Stretch]]

_EPISODES_NOTE = "Each row of the file holds an episode's lists, and was read as its steps."
_RLLIB = (
    "Have RLlib record with offline_data(output_write_episodes=False, output_compress_columns=[])"
)
# LZ4's magic number in Base64, and then the starts of pickles.
_PICKLED = (b"BCJNG", b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95")


def read_arrow_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    return read_parts(file, wanted, limits, _batches, "Arrow")


def read_parts(
    file: DataFile, wanted: Wanted, limits: Limits, batches: Batches, kind: str
) -> Iterator[Table]:
    first: tuple[str, set[str]] | None = None
    has_episodes, rows = None, 0
    for part in file.parts():
        try:
            for batch, schema, nbytes in batches(part.stream, wanted):
                first = first or (part.name, set(schema.names))
                _check_columns(part, schema, *first)
                if has_episodes is None and len(batch):
                    may = episodes.may_hold_episodes(schema, wanted, file.cast)
                    has_episodes = may and episodes.has_longer_lists(batch, file.cast)
                for piece in _pieces(batch, nbytes):
                    if not has_episodes:
                        yield _table(piece, schema, file, part, wanted, limits)
                        continue
                    piece.validate(full=True)
                    steps, rows = episodes.as_steps(piece, rows, file.cast), rows + len(piece)
                    table = _table(steps, steps.schema, file, part, wanted, limits)
                    is_open = file.cast.is_paid and episodes.may_be_vectors(batch, file.cast)
                    yield table._replace(
                        notes=(_EPISODES_NOTE,), doubts=(UNUSED_REWARDS,) * is_open
                    )
        except (pa.ArrowException, OSError, ValueError) as error:
            raise invalid_arrow(error, f"{part.name} {kind}".lstrip()) from None


def _check_columns(part: Part, schema: Any, first: str, names: set[str]) -> None:
    if schema.names == ["item"] and _is_bytes(schema.types[0]):
        raise MalformedBody(f"The file holds packed episodes, and not columns. {_RLLIB}.")
    if part.name != first and (odd := names.symmetric_difference(schema.names)):
        raise MalformedBody(
            f"{first} and {part.name} are not parts of one table: only one has "
            f"{listed(sorted(odd))}. Push them one at a time."
        )


def _pieces(batch: Any, nbytes: int) -> Iterator[Any]:
    """Of about `TABLE_BYTES`. The cuts are part of the keys of files already pushed."""
    step = max(1, TABLE_BYTES * len(batch) // max(nbytes, 1))
    return (batch.slice(start, step) for start in range(0, len(batch), step))


def _table(
    batch: Any, schema: Any, file: DataFile, part: Part, wanted: Wanted, limits: Limits
) -> Table:
    fields = nested.dotted(schema, wanted)
    places = {name: place for place, name in enumerate(batch.schema.names)}
    plain = arrow_table(batch, limits)
    constants = {name: value for name, value in part.columns.items() if name not in schema.names}

    def column(name: str) -> Column:
        if name in constants:
            return ArrowValues(pa.repeat(pa.scalar(constants[name], "string"), len(batch)), limits)
        if name in fields:
            batch.column(fields[name][0]).validate(full=True)
            array = nested.field_at(batch, fields[name])
        else:
            plain.column(name)  # It refuses a type that pyarrow has no class for.
            array = batch.column(places[name])
        _refuse_pickles(name, array)
        if file.read_text and types.is_string(array.type):
            return file.read_text(name, array)
        return ArrowValues(nested.unwrapped(name, array, file.cast), limits)

    def checked(name: str) -> Column:
        try:
            return column(name)
        except (pa.ArrowException, ValueError) as error:
            raise invalid_arrow(error) from None

    return Table((*schema.names, *fields, *constants), checked)


def _refuse_pickles(name: str, array: Any) -> None:
    """Left alone, packed observations would pass for labels."""
    if len(array) and (is_text(array.type) or _is_bytes(array.type)):
        array[:1].validate(full=True)
        cell = array[0].as_buffer()
        if cell and cell.size > 32 and cell[:8].to_pybytes().startswith(_PICKLED):
            raise InvalidData(
                f"The column is pickled, and could run code if it were read. {_RLLIB}; with any "
                "other writer, save lists of numbers.",
                column=name,
            )


def _is_bytes(kind: Any) -> bool:
    return bool(types.is_binary(kind) or types.is_large_binary(kind))


def _batches(stream: IO[bytes], wanted: Wanted) -> Iterator[Stretch]:
    return (Stretch(b, b.schema, b.get_total_buffer_size()) for b in _record_batches(stream))


def _record_batches(stream: IO[bytes]) -> Iterator[Any]:
    data = pa.py_buffer(mapped(stream))
    if data[: len(FILE_MAGIC)].to_pybytes() == FILE_MAGIC:
        reader = pa.ipc.open_file(data)
        yield from map(reader.get_batch, range(reader.num_record_batches))
        return
    source = pa.BufferReader(data)
    while source.tell() < len(data):  # A producer may have appended one stream to another.
        yield from pa.ipc.open_stream(source)
