"""Rows that resemble totals, units, footers, titles or comments, and those that are."""

import pytest

from tdserve.formats.csv.tables import read_csv_body
from tdserve.limits import Limits
from tests.formats.reading import load, refused
from tests.formats.test_workbooks import workbook

SHOP = "customer page amount"
SALES = [[f"u{n // 4}", ("home", "cart")[n % 2], n % 53] for n in range(200)]
SUM = sum(row[2] for row in SALES)


def text_of(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [SHOP.split(), *rows])


def assert_all_read(text, *wanted, headed=True):
    reading = load(text, *wanted, headed=headed)
    assert reading.lines == list(range(1 + headed, text.count("\n") + 1))
    assert reading.notes + reading.doubts == ""


@pytest.mark.parametrize("state", ["order total", "Order Total", "all", "average", "Max"])
@pytest.mark.parametrize("cart", [0, 5])  # With 5, the first episode adds up by chance.
def test_a_state_with_a_summary_word_and_blanks(state, cart):
    rows = (
        f"{e},home,{cart},3,5\n{e},cart,{cart},4,1\n{e},{state},{10 + e},,\n" for e in range(50)
    )
    assert_all_read("episode,state,reward,seconds,scroll\n" + "".join(rows))


@pytest.mark.parametrize(
    ("rows", "wanted"),
    [
        ("name,level,amount,tip,stars Ann,1,1,5,3 Max,2,30,, Bo,1,4,5,1", "name level amount"),
        ("name,level,amount,tip,stars Ann,1,1,5,3 Bo,1,4,5,1 Min,2,30,,", "name level amount"),
        ("episode,obs,reward 1,low,1 1,mid,2 1,max,", "episode obs reward"),
        ("id,level,gain 1,low,1 1,mid,2 1,Max,", "id level gain"),
        ("episode,obs,reward 1,a,1 1,b,2 1,total, 2,a,1 2,total,", "episode obs reward"),
        ("state,reward,action 0,0,r 1,0,r 2,0,r 3,0,", "state reward"),
        ("s,r,n a,1,1 b,-1,1 a,1,1 b,-1,1 a,1,1 sum,1,", "s r"),
        ("obs,reward 0,1 1,1 2,1 3,", "obs reward"),
        ("obs,reward,next_obs 0,1,1 1,1,2 2,1,3 3,3,", "obs reward next_obs"),
        ("x,reward,event 1,1,a 2,1,b 4,1,c 7,3, 1,1,a 2,1,a", "x reward"),
        ("user,page,dwell u0,landing,(none) u1,home,1 u1,cart,2", "user page"),
        ("floor,note G, 1,a 2,b 3,c", "floor"),
        (
            "event,reward,user,secs,page,ref A,1,u,1,p,r B,2,u,1,p,r Downloaded,5,,,,",
            "event reward",
        ),
        ("tag,likes #a,1 #b,2 #a,3 #c,", "tag"),
        ("tag,likes #a,1 #b,2 #a,3 #c,", "tag likes"),
    ],
)
def test_real_rows_stay(rows, wanted):
    assert_all_read(rows.replace(" ", "\n") + "\n", wanted)


@pytest.mark.parametrize("text", ["home,,\ncart,1,2\npay,2,3\n", "#1,a,1\n#1,b,2\n#2,a,1\n"])
def test_real_first_rows_stay_with_no_header(text):
    assert_all_read(text, "c1", headed=False)


@pytest.mark.parametrize(("title", "first"), [("Visits in May", 2), ("Visits", 1)])
def test_a_title_that_could_be_data_is_doubted(title, first):
    reading = load(f"{title},,\ncart,1,2\npay,2,3\n", "c1", headed=False)
    assert (reading.lines[0], "title" in reading.doubts) == (first, True)


@pytest.mark.parametrize("page", ["", "-", "—", "All", "(all)", "4 rows", "200", "Total", "home"])
@pytest.mark.parametrize("at", [0, 200])
@pytest.mark.parametrize("as_sheet", [False, True])
def test_a_true_total_is_skipped_whatever_else_it_holds(page, at, as_sheet):
    rows = [*SALES[:at], ["Total", page, SUM], *SALES[at:]]
    reading = load(workbook(log=[SHOP.split(), *rows]) if as_sheet else text_of(rows), SHOP)
    assert (sum(reading.decoded("amount")), len(reading.lines), reading.doubts) == (SUM, 200, "")
    assert f"Skipped line {at + 2} " in reading.notes


def test_totals_that_span_blocks():
    group = [["Ann", "home", 2]] * 60_000
    rows = [*group, ["Ann Total", "", 120_000], *group, ["Ann", "Subtotal", 120_000]]
    for every in ([*rows, ["Total", "-", 240_000]], [["Total", "-", 240_000], *group, *group]):
        reading = load(text_of(every), SHOP)
        assert len(reading.tables) > 2
        assert (sum(reading.decoded("amount")), reading.doubts) == (240_000, "")


@pytest.mark.parametrize("ending", ["Min,1,,\nMax,4,,", "Source: the till,,,"])
def test_what_is_skipped_on_weak_evidence_is_doubted(ending):
    reading = load("page,a,b,c\nx,1,1,1\ny,2,1,1\nz,4,1,1\n" + ending, "page")
    assert (reading.lines, "Skipped line 5" in reading.doubts) == ([2, 3, 4], True)


def test_a_short_row_whose_id_has_a_hash():
    text = "id,obs,reward,note\n#1,a,1,x\n#1,b,2\n#2,a,1,y\n"
    assert refused(text).__notes__ == ["line 3"]
    assert [list(t.lines) for t in read_csv_body(text.encode(), None, Limits())] == [[2, 4]]
    assert "line 3, as a comment" in load("id,obs,reward\nx,a,1\n#y,b\nx,b,1\n").doubts
    reading = load(text.replace("#1,b,2", "# so far, so good"))
    assert (reading.lines, reading.doubts) == ([2, 4], "")
