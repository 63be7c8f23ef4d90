"""The cells of an xlsx sheet that calamine gives as empty: errors, and formulas with no result."""

import re
from functools import reduce
from typing import IO
from xml.etree.ElementTree import fromstring
from zipfile import ZipFile, is_zipfile

from tdserve.formats.csv.grid import UNCALCULATED

_BOOK, _LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_HINT = re.compile(rb't="e"|<f[ >/]|:f[ >/]')
_CELL = re.compile(
    rb"<(?:\w+:)?c( [^>]*[^/])>\s*(<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</[^>]+>))?\s*"
    rb"(?:<(?:\w+:)?v>([^<]*))?"
)
_PLACE = re.compile(rb' r="([A-Z]{1,3})([0-9]{1,7})"')


def faulty_cells(stream: IO[bytes], sheet: str) -> dict[tuple[int, int], str]:
    """What to show for each, by its row and column from 0."""
    if not is_zipfile(stream):
        return {}
    with ZipFile(stream) as archive:
        if _BOOK not in archive.namelist():
            return {}
        book = archive.read(_BOOK)
        xml = archive.read(_part(book, archive.read(_LINKS), sheet))
    faults, zeros, has_results = {}, {}, False
    for cell in _CELL.finditer(xml) if _HINT.search(xml) else ():
        attributes, formula, value = cell.groups()
        is_error = b't="e"' in attributes
        if not (formula or is_error) or not (found := _PLACE.search(attributes)):
            continue
        place = int(found[2]) - 1, reduce(lambda n, letter: 26 * n + letter - 64, found[1], 0) - 1
        if is_error:
            faults[place] = (value or b"#N/A").decode()
        elif not value and b'Str"' not in attributes and b't="str"' not in attributes:
            faults[place] = UNCALCULATED
        elif value == b"0":
            zeros[place] = UNCALCULATED
        else:
            has_results = True
    # XlsxWriter saves 0 for every formula, and asks that they be calculated on opening.
    return faults | zeros if b'fullCalcOnLoad="1"' in book and not has_results else faults


def _part(book: bytes, links: bytes, sheet: str) -> str:
    entry = next(e for e in fromstring(book).iterfind(".//{*}sheet") if e.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(e.attrib["Target"] for e in fromstring(links) if e.get("Id") == link)
    return target[1:] if target.startswith("/") else f"xl/{target}"
