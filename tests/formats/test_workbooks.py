import datetime
import io
import zipfile

import openpyxl
import pytest

from tdserve.errors import InvalidData
from tests.formats.reading import load, refused

LOG = [["state", "reward", "done"], [7, 0.5, False], ["007", "1.25", False], ["café", -2, True]]


def workbook(*merged, **sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(saved)
    return saved


def rewritten(saved, old, new):
    copy = io.BytesIO()
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return copy


def test_an_offset_table_under_a_title():
    rows = [
        [],
        [None, "Visits"],
        [],
        *([None, *row] for row in LOG),
        [None, "Total", "=SUM(C5:C7)"],
    ]
    reading = load(workbook(log=rows))
    assert (reading.lines, reading.doubts) == ([5, 6, 7], "")
    assert reading.cells("state") == ["7", "007", "café"]
    assert reading.decoded("reward") == [0.5, 1.25, -2]
    assert reading.decoded("done", "flags") == [False, False, True]
    assert "line 4 for the header" in reading.notes


def test_dates_and_durations():
    times = [datetime.date(2024, 3, 1), datetime.datetime(2024, 3, 1, 12), datetime.timedelta(1)]
    reading = load(workbook(log=[["s", "time"], *(["a", time] for time in times)]))
    assert reading.cells("time") == ["2024-03-01", "2024-03-01T12:00:00", "86400"]


def test_stored_numbers_say_nothing_of_how_text_is_written():
    with pytest.raises(InvalidData, match="could be"):
        load(workbook(log=[["s", "r"], ["a", 0.5], ["b", "1,234"]])).decoded("r")


def test_choosing_a_sheet():
    notes, other = [["About"], ["The state of things"]], [LOG[0], ["x", 1, True]]
    reading = load(workbook(notes=notes, empty=[], log=LOG))
    assert (len(reading.lines), reading.notes, reading.doubts) == (3, "Read the sheet 'log'.", "")
    assert len(load(workbook(notes=notes, log=LOG), "").lines) == 3
    both = workbook(May=LOG, June=other)
    assert "'June' may hold rows too. Choose with --sheet" in load(both).doubts
    for sheet in ("june", "2"):
        reading = load(both, sheet=sheet)
        assert (reading.cells("state"), reading.doubts) == (["x"], "")
    assert "'May', 'June'" in refused(both, sheet="July").detail
    assert "--sheet" in refused("s,r\na,1\n", sheet="May").detail


def test_no_header():
    saved = workbook(log=LOG[1:])
    assert load(saved, headed=False).decoded("c2") == [0.5, 1.25, -2]
    assert "--no-header" in refused(saved).detail


@pytest.mark.parametrize(("cell", "cause"), [("#DIV/0!", "#DIV/0!"), ("=B2", "no saved result")])
def test_a_cell_with_no_value_is_not_blank(cell, cause):
    reading = load(workbook(log=[["s", "r", "discount", "x"], ["a", 1, 1, cell], ["b", 2, cell]]))
    assert "Row 3 of the column 'discount'" in reading.doubts
    assert "'x'" not in reading.doubts
    with pytest.raises(InvalidData, match=cause):
        reading.decoded("discount")


def test_a_formula_gives_its_saved_result():
    saved = workbook(log=[["s", "r"], ["a", "=1+2"]])
    empty = (
        b"<v />"
        if b"<v />" in zipfile.ZipFile(saved).read("xl/worksheets/sheet1.xml")
        else b"<v></v>"
    )
    assert load(rewritten(saved, empty, b"<v>3</v>")).decoded("r") == [3]
    assert "no saved result" in load(rewritten(saved, empty, b"<v>0</v>")).doubts


def test_long_numbers_are_doubted():
    assert "15 digits" in load(workbook(log=[["s", "r"], [10**17, 1]])).doubts


def test_merged_cells():
    rows = [["episode", "s", "r"], [1, "a", 5], [None, "b"], [2, "a", 1]]
    reading = load(workbook("A2:A3", "C2:C3", log=rows))
    assert reading.decoded("episode", "ids") == [1, 1, 2]
    with pytest.raises(InvalidData, match="merged"):
        reading.decoded("r")


def test_open_document():
    def row(*cells):
        kinds = {str: 'string" office:string-value', int: 'float" office:value'}
        parts = (f'<table:table-cell office:value-type="{kinds[type(c)]}="{c}"/>' for c in cells)
        return f"<table:table-row>{''.join(parts)}</table:table-row>"

    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        table = f'<table:table table:name="log">{row("s", "r")}{row(7, 2)}</table:table>'
        archive.writestr("content.xml", f"<office:spreadsheet>{table}</office:spreadsheet>")
    reading = load(saved)
    assert (reading.cells("s"), reading.decoded("r")) == (["7"], [2])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (workbook(log=LOG).getvalue()[:900], "cut off"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged"),
        (workbook(log=[]), "no cells"),
        ("<html><table><tr><td>s</td></tr></table>", "HTML"),
    ],
    ids=range(4),
)
def test_what_is_no_workbook(content, cause):
    assert cause in refused(content, name="log.xlsx").detail
