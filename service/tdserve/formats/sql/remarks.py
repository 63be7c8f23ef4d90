"""Where a query may not do what its writer means."""

from collections.abc import Iterable, Iterator

from tdserve.formats.files import Cast
from tdserve.formats.names import listed, plays
from tdserve.formats.sql import ordering, syntax
from tdserve.formats.sql.loading import Log
from tdserve.formats.sql.syntax import Node


def about_text(log: Log, compared: set[str], named: set[str]) -> tuple[list[str], list[str]]:
    """Notes and doubts, where a column looks like numbers or times but had to stay text."""
    notes, doubts = [], []
    for name, typing in log.typings.items():
        if typing.why_text and name.lower() in compared:
            doubts.append(f"--sql compares {listed([name])} as text. {typing.why_text}")
        elif typing.why_text and name.lower() in named:
            notes.append(f"To --sql, {listed([name])} is text. {typing.why_text}")
    return notes, doubts


def about_syntax(tree: Node) -> Iterator[str]:
    if function := ordering.unordered_window(tree):
        yield (
            f"In --sql, {function}() has no ORDER BY, so it may take rows in any order. Select "
            "rowid from log, and order the window by it."
        )
    if ordering.sorts_unnested(tree):
        yield (
            "--sql sorts rows that it unnests, and those of one list may come in any order. Sort "
            "by their place too: FROM log, unnest(…) WITH ORDINALITY AS steps(step, place)."
        )
    if function := syntax.reads_the_clock(tree):
        yield (
            f"--sql uses {function}, so a later run may give other rows and yet count as the same "
            "push. Write a fixed date."
        )


def about_amounts(log: Log, tree: Node, columns: list[str], cast: Cast) -> Iterator[str]:
    amounts = _sources(tree, (name for name in columns if cast.kind(name) in ("number", "flag")))
    for name, why in log.not_amounts.items():
        if name.lower() in amounts:
            yield f"--sql counts {listed([name])} on every row. {why}"


def pays_own_rewards(log: Log, tree: Node, columns: list[str], cast: Cast) -> bool:
    """Whether the result's reward comes of a column that is spelt as one in the file."""
    sources = _sources(tree, (name for name in columns if cast.plays(name, "reward")))
    return not cast.is_paid and any(plays(n, "reward") and n.lower() in sources for n in log.names)


def _sources(tree: Node, columns: Iterable[str]) -> set[str]:
    """In lower case, what these columns of the result are handed on from, or made of."""
    names = set(map(str.lower, columns))
    made = [node for node in syntax.nodes(tree) if str(node.get("alias")).lower() in names]
    return names | syntax.column_names(made)


def about_ids(added: set[str], tree: Node, columns: list[str], cast: Cast) -> Iterator[str]:
    """The user never saw the ids that the reader added, so may not think of keeping them."""

    def has(*roles: str) -> bool:
        return any(cast.plays(name, role) for name in columns for role in roles)

    if has("next_obs"):
        return
    # One that is renamed or filtered by is no oversight. Sorting by it still joins the ends.
    parts = (n.get(key) for n in syntax.nodes(tree) for key in ("select_list", "where_clause"))
    minded = syntax.column_names({"parts": list(parts)}).union(columns)
    for name in sorted(added - minded):
        is_needless = has("episode") or (name == "batch" and has("terminated", "truncated"))
        if name.startswith("env") or not is_needless:
            yield (
                f"--sql leaves out {name!r}, which was added to tell the file's "
                f"{'environments' if name.startswith('env') else 'episodes'} apart, so rows of "
                "different ones may be paired. Select it too."
            )


def about_order(plan: Node) -> Iterator[str]:
    if not ordering.keeps_order(plan):
        yield (
            "The query in --sql may have lost the order of the rows, which pairing relies on. End "
            "it with ORDER BY; rowid is a row's place in log."
        )
