"""Files read as `push` reads them, up to the checks."""

import io
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import NamedTuple

import pytest

from tdserve.errors import Problem
from tdserve.formats.files import DataFile
from tdserve.formats.names import has_role
from tdserve.formats.registry import read_file
from tdserve.limits import Limits


class Reading(NamedTuple):
    tables: list

    @property
    def names(self):
        return self.tables[0].names

    @property
    def lines(self):
        return [line for table in self.tables for line in table.lines]

    @property
    def notes(self):
        return " ".join(dict.fromkeys(note for table in self.tables for note in table.notes))

    @property
    def doubts(self):
        return " ".join(dict.fromkeys(doubt for table in self.tables for doubt in table.doubts))

    def cells(self, name):
        return [cell for table in self.tables for cell in table.column(name).raw().to_pylist()]

    def decoded(self, name, how="numbers", *arguments):
        parts = (getattr(table.column(name), how)(*arguments) for table in self.tables)
        return [value for part in parts for value in part.tolist()]


def load(content, wanted=has_role, name="log", **options):
    """`wanted` may be names, with spaces between them."""
    if isinstance(content, io.BytesIO):
        content = content.getvalue()
    if isinstance(wanted, str):
        wanted = set(wanted.split()).__contains__
    with ExitStack() as cleanup:
        stream = cleanup.enter_context(TemporaryFile())
        stream.write(content.encode() if isinstance(content, str) else content)
        stream.seek(0)
        file = DataFile(stream, name, None, cleanup, **options)
        return Reading(list(read_file(file, wanted, Limits())))


def refused(*arguments, **options):
    with pytest.raises(Problem) as caught:
        load(*arguments, **options)
    return caught.value
