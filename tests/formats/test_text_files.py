import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tdserve.errors import InvalidData
from tdserve.formats.csv.tables import read_csv_body
from tdserve.limits import Limits
from tests.formats.reading import load, refused
from tests.formats.support import CSV, LABEL, refusal, rows_of
from tests.formats.support import read as read_body
from tests.formats.test_csv import ROWS, SAVED

ENGINES = Path(__file__).parents[3] / "shared/data/cmapss-fd001/train_FD001.txt"
LOG = "id,day,page,spend\n1,1,cart,1.5\n1,2,checkout,2\n2,1,cart,3\n"
BARE = LOG.split("\n", 1)[1]
LAYOUTS = {
    "commas": LOG,
    "spaces": LOG.replace(",", " "),
    "aligned": pd.read_csv(io.StringIO(LOG)).to_string(index=False),
    "spaces at the ends": "  " + LOG.replace(",", "   ").replace("\n", "  \r\n "),
    "quoted": LOG.replace(",", " ").replace("cart", '"cart"'),
    "spaces under a title": "Visits, by day\n\n" + LOG.replace(",", " "),
    "a ruler": LOG.replace(",", " ").replace("\n", "\n-- --- ---- -----\n", 1),
    "semicolons under a title": "Visits of each page\n" + LOG.replace(",", ";").replace(".", ","),
    "details above": "Exported,2024-03-01,,\nBy,Ann,,\n,,,\n" + LOG,
    "groups above": "Who,,What,\n" + LOG,
    "row names": 'id day page spend\n"1" 1 1 cart 1.5\n"2" 1 2 checkout 2\n"3" 2 1 cart 3\n',
    "an index": pd.read_csv(io.StringIO(LOG)).to_csv(),
    "markdown": "".join(
        f"| {line.replace(',', ' | ')} |\n" for line in LOG.replace("\n", "\n-,-,-,-\n", 1).split()
    ),
}


@pytest.mark.parametrize("variant", SAVED)
def test_a_file_is_read_as_a_body_is(variant):
    reading = load(SAVED[variant])
    state = next(name for name in reading.names if name.lower() == "state")
    assert (reading.cells(state), reading.doubts) == ([row[0] for row in ROWS], "")


@pytest.mark.parametrize("delimiter", ", ")
def test_a_file_is_cut_where_a_body_is(delimiter):
    text = ("s,r,sp\n" + "total,1.25,b\nb,0,total\n" * 30_000).replace(",", delimiter).encode()
    cuts = [list(table.lines) for table in read_csv_body(text, None, Limits())]
    assert len(cuts) > 2
    assert [list(table.lines) for table in load(text).tables] == cuts


@pytest.mark.parametrize("wanted", ["id page spend", "spend", "", "page cart checkout 1 2"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_header_is_found_whatever_is_wanted(layout, wanted):
    reading = load(LAYOUTS[layout], wanted)
    assert (reading.names, reading.doubts) == (("id", "day", "page", "spend"), "")
    assert reading.cells("page") == ["cart", "checkout", "cart"]


def test_a_pattern_that_matches_data_does_not_move_the_header():
    text = "c1,user,via\ncart,cy,call\ncart,cy,chat\n"
    assert load(text, lambda name: name.startswith("c")).names == ("c1", "user", "via")


@pytest.mark.parametrize("header", ["0,1,2", "value,2020,2021"])
def test_a_header_may_have_numbers(header):
    reading = load(f"{header}\n4,5,6\n7,8,9\n", "0 2 value")
    assert (reading.names, reading.doubts) == (tuple(header.split(",")), "")


def test_headings_that_wrap():
    reading = load('s,"net\nsales","paid\nin\nfull"\na,1,2\n')
    assert (reading.names, reading.lines, reading.notes) == (
        ("s", "net sales", "paid in full"),
        [5],
        "",
    )


def test_one_column_with_a_space_in_its_name():
    assert load("top page\nhelp desk\nhome\nhome\n", "").names == ("top page",)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|", " ", "   "])
@pytest.mark.parametrize("above", ["", "# from the shop\n\n"])
def test_no_header(delimiter, above):
    text = BARE.replace(",", delimiter)
    reading = load(above + text, lambda name: name.startswith("c"), headed=False)
    assert (reading.names, reading.doubts) == (("c1", "c2", "c3", "c4"), "")
    assert reading.decoded("c4") == [1.5, 2, 3]
    assert "--no-header" in refused(text, "c1 c3 1").detail


def test_no_header_with_decimal_commas():
    assert load("1;0,5;2,5\n2;1,5;3,5\n", "c2", headed=False).decoded("c2") == [0.5, 1.5]


def test_a_first_row_that_may_be_the_other_thing_is_doubted():
    assert "leave out --no-header" in load(LOG, "c1", headed=False).doubts
    assert "use --no-header" in load(BARE, "cart").doubts


def test_a_label_with_a_space_in_text_with_spaces():
    problem = refused("s r\nhome 1\nhelp desk 2\nhome 3\n")
    assert ("quotes" in problem.detail, problem.__notes__) == (True, ["line 3"])


@pytest.mark.skipif(not ENGINES.exists(), reason="needs ../shared/data")
def test_the_engines():
    reading, expected = load(ENGINES.read_bytes(), "c1", headed=False), np.loadtxt(ENGINES)
    assert np.array_equal(np.transpose([reading.decoded(n) for n in reading.names]), expected)
    assert reading.notes + reading.doubts == ""


MOVES = "state,reward,next_state,done\na,1.5,b,0\nb,2,c,0\nc,4,,1\n"
VISITS = "episode,state,reward\n1,a,1.5\n1,b,2\n2,a,4\n"
READINGS = "obs_0,obs_1,reward\n1,7,1.5\n2,5,2\n4,6,4\n"


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        (MOVES, "Total,7.5,,"),
        (MOVES, "TOTAL:,7.5,,1"),
        (MOVES, "Total,99,,"),
        (MOVES, "Grand total,7.5"),
        (MOVES, "\n,,,\nSumme,7.5,,\nMittelwert,2.5,,\n\nQuelle: Kasse,,,"),
        (MOVES, "合計,7.5,,"),
        (MOVES, ",7.5,,"),
        (MOVES, "(3 rows)"),
        (MOVES, "Exported,2024-03-01,,"),
        (MOVES, "These figures are not final."),
        (VISITS, "Total,,7.5"),
        (VISITS, ",Sum,$7.50"),
        (VISITS, ",,7.5"),
        (READINGS, "7,18,7.5"),
        (READINGS, ",,7.5"),
        (READINGS, "Total,18,7.5"),
        (VISITS.replace(",", " "), "Total 7.5\nGenerated by the till at noon"),
        ("state,reward\na,1.5\nb,2\nc,4\n", "Total,7.5\nAverage,2.5"),
    ],
)
def test_totals_and_footers_are_skipped_with_a_note(text, ending):
    reading = load(text + ending)
    assert (reading.decoded("reward"), reading.doubts) == ([1.5, 2, 4], "")
    assert "Skipped line" in reading.notes


@pytest.mark.parametrize("label", ["{} Total,", "{},Subtotal", ","])
def test_subtotals(label):
    text = "episode,state,reward\n1,a,1\n1,b,2\n1,c,4\n{},7\n2,a,5\n{},5\nGrand Total,,12\n"
    text = text.format(label.format(1), label.format(2))
    reading = load(text)
    assert (reading.lines, reading.doubts) == ([2, 3, 4, 6], "")


@pytest.mark.parametrize("ending", ["Total,120000", ",120000"])
def test_the_total_of_a_long_file(ending):
    reading = load("state,reward\n" + "somewhere,2\n" * 60_000 + ending)
    assert (len(reading.tables) > 1, reading.lines[-1], reading.doubts) == (True, 60_001, "")


@pytest.mark.parametrize(
    "text",
    [
        "state,reward,next_state,done\na,1,b,0\nb,2,total,0\ntotal,3,,1\n",
        "state,reward,next_state,done\na,1,b,0\nb,2,c,0\nTotal,3,a,0\n",
        "state,reward,next_state,done\na,1,b,0\nb,2,c,0\ntotal,5,,1\n",
        "state,reward\na,1\ntotal,5\na,1\nb,2\ntotal,3\n",
        "state,reward\na,1\nb,1\ntotal,7\n",
        "episode,state,reward\n1,a,1\n1,b,2\n2,Total War,9\n2,a,0\n",
        "state,reward,memo\na,1,x\nb,1,\ntotal,5,\nc,1,y\n",
        "s,r\n1,1\n2,2\n3,3\n",
        "state,reward\nstart,1\n1,2\n2,0\n",
        "state,reward\na,1\nb,2\npay,\n",
    ],
)
def test_data_that_resembles_totals_stays(text):
    reading = load(text)
    assert (len(reading.lines), reading.notes + reading.doubts) == (text.count("\n") - 1, "")


def test_totals_that_could_be_data_are_doubted():
    assert "as data" in load("state,reward\na,1\nb,2\nTotal,7\n").doubts
    assert "as totals" in load("state,reward\nTotal,7\na,3\nb,4\n").doubts
    assert "as data" in load("state,reward\na,1\nb,2\nAverage,1.5\n").doubts
    assert "as totals" in load("state,reward\na,1\nb,2\nTotal,3\n").doubts


@pytest.mark.parametrize("units", [",,EUR", "-,,-", "[-],[name],[€]", "int,str,float", ",,Stück"])
def test_a_units_row(units):
    reading = load(VISITS.replace("\n", f"\n{units}\n", 1))
    assert (reading.lines, "line 2" in reading.notes) == ([3, 4, 5], True)


@pytest.mark.parametrize("row", ["x,free", "x,n/a", "x,#N/A", "x,about 5", "x,"])
def test_a_bad_first_row_is_not_units(row):
    assert load(f"state,reward\n{row}\na,1\nb,2\n").lines == [2, 3, 4]


@pytest.mark.parametrize("row", ["help de", "a,1"])
def test_a_file_that_was_cut_off_has_no_footer(row):
    assert refused(MOVES + row).__notes__ == ["line 5"]


def test_a_body_keeps_its_totals():
    assert len(rows_of(read_body("s,r,done\na,1,1\nb,2,1\nTotal,3,1\n", CSV, LABEL))) == 3
    assert "currency" in refusal("s,r,done\na,$1,1\n", CSV, LABEL).detail


def amounts(*cells):
    return load("s;r\n" + "".join(f"a;{cell}\n" for cell in cells)).decoded("r")


def test_amounts_in_one_currency():
    assert amounts("$1,234", "-$0.50", "($2.25)", "0") == [1234, -0.5, -2.25, 0]
    assert amounts("1.234,50 €", "-3,5\xa0€") == [1234.5, -3.5]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [(["$1", "€2"], "several currencies"), (["5%"], "percentage"), (["$1", "1$2"], "'1\\$2'")],
)
def test_amounts_that_are_refused(cells, cause):
    with pytest.raises(InvalidData, match=cause):
        amounts(*cells)
