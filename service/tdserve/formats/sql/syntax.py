"""What a query's syntax tree shows. The tree is DuckDB's own, from `json_serialize_sql`."""

from collections.abc import Iterator
from typing import Any, TypeAlias

Node: TypeAlias = dict[str, Any]

_BY_SIZE = ("COMPARE_LESSTHAN", "COMPARE_GREATERTHAN", "COMPARE_BETWEEN", "COMPARE_NOT_BETWEEN")
_BY_CLOCK = frozenset(
    "now today current_date current_time current_timestamp localtime localtimestamp "  # noqa: SIM905
    "get_current_time get_current_timestamp transaction_timestamp uuidv7".split()
)


def nodes(tree: Any, *, nested: bool = True) -> Iterator[Node]:
    """All of them, from the top. Unless `nested`, none that belongs to a subquery."""
    if isinstance(tree, dict):
        yield tree
        tree = [part for key, part in tree.items() if nested or key != "subquery"]
    for part in tree if isinstance(tree, list) else ():
        yield from nodes(part, nested=nested)


def column_names(tree: Any) -> set[str]:
    """In lower case. In `a.b`, either word may be the column."""
    keys = ("column_names", "using_columns")
    return {name.lower() for node in nodes(tree) for key in keys for name in node.get(key, ())}


def takes_all_columns(tree: Node) -> bool:
    """Whether it may read a column that it does not name, as `*` and `#1` do."""
    names = {n["column_names"][-1].lower() for n in nodes(tree) if n.get("column_names")}
    return any(
        node.get("class") in ("STAR", "POSITIONAL_REFERENCE")
        or node.get("type") in ("PIVOT", "SHOW_REF")
        or node.get("ref_type") == "NATURAL"
        or (is_log(node) and (node["column_name_alias"] or alias_of(node).lower() in names))
        for node in nodes(tree)
    )


def is_log(node: Node) -> bool:
    return node.get("type") == "BASE_TABLE" and node["table_name"].lower() == "log"


def alias_of(table: Node) -> str:
    return str(table["alias"] or table["table_name"])


def compared_names(tree: Node) -> set[str]:
    """The columns that are sorted or compared as they are, with no cast or function."""
    operands: list[Any] = []
    for node in nodes(tree):
        operands += [order["expression"] for order in node.get("orders", ())]
        if str(node.get("type")).startswith(_BY_SIZE):
            operands += node.values()
        if node.get("function_name") in ("min", "max"):
            operands += [argument["expression"] for argument in node.get("arguments", ())]
    names = column_names([o for o in operands if isinstance(o, dict) and "column_names" in o])
    renamed = [n for n in nodes(tree) if "column_names" in n and n["alias"].lower() in names]
    return names | column_names(renamed)


def reads_the_clock(tree: Node) -> str | None:
    functions = {str(node.get("function_name")).lower() for node in nodes(tree)}
    return min(_BY_CLOCK & (functions | column_names(tree)), default=None)
