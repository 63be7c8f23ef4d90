import csv
import io

import numpy as np
import pandas as pd
import pytest

from tdserve.errors import InvalidData
from tdserve.formats import write_csv
from tests.formats.support import CSV, LABEL, ONE, PAIR, place, plain, read, refusal, rows_of

CLEAN = "state,reward,next_state,done\n007,0.5,NA,0\nNA,-1.25,café,0\ncafé,2,000_0,1\n"
HEADER, BODY = CLEAN.split("\n", 1)
ROWS = [("007", 0.5, "NA"), ("NA", -1.25, "café"), ("café", 2, None)]
FRAME = pd.read_csv(io.StringIO(CLEAN), dtype=str, keep_default_na=False)
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
SAVED = {encoding: CLEAN.encode(encoding) for encoding in ENCODINGS} | {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("-1.25", '"-1,25"'),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr crlf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "title": 'State log, "run 3\nreward,dollars,,\n\n' + CLEAN,
    "comments": CLEAN + "# the end\n",
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace(",NA", ', "NA"'),
    "header case": " STATE,Reward ,Next State,Done\n" + BODY,
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiters in the header": f"{HEADER},\n{BODY}",
    "pandas index": FRAME.to_csv(),
    "all quoted": FRAME.to_csv(quoting=csv.QUOTE_ALL),
    "a note over two lines": FRAME.assign(note='5" wide,\nand "long"').to_csv(),
    "words for flags": CLEAN.replace(",0\n", ",No\n").replace(",1\n", ",TRUE\n"),
    "floats for flags": CLEAN.replace(",0\n", ",0.0\n").replace(",1\n", ",1.0\n"),
    "an ignored column in Cyrillic": CLEAN.replace("\n", ",-\n")
    .encode()
    .replace(b",-\n", b",\xe4\xe0\n"),
}


@pytest.mark.parametrize("variant", SAVED)
def test_files_as_people_save_them(variant):
    assert rows_of(read(SAVED[variant], CSV, LABEL)) == ROWS


def test_files_joined_end_to_end():
    assert rows_of(read(CLEAN.encode("utf-8-sig") * 2, CSV, LABEL)) == ROWS * 2


def test_what_was_assumed_is_noted():
    assert "Windows-1252" in read(SAVED["cp1252"], CSV, LABEL).notes[0]
    assert "line 4" in read(SAVED["title"], CSV, LABEL).notes[0]


@pytest.mark.parametrize(
    ("label", "encoding"), [("да", "cp1251"), ("Łódź", "cp1250"), ("東京", "cp932")]
)
def test_other_code_pages_must_be_named(label, encoding):
    body = CLEAN.replace("café", label).encode(encoding)
    problem = refusal(body, CSV, LABEL)
    assert (problem.row, "charset=" in problem.detail) == (2, True)
    assert plain(read(body, f"{CSV}; charset={encoding}", LABEL).obs)[2] == label


def rewards(*cells, delimiter=";"):
    return "".join(
        f"{delimiter}".join(row) + "\n"
        for row in [("s", "r", "sp")] + [("1", c, "1") for c in cells]
    )


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "0.5"], [1234, 0.5]),
        (["1.234", "2"], [1.234, 2]),
        (["1.234,5", "1 234,5", "1,5E-3"], [1234.5, 1234.5, 0.0015]),
        (["1,234,567.5", "1'234.5"], [1234567.5, 1234.5]),
        (["−2", "+3", ".5", "5.", "(1.5)", "2-", "１２", "True"], [-2, 3, 0.5, 5, -1.5, -2, 12, 1]),
    ],
)
def test_numbers(cells, expected):
    assert read(rewards(*cells), CSV, ONE).reward.tolist() == expected


@pytest.mark.parametrize("cells", [["2", "1,234"], ["0,5", "1.234"]])
def test_an_ambiguous_number_is_not_guessed(cells):
    problem = refusal(rewards(*cells), CSV, ONE)
    assert place(problem) == ("invalid_data", 1, "r")
    assert "could be 1.234 or 1234" in problem.detail


@pytest.mark.parametrize("cell", ["000_0", "0x10", "NA", "#DIV/0!", "1,2,3", "1 2", "inf", "1e999"])
def test_what_is_not_a_number(cell):
    assert place(refusal(rewards("1", cell), CSV, ONE)) == ("invalid_data", 1, "r")


@pytest.mark.parametrize(
    "cell",
    [
        "[0.1, -2]",
        "[ 0.1 -2. ]",
        "[ 1.e-01\n -2.e+00]",
        "(0.1, -2)",
        "0.1,-2",
        "[0,1; -2]",
        "[np.float64(0.1), np.int64(-2)]",
        "array([ 0.1, -2. ], dtype=float32)",
    ],
)
def test_a_vector_in_one_cell(cell):
    assert read(f'obs,reward,done\n"{cell}",1,1\n', CSV).obs.tolist() == [[0.1, -2]]


@pytest.mark.parametrize(
    ("cell", "cause"), [(np.zeros(2000), "shortened"), ("[1,,2]", "gap"), ("[1 x]", "'x'")]
)
def test_a_damaged_vector(cell, cause):
    problem = refusal(f'obs,reward,done\n[1 2],1,1\n"{cell}",1,1\n', CSV, PAIR)
    assert (problem.row, cause in problem.detail) == (1, True)


def test_whole_number_states_that_pandas_turned_into_floats():
    frame = pd.DataFrame({"s": [1, 2], "r": 0, "sp": [2, None], "done": [False, True]})
    assert rows_of(read(frame.to_csv(), CSV, LABEL)) == [("1", 0, "2"), ("2", 0, None)]
    assert rows_of(read("s,r,sp\n1.0,0,2.0\n", CSV, LABEL)) == [("1.0", 0, "2.0")]


@pytest.mark.parametrize("before", [0, 40_000])
@pytest.mark.parametrize(
    ("line", "cause"),
    [("a,x,b", "'x'"), ("a,1", "has 2"), ("a,1,5,b", "has 4"), ('a,1,"b', "never closed")],
)
def test_a_bad_row_is_placed_by_row_and_line(before, line, cause):
    text = 'A title\ns,r,sp\n"two\nlines",0,b\n\n' + "start,0,end\n" * before + line + "\na,0,b\n"
    problem = refusal(text, CSV, LABEL)
    assert (problem.row, problem.__notes__) == (before + 1, [f"line {before + 6}"])
    assert cause in problem.detail


def test_a_quoted_cell_longer_than_a_block():
    note = "a,0,b\n" * 150_000
    assert rows_of(read(f's,r,sp,note\nc,1,d,"{note}"\n', CSV, LABEL)) == [("c", 1, "d")]


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("", "malformed_body"),
        ("1,2,3\n4,5,6\n", "invalid_data"),
        ("s,r,r,sp\na,1,2,b\n", "invalid_data"),
        ("s" + ",x" * 70_000, "limit_exceeded"),
    ],
    ids=["empty", "no header", "a repeated name", "too wide"],
)
def test_a_bad_header(text, code):
    assert refusal(text, CSV, LABEL).code == code


def test_written_csv_is_safe_in_a_spreadsheet():
    labels = ["=1+1", " @x", "-a", "\t1", "a;=b", "-7", 'é "b", c']
    text = b"".join(
        write_csv(["state", "value"], [[(label, -1.5) for label in labels], [("x", None)]])
    )
    rows = list(csv.reader(io.StringIO(text.decode("utf-8-sig"), newline="")))
    assert [row[0] for row in rows[1:-1]] == ["'=1+1", "' @x", "'-a", "'\t1", "a;'=b", *labels[-2:]]
    assert (rows[1][1], rows[-1]) == ("-1.5", ["x", ""])


@pytest.mark.parametrize("labels", [(b"Zo\xeb", "café".encode()), ("café".encode(), b"Zo\xeb")])
def test_a_stray_byte_does_not_turn_utf8_labels_into_windows_ones(labels):
    with pytest.raises(InvalidData, match="not UTF-8"):
        read(b"s,r,sp\n%b,1,%b\n" % labels, CSV, LABEL)
