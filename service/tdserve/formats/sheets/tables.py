"""The sheet that holds the log, as tables. A table's lines are the sheet's rows."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from tdserve.arrays import Flags, Floats
from tdserve.errors import InvalidData, MalformedBody
from tdserve.formats.csv.asides import Sieve
from tdserve.formats.csv.cells import Dialect
from tdserve.formats.csv.grid import UNCALCULATED
from tdserve.formats.csv.header import Heading, best_heading, numbered_heading, remarks
from tdserve.formats.csv.prices import Prices
from tdserve.formats.csv.rows import Block
from tdserve.formats.files import DataFile
from tdserve.formats.names import Wanted, listed, plays
from tdserve.formats.sheets.workbook import Sheet, sheets_of
from tdserve.formats.table import NUMBER, TABLE_BYTES, Table
from tdserve.limits import Limits


class _Choice(NamedTuple):
    sheet: Sheet
    heading: Heading


@dataclass(frozen=True)
class _Merged(Prices):
    """A column with cells that span rows. A label or an id holds for each; an amount may not."""

    def numbers(self, expected: str = NUMBER) -> Floats:
        if expected == NUMBER:
            raise _spanning("number")
        return super().numbers(expected)

    def flags(self) -> Flags:
        raise _spanning("flag")


def read_workbook(file: DataFile, wanted: Wanted, limits: Limits) -> Iterator[Table]:
    sheets = sheets_of(file)
    (sheet, heading), rivals = _choose(sheets, file, wanted)
    notes, doubts = remarks(heading, sheet.sample, wanted, headed=file.headed, first=sheet.top + 1)
    if rivals:
        doubts += (
            f"Read only the sheet {listed([sheet.name])}, though {listed(rivals)} may hold rows "
            "too. Choose with --sheet, and push each sheet that should count.",
        )
    elif len(sheets) > 1:
        notes = (f"Read the sheet {listed([sheet.name])}.", *notes)
    every = [" ".join(name.split()) for name in heading.names]  # A heading may wrap in its cell.
    names = tuple(filter(None, every))
    used = set(filter(wanted, names))
    merged = {every[place] for span, place in sheet.merged if span.start >= heading.above}
    if spanning := [name for name in names if name in merged]:
        notes += (f"A merged cell in {listed(spanning)} was read on each of its rows.",)
    marks = {mark for name, mark in zip(every, sheet.content.marks, strict=True) if name in used}
    mark = marks.difference([None]).pop() if len(marks - {None}) == 1 else None
    dialect = Dialect(comma_separated=False, decimal_mark=lambda: mark, is_garbled=False)
    doubts += tuple(
        f"The column {listed([name])} has numbers of over 15 digits, which a spreadsheet rounds. "
        "If they are ids or labels, several may have become one: store them as text."
        for place, name in enumerate(every)
        if place in sheet.content.rounded and name in used and not plays(name, "time")
    )
    currencies: defaultdict[str, set[str]] = defaultdict(set)
    sieve = Sieve(
        every, lambda name: wanted(name) and file.paces(name), lambda: _blocks(sheet, heading)
    )
    for block, skipped, doubted in sieve.sift(_blocks(sheet, heading)):
        cells = {
            name: (_Merged if name in merged else Prices)(array, dialect, limits, currencies[name])
            for name, array in zip(every, block.columns, strict=True)
        }
        faults = tuple(_faults(sheet, every, used, block.lines))
        yield Table(
            names, cells.__getitem__, block.lines, notes + skipped, doubts=doubts + doubted + faults
        )


def _choose(sheets: Sequence[Sheet], file: DataFile, wanted: Wanted) -> tuple[_Choice, list[str]]:
    """The sheet with the most wanted columns, and the names of any others that might do."""
    if file.sheet is not None:
        sheets = [_named(sheets, file.sheet)]
    choices = [
        _Choice(sheet, heading)
        for sheet in sheets
        if (
            heading := best_heading(sheet.sample, wanted)
            if file.headed
            else numbered_heading(sheet.sample)
        )
        and heading.names
    ]
    if not choices:
        raise MalformedBody(f"There are no cells in {listed(sheet.name for sheet in sheets)}.")
    choices = [c for c in choices if c.sheet.height > c.heading.above] or choices

    def merit(choice: _Choice) -> tuple[int, bool, int]:
        sheet, known = choice.sheet, choice.heading.known
        return known, sheet.is_visible, 0 if known > 1 else sheet.height * sheet.width

    best = max(choices, key=merit)
    rivals = [
        sheet.name
        for sheet, heading in choices
        if sheet is not best.sheet
        and heading.known >= min(best.heading.known, 2)
        and sheet.width >= min(best.sheet.width, 2)
        and sheet.is_visible >= best.sheet.is_visible
    ]
    return best, rivals


def _named(sheets: Sequence[Sheet], name: str) -> Sheet:
    """By its name, in any letter case, or else by its number from 1."""
    numbered = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    known = numbered | {sheet.name.strip().casefold(): sheet for sheet in sheets}
    if sheet := known.get(name.strip().casefold()):
        return sheet
    names = listed(sheet.name for sheet in sheets)
    raise MalformedBody(f"--sheet names {listed([name])}, but the sheets are {names}.")


def _blocks(sheet: Sheet, heading: Heading) -> Iterator[Block]:
    """The rows under the heading, other than those that are blank or repeat it."""
    columns = sheet.content.columns
    step = max(TABLE_BYTES // (16 * len(columns)), 256)
    for start in range(heading.above, len(columns[0]), step):
        parts = [pc.utf8_trim_whitespace(column[start : start + step]) for column in columns]
        pairs = [pair for pair in zip(parts, heading.names, strict=True) if pair[1]]
        blank = np.all([np.asarray(pc.equal(part, "")) for part, _ in pairs], axis=0)
        repeats = np.all([np.asarray(pc.equal(part, name)) for part, name in pairs], axis=0)
        rows = np.flatnonzero(~(blank | repeats))
        yield Block([part.take(rows) for part in parts], (rows + sheet.top + start + 1).tolist())


def _faults(
    sheet: Sheet, names: Sequence[str], used: set[str], lines: Sequence[int]
) -> Iterator[str]:
    """A number or a flag refuses such a cell, but a label or an id would take it for text."""
    faults = sheet.content.faults
    for place, name in enumerate(names):
        for line in lines if faults and name in used else ():
            if text := faults.get((line - sheet.top - 1, place)):
                where = f"Row {line} of the column {listed([name])}"
                yield (
                    f"{where} has a formula with no saved result. Open the workbook in a "
                    "spreadsheet, and save it."
                    if text == UNCALCULATED
                    else f"{where} has the error {text}, which is no value. Mend the cell."
                )
                break


def _spanning(kind: str) -> InvalidData:
    return InvalidData(
        f"The column has merged cells, so a {kind} could count once or on each of its rows. "
        "Unmerge them, and fill every row."
    )
