"""Parquet files, and folders of them, of which only the wanted columns are read."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from tdserve.formats.arrow.episodes import may_hold_episodes
from tdserve.formats.arrow.files import Stretch, read_parts
from tdserve.formats.arrow.nested import dotted
from tdserve.formats.files import DataFile
from tdserve.formats.names import Wanted
from tdserve.formats.table import TABLE_BYTES, Table
from tdserve.limits import Limits


def read_parquet_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    return read_parts(file, wanted, limits, partial(_batches, file), "Parquet")


def _batches(file: DataFile, stream: IO[bytes], wanted: Wanted) -> Iterator[Stretch]:
    # Imported here because the server, which reads no files, would load it at every start.
    from pyarrow.parquet import ParquetFile

    parquet = ParquetFile(stream, pre_buffer=False, buffer_size=2**16)
    schema = parquet.schema_arrow
    whole = list(filter(wanted, schema.names))
    fields = [n for n, path in dotted(schema, wanted).items() if wanted(n) and path[0] not in whole]
    columns = None if may_hold_episodes(schema, wanted, file.cast) else [*whole, *fields] or None

    def paced(batch: Any) -> Any:
        return batch.select(
            [at for at, n in enumerate(batch.schema.names) if file.paces(n) or n not in whole]
        )

    # Encoded sizes say little of decoded ones, so weigh a few rows to choose how many.
    for sample in parquet.iter_batches(16, columns=columns, use_threads=False):
        rows = min(2**16, TABLE_BYTES * len(sample) // max(paced(sample).nbytes, 1) + 1)
        for batch in parquet.iter_batches(rows, columns=columns, use_threads=False):
            yield Stretch(batch, schema, paced(batch).get_total_buffer_size())
        break
