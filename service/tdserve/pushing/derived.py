"""Columns and tables that `push` makes of others."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tdserve.arrays import Flags, Labels
from tdserve.formats.arrow.values import ArrowValues
from tdserve.formats.table import Column, Table
from tdserve.limits import Limits
from tdserve.pushing.cells import in_column


def joined_labels(table: Table, names: Sequence[str], gaps: Flags) -> Any:
    """One label for each row, with a bar between its parts, and none in the `gaps`."""
    parts = []
    for name in names:
        with in_column(name, ~gaps):
            codes, labels = _labels(table.column(name).filter(~gaps))
        # Or ("a|b", "c") and ("a", "b|c") would be one state.
        escaped = pa.array([label.replace("|", "\\|") for label in labels], pa.string())
        parts.append(escaped.take(codes))
    rows = pa.array(np.cumsum(~gaps) - 1, mask=gaps)
    return pc.binary_join_element_wise(*parts, "|").take(rows)


def _labels(column: Column) -> Labels:
    if pa.types.is_boolean(column.raw().type):
        return Labels(column.flags().astype(np.int64), ["false", "true"])
    return column.labels()


def with_columns(table: Table, made: Mapping[str, Any], limits: Limits) -> Table:
    """The table with these arrays as columns, in place of any of the same name."""
    columns = {name: ArrowValues(pa.array(array), limits) for name, array in made.items()}
    return table._replace(
        column=lambda name: columns[name] if name in columns else table.column(name)
    )


def with_rows(table: Table, keep: Flags) -> Table:
    def column(name: str) -> Column:
        whole = table.column(name)
        return whole.filter(keep) if len(whole) == len(keep) else whole  # The checks refuse it.

    return table._replace(column=column)
