"""A DuckDB query over a file, as the table `log`."""

from tdserve.formats.sql.running import run_query

__all__ = ["run_query"]
