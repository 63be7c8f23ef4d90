"""Text that a query only hands on, which is then read as it would be without the query."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from tdserve.formats.csv.cells import Dialect
from tdserve.formats.csv.prices import Prices
from tdserve.formats.sql import syntax
from tdserve.formats.sql.syntax import Node
from tdserve.limits import Limits


def computed_names(tree: Node) -> set[str] | None:
    """The columns that the query does more with than select, or None if that may be any."""
    top = tree["statements"][0]["node"]
    selects = [node for node in syntax.nodes(tree) if "select_list" in node]
    if selects != [top] or top["from_table"]["type"] != "BASE_TABLE" or top["group_expressions"]:
        return None
    bare = [item for item in top["select_list"] if item["class"] == "COLUMN_REF"]
    rest = top | {"select_list": [item for item in top["select_list"] if item not in bare]}
    # These reach columns without naming them: DISTINCT, GROUP BY ALL, ORDER BY 1, COLUMNS(…), #1.
    is_blind = top["aggregate_handling"] != "STANDARD_HANDLING" or any(
        node.get("type") == "DISTINCT_MODIFIER"
        or node.get("class") == "POSITIONAL_REFERENCE"
        or node.get("rename_list")
        or (node.get("class") == "STAR" and (node["columns"] or node not in top["select_list"]))
        or any(order["expression"]["class"] == "CONSTANT" for order in node.get("orders", ()))
        for node in syntax.nodes(rest)
    )
    names = syntax.column_names(rest)
    if is_blind or top["from_table"].get("column_name_alias") or "log" in names:
        return None
    return names.union(*(syntax.column_names(i) for i in bare if i["alias"].lower() in names))


def keeps_names(tree: Node) -> bool:
    """Whether the result's columns are the file's, so that the options describe the file too."""
    lists = [node["select_list"] for node in syntax.nodes(tree) if "select_list" in node]
    return all(
        item["class"] in ("STAR", "COLUMN_REF")
        and not (item["alias"] or item.get("replace_list") or item.get("rename_list"))
        for items in lists
        for item in items
    )


def made_names(tree: Node) -> set[str]:
    """The columns of the result that are expressions."""
    items = (item for node in syntax.nodes(tree) for item in node.get("select_list", ()))
    return {item["alias"] for item in items if item["class"] != "COLUMN_REF"}


@dataclass(frozen=True)
class _Text(Prices):
    is_label: bool
    """Whether it was text by choice, in a typed format or in the query."""

    def first(self) -> object:
        return self.cells[0].as_py() if self.is_label else super().first()


class Texts:
    """Reads the result's text by the rules of cells. A file in a typed format has no `dialect`."""

    def __init__(self, dialect: Dialect | None, made: set[str], limits: Limits) -> None:
        self._dialect, self._made, self._limits = dialect, made, limits
        self._signs: dict[str, set[str]] = defaultdict(set)

    def __call__(self, name: str, cells: Any) -> _Text:
        dialect = self._dialect or Dialect(True, lambda: None, False)
        is_label = self._dialect is None or name in self._made
        return _Text(cells.fill_null(""), dialect, self._limits, self._signs[name], is_label)
