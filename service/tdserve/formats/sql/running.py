"""Runs a query where it can reach only the table `log`, and keeps its result as an Arrow file."""

import copy
import json
import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tdserve.errors import InvalidData, InvalidRequest
from tdserve.formats.dates import Order
from tdserve.formats.extras import library
from tdserve.formats.files import UNUSED_REWARDS, DataFile
from tdserve.formats.names import listed, plays
from tdserve.formats.sql import ordering, passing, remarks, syntax
from tdserve.formats.sql.loading import Log
from tdserve.formats.sql.syntax import Node
from tdserve.limits import Limits

_SETTINGS = {
    "threads": 1,  # With more, sums and the order of rows would differ from run to run.
    "memory_limit": "200MB",
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
}
_ONCE_OPEN = (
    "SET TimeZone = 'UTC'; SET enable_progress_bar = false; SET enable_external_access = false; "
    "SET lock_configuration = true; SELECT setseed(0)"
)
_ROWS_AT_ONCE = 2**13
# As text, these serve as labels and ids as well as they do as times.
_AS_TEXT = ("ENUM", "UUID", "DATE", "TIME", "BIT", "BIGNUM", "UNION", "VARIANT")


def run_query(
    file: DataFile,
    query: str,
    limits: Limits,
    *,
    date_order: Order | None = None,
    timed: bool = False,
) -> tuple[DataFile, tuple[str, ...], tuple[str, ...]]:
    """The result, and the notes and doubts. If it is `timed`, its order raises no doubt.

    The file's `cast` goes to the result. All of it holds for the file if the query keeps names.
    """
    cast = file.cast
    duckdb = library("duckdb", "--sql")
    with (
        TemporaryDirectory() as folder,
        duckdb.connect(Path(folder, "scratch.db"), config=_SETTINGS) as database,
    ):
        names: list[str] = []
        try:
            database.execute(_ONCE_OPEN)
            tree = _parse(database, query)
            named = syntax.column_names(tree)
            computed, made = passing.computed_names(tree), passing.made_names(tree)
            log = Log(file, limits, lambda name: name.lower() in named, date_order)
            if not passing.keeps_names(tree):
                log.keep_only_the_reward()
            log.load(database, all_columns=syntax.takes_all_columns(tree), computed=computed)
            names = list(log.names)
            columns = database.sql(query).columns
            if "rowid" not in map(str.lower, names):
                query, tree = _in_file_order(database, query, tree, duckdb.Error)
            notes, doubts = remarks.about_text(log, syntax.compared_names(tree), named)
            doubts += remarks.about_syntax(tree)
            if remarks.pays_own_rewards(log, tree, columns, cast):
                log.doubts.pop(UNUSED_REWARDS, None)
            if not timed and not any(plays(name, "next_obs") for name in columns):
                plan = json.loads(_scalar(database, f"EXPLAIN (FORMAT json) {query}"))
                doubts += remarks.about_order(plan[0])
            doubts += remarks.about_ids(file.cast.added_ids, tree, columns, cast)
            doubts += remarks.about_amounts(log, tree, columns, cast)
            result = file.derived(_result(database.sql(query), columns))
            result.cast, result.read_text = cast, passing.Texts(log.dialect, made, limits)
        except duckdb.Error as error:
            raise _refusal(error, names) from None
        except OSError as error:  # How pyarrow passes on an error in a later row.
            if not re.match(r"[\w ]+ Error: ", str(error)):
                raise
            raise _refusal(error, names) from None
    return result, (*log.notes, *notes), (*log.doubts, *doubts)


def _parse(database: Any, query: str) -> Node:
    statements = database.extract_statements(query)
    tree: Node = json.loads(_scalar(database, "SELECT json_serialize_sql(?)", query))
    if len(statements) != 1 or tree["error"]:
        advice = " Give PIVOT its values, with IN (…)." if "pivot" in query.lower() else ""
        raise InvalidRequest(f"--sql takes one SELECT, such as 'SELECT * FROM log'.{advice}")
    return tree


def _scalar(database: Any, query: str, *values: object) -> Any:
    return database.execute(query, values).fetchall()[0][-1]


def _in_file_order(
    database: Any, query: str, tree: Node, error: type[Exception]
) -> tuple[str, Node]:
    """The query with `rowid` in its orders, or as it was if DuckDB cannot take that."""

    def parse(expression: str) -> Node:
        statement = _parse(database, f"SELECT {expression}")["statements"][0]
        node: Node = statement["node"]["select_list"][0]
        return node

    kinds = "SELECT list(function_name) FROM duckdb_functions() WHERE function_type = 'aggregate'"
    ordered = copy.deepcopy(tree)
    ordering.add_file_order(ordered, parse, set(_scalar(database, kinds)))
    for sample in (node for node in syntax.nodes(ordered) if "sample_size" in node):
        sample["seed"] = max(sample["seed"], 0)  # `setseed` does not reach these.
    if ordered == tree:
        return query, tree
    try:
        text = _scalar(database, "SELECT json_deserialize_sql(?)", json.dumps(ordered))
        is_same = database.sql(text).types == database.sql(query).types
    except error:
        is_same = False
    return (text, ordered) if is_same else (query, tree)


def _result(relation: Any, names: list[str]) -> Iterator[bytes]:
    """As an Arrow stream, of types that the checks take."""
    if twins := sorted({name for name in names if names.count(name) > 1}):
        raise InvalidRequest(
            f"--sql gives {listed(twins)} twice. To change a column, write "
            "SELECT * REPLACE (… AS name)."
        )
    casts = (_cast(f"#{place}", str(kind)) for place, kind in enumerate(relation.types, 1))
    batches = relation.project(", ".join(casts)).to_arrow_reader(_ROWS_AT_ONCE)
    count = 0
    for count, batch in enumerate(filter(len, batches), 1):
        # The bytes are hashed, and DuckDB leaves stray ones under nulls. A copy has zeros there.
        clean = batch.take(np.arange(len(batch))).rename_columns(names)
        if count == 1:
            yield clean.schema.serialize()
        yield clean.serialize()
    if not count:
        raise InvalidData("The query in --sql gives no rows.")


def _cast(column: str, kind: str) -> str:
    if kind == "INTERVAL":
        return f"epoch({column})"
    if kind.startswith(_AS_TEXT) and not kind.endswith("]"):
        # A midnight is left out, so that a date reads as one.
        ending = " 00:00:00$" if kind.startswith("TIMESTAMP") else ""
        return f"regexp_replace({column}::VARCHAR, '{ending}', '')"
    return f"{column}::DOUBLE" if re.fullmatch(r"DECIMAL\(\d+,[1-9]\d*\)", kind) else column


def _refusal(error: Exception, names: list[str]) -> InvalidRequest:
    first, *rest = str(error).splitlines()
    kind, _, reason = first.partition(" Error: ")
    hints = [line.strip() for line in rest if line.startswith("Did you mean")]
    if names and re.search("[Cc]olumn.*not found|not have a column|Referenced table", reason):
        hints = [f"The columns of log are {listed(names)}."]
    elif reason.startswith("Table with name") or kind == "Permission":
        hints = ["The query can read only the file, as the table log."]
    elif kind == "Parser":
        hints = ['Put double quotes round a name that has spaces or is a word of SQL, as "case".']
    elif kind == "Out of Memory":
        hints = ["Lists, and aggregates that collect them, must fit in memory."]
    return InvalidRequest(" ".join([f"--sql: {(reason or kind).rstrip('.!')}.", *hints]))
