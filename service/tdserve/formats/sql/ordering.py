"""Keeps the file's order of rows, which SQL does not promise and pairing depends on.

DuckDB's windows, joins and groups give their rows in any order, and its sort shuffles ties. So
`rowid`, a row's place in the file, is added to the query's orders as their last key.
"""

from collections.abc import Callable, Iterator

from tdserve.formats.sql.syntax import Node, alias_of, is_log, nodes

_IN_SEQUENCE = frozenset(
    "lead lag row_number ntile first_value last_value nth_value first last fill list array_agg "  # noqa: SIM905
    "string_agg".split()
)
# The steps of a plan that give rows in an order of the user's, and those that pass one on.
_SOURCES = ("SEQ_SCAN", "ORDER_BY", "TOP_N", "UNGROUPED_AGGREGATE", "DUMMY_SCAN", "EMPTY_RESULT")
_STREAMS = ("PROJECTION", "FILTER", "UNNEST", "UNION", "LIMIT", "STREAMING_", "INOUT_FUNCTION")


def add_file_order(tree: Node, parse: Callable[[str], Node], aggregates: set[str]) -> None:
    """Changes the tree. `parse` makes the node of an expression."""
    for union in [n for n in nodes(tree) if n.get("type") == "SET_OPERATION_NODE"]:
        if any(modifier["type"] == "ORDER_MODIFIER" for modifier in union["modifiers"]):
            # Its own ORDER BY can name only its columns, so a SELECT round it does the sorting.
            outer = parse("(SELECT * FROM (SELECT 1))")["subquery"]["node"]
            outer["from_table"]["subquery"]["node"] = union | {"modifiers": []}
            outer["modifiers"] = union["modifiers"]
            union.clear()
            union.update(outer)
    for select in [node for node in nodes(tree) if node.get("type") == "SELECT_NODE"]:
        own = list(nodes([select[key] for key in ("select_list", "qualify")], nested=False))
        windows = [node for node in own if node.get("class") == "WINDOW"]
        calls = {node["function_name"] for node in own if node.get("class") == "FUNCTION"}
        modifiers = {modifier["type"]: modifier for modifier in select["modifiers"]}
        tables = list(_tables(select["from_table"]))
        keys = ['"{}".rowid'.format(alias_of(t).replace('"', '""')) for t in tables if is_log(t)]
        is_grouped = select["group_expressions"] or calls & aggregates
        if is_grouped or select["aggregate_handling"] != "STANDARD_HANDLING":
            keys, is_grouped = [f"min({key})" for key in keys], True
        elif not keys and not windows and list(modifiers)[:1] == ["ORDER_MODIFIER"]:
            keys = ["row_number() OVER ()"]
        orders = [
            {"type": "ASCENDING", "null_order": "NULLS_LAST", "expression": parse(key)}
            for key in keys
        ]
        for window in filter(_takes_another_key, windows):
            window["orders"] += orders
        is_distinct = "DISTINCT_MODIFIER" in modifiers
        has_subquery = any(node.get("class") == "SUBQUERY" for node in nodes(select))
        shuffles = windows or is_grouped or is_distinct or has_subquery or len(tables) > 1
        # The rows that one row is unnested into would tie.
        unnests = "unnest" in calls or any(table["type"] == "TABLE_FUNCTION" for table in tables)
        if "ORDER_MODIFIER" in modifiers:
            modifiers["ORDER_MODIFIER"]["orders"] += orders
        elif orders and shuffles and not unnests:
            select["modifiers"].insert(is_distinct, {"type": "ORDER_MODIFIER", "orders": orders})


def unordered_window(tree: Node) -> str | None:
    """A function that goes through each partition's rows in turn, but was given no order."""
    windows = (node for node in nodes(tree) if node.get("class") == "WINDOW")
    loose = (w for w in windows if w["partitions"] and not w["orders"] and _is_in_sequence(w))
    return next((window["function_name"] for window in loose if not window["arg_orders"]), None)


def sorts_unnested(tree: Node) -> bool:
    """Whether rows that come of one list are sorted with nothing to tell them apart."""
    for select in (node for node in nodes(tree) if node.get("type") == "SELECT_NODE"):
        own = list(nodes([select["select_list"], select["from_table"]], nested=False))
        calls = [node.get("function_name") for node in own]
        is_numbered = any(node.get("with_ordinality") == "WITH_ORDINALITY" for node in own)
        is_sorted = any(modifier["type"] == "ORDER_MODIFIER" for modifier in select["modifiers"])
        is_alone = calls.count("unnest") == 1 and "generate_subscripts" not in calls
        if is_sorted and is_alone and not is_numbered:
            return True
    return False


def keeps_order(step: Node, earlier: dict[str, bool] | None = None) -> bool:
    """Of a step in the plan that `EXPLAIN` gives. `earlier` has the answer for each WITH clause."""
    name, children, about = step["name"].strip(), step["children"], step["extra_info"]
    earlier = earlier or {}
    if name == "CTE":
        own = {about.get("Table Index"): keeps_order(children[0], earlier)}
        return keeps_order(children[1], earlier | own)
    if name == "CTE_SCAN":
        return earlier.get(about.get("CTE Index"), False)
    if about.get("Join Type") == "MARK":  # a long IN list
        return keeps_order(children[0], earlier)
    passes = name.startswith(_STREAMS) and all(keeps_order(child, earlier) for child in children)
    return name in _SOURCES or not children or passes


def _tables(source: Node) -> Iterator[Node]:
    """Those whose columns the query can see."""
    if source["type"] != "JOIN":
        yield source
        return
    yield from _tables(source["left"])
    if source["join_type"] not in ("SEMI", "ANTI"):
        yield from _tables(source["right"])


def _is_in_sequence(window: Node) -> bool:
    return window["function_name"].lower() in _IN_SEQUENCE or _counts_rows(window)


def _counts_rows(window: Node) -> bool:
    return any(window[edge].endswith("ROWS") for edge in ("start", "end"))


def _takes_another_key(window: Node) -> bool:
    """Not if it would change the answer: a frame by RANGE takes in the rows that tie."""
    is_framed = window["type"] == "WINDOW_AGGREGATE" or window["type"].endswith("_VALUE")
    edges = [window["start"], window["end"]]
    by_ties = any(edge.endswith(("RANGE", "GROUPS")) for edge in edges)
    is_first = window["type"] == "WINDOW_FIRST_VALUE" and "EXPR" not in "".join(edges)
    return _is_in_sequence(window) and (is_first or not (is_framed and by_ties))
