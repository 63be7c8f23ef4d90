"""Parquet files, of which only the wanted columns are read."""

from collections.abc import Iterator

import pyarrow as pa

from tdserve.formats.arrow.files import batch_tables
from tdserve.formats.arrow.values import invalid_arrow
from tdserve.formats.files import DataFile
from tdserve.formats.names import Wanted
from tdserve.formats.table import TABLE_BYTES, Table
from tdserve.limits import Limits


def read_parquet_file(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    # Imported here because the server, which reads no files, would load it at every start.
    from pyarrow.parquet import ParquetFile

    try:
        parquet = ParquetFile(file.stream, pre_buffer=False, buffer_size=2**16)
        names = tuple(parquet.schema_arrow.names)
        columns = list(filter(wanted, names)) or None
        # Encoded sizes say little of decoded ones, so weigh a few rows to choose how many.
        for sample in parquet.iter_batches(16, columns=columns, use_threads=False):
            rows = min(2**16, TABLE_BYTES * len(sample) // max(sample.nbytes, 1) + 1)
            for batch in parquet.iter_batches(rows, columns=columns, use_threads=False):
                yield from (table._replace(names=names) for table in batch_tables(batch, limits))
            break
    except (pa.ArrowException, OSError, ValueError) as error:
        raise invalid_arrow(error, "Parquet") from None
