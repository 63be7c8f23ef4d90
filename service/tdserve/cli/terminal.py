"""Printing that keeps users' text as text."""

import sys


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that data cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def complain(message: str) -> None:
    print(f"tdserve: {printable(message)}", file=sys.stderr)
