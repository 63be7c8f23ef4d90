import random
from datetime import UTC, date, datetime, time, timedelta

import pyarrow as pa
import pytest

from tdserve.errors import InvalidData
from tdserve.formats.arrow.values import ArrowValues
from tdserve.formats.csv.cells import Cells, Dialect
from tdserve.formats.dates import Clock
from tdserve.formats.json.values import Values
from tdserve.limits import Limits


def column(cells):
    if isinstance(cells, pa.Array):
        return ArrowValues(cells, Limits())
    if all(isinstance(cell, str) for cell in cells):
        return Cells(pa.array(cells, pa.string()), Dialect(True, lambda: None, False), Limits())
    return Values(cells)


def read(*tables, order=None, clock=None):
    clock = clock or Clock(order)
    for cells in tables:
        clock.survey(column(cells))
        if clock.decided:
            break
    return [moment for cells in tables for moment in clock.read(column(cells))]


def refusal(*tables, order=None):
    with pytest.raises(InvalidData) as caught:
        read(*tables, order=order)
    return caught.value


def at(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "style",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%-d.%-m.%Y", "%-m/%-d/%y"),
        *("%d-%m-%y", "%b %-d, %Y", "%-d %B %Y", "%d-%b-%y", "%d%b%Y", "%A, %B %d, %Y", "%Y-%m"),
        *("%m/%Y", "%B %Y", "%Y%m", "%Y%m%d", "%d%m%Y", "%m%d%Y", "%Y%m%d%H%M", "%Y%m%d%H%M%S"),
        *("%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S,%f", "%Y-%m-%dT%H", "%Y-%m-%d %H"),
        *("%Y%m%dT%H%M%SZ", "%Y%m%d_%H%M%S", "%Y%m%d %H:%M", "%Y-%m-%d_%H-%M-%S", "%G-W%V-%u"),
        *("%-m/%-d/%Y %-I:%M:%S %p", "%d.%m.%Y %H.%M", "%d/%m/%y, %H:%M", "%b %d %Y %I%p"),
        *("[%d/%b/%Y:%H:%M:%S +0000]", "%a %b %e %H:%M:%S %Y", "%a %b %d %H:%M:%S +0000 %Y"),
        *("%a, %d %b %Y %H:%M:%S GMT", "%d-%b-%y %I.%M.%S.%f %p", "%Y年%-m月%-d日 %H:%M"),
        *("%H:%M %d.%m.%Y", "%a %d.%m.%Y", "%a %d-%m-%Y", "%d %m %Y", "%d. %m. %Y", "%Y-%b-%d"),
    ],
)
def test_dates_are_read_as_strptime_reads_them(style):
    chance = random.Random(1)
    moments = [datetime(2019, 6, 1) + timedelta(chance.uniform(0, 900)) for _ in range(200)]
    cells = [moment.strftime(style) for moment in moments]
    known = style.replace("%-", "%").replace("%e", "%d")
    expected = [datetime.strptime(cell, known).replace(tzinfo=UTC).timestamp() for cell in cells]
    clock = Clock(None)
    assert read(cells[:1], cells[1:], clock=clock) == pytest.approx(expected, abs=1e-6, rel=0)
    assert clock.dated
    assert not clock.doubts


@pytest.mark.parametrize(
    "cell",
    [
        *("2020-01-03T13:30:00+01:30", "2020-01-03 07:00-05", "2020-01-03 04:00:00 PST"),
        *("2020-01-03 13:00:00 +0100 CET", "2020-01-03T13:00+01:00[Europe/Paris]"),
        *("Fri Jan 03 2020 13:00:00 GMT+0100 (Central European Standard Time)",),
        *("January 3rd, 2020 at 12:00\u202fp.m.", "3. Januar 2020 12:00 Uhr", "20200103T1300+0100"),
        *("3 de enero de 2020 12:00", "2020-01-03 14:00 UTC+2", "2020-01-03 12:00:00.000000000000"),
    ],
)
def test_one_moment_in_many_zones_and_words(cell):
    assert read([cell]) == [at(2020, 1, 3, 12)]


def test_times_with_no_date_are_seconds():
    cells = ["9:05", "12:00:01.5", "12:30 AM", "1 pm", "100:00:00", "75:30.5", "1 day, 2:00:00"]
    assert read(cells) == [32700, 43201.5, 1800, 46800, 360000, 4530.5, 93600]
    cells = ["-1 days +23:00:00", "90s", "1h 30m", "3 days", "P1DT1M", "250ms"]
    assert read(cells) == [-3600, 90, 5400, 259200, 86460, 0.25]


def test_arrow_types():
    assert read(pa.array([date(2020, 1, 3)])) == [at(2020, 1, 3)]
    assert read(pa.array([1500], pa.timestamp("ms", "Asia/Tokyo"))) == [1.5]
    assert read(pa.array([timedelta(seconds=90)])) == [90]
    assert read(pa.array([time(1)], pa.time32("s")), pa.array([time(2)])) == [3600, 7200]
    assert read(pa.array([(0, 1, 10**9)], pa.month_day_nano_interval())) == [86401]
    assert read(pa.array(["2020Q2"]).dictionary_encode()) == [at(2020, 4, 1)]
    assert refusal(pa.array([date(2020, 1, 3), None])).row == 1
    assert refusal(pa.array([[1]])).row == refusal(pa.array([True])).row == 0


def test_numbers_stay_as_they_are():
    assert read(["1", "-2.5", "1e3", "2020.01"]) == [1, -2.5, 1000, 2020.01]
    assert read([1, "2.5"], [1578052800000]) == [1, 2.5, 1578052800000]
    assert read(pa.array([1578052800, 1578052801])) == [1578052800, 1578052801]
    assert read(["2019", "2020"]) == [2019, 2020]
    assert "1.234 or 1234" in refusal(["1", "1,234"]).detail


def test_packed_dates_need_the_whole_column():
    assert read([20200131], [20200201]) == [at(2020, 1, 31), at(2020, 2, 1)]
    assert read([20200131], [20200132]) == [20200131, 20200132]
    clock = Clock(None)
    read([20200101 + n for n in range(30)], [99999999], clock=clock)
    assert not clock.dated
    assert "99999999" in clock.doubts["packed"]


def test_a_late_row_decides_day_or_month():
    assert read(["03/01/2020", "04/01/2020"], ["13/01/2020"])[0] == at(2020, 1, 3)
    assert read(["03/01/2020", "04/01/2020"], ["01/13/2020"])[0] == at(2020, 3, 1)
    assert read(["03/01/2020", "04/01/2020"], order="mdy")[0] == at(2020, 3, 1)
    assert read(["20/01/03", "20/01/04"], order="ymd")[0] == at(2020, 1, 3)
    assert read(["31/12/99", "01/01/00"]) == [at(1999, 12, 31), at(2000, 1, 1)]


def test_day_or_month_is_refused_only_where_it_matters():
    first, second = read(["03/01/2020 10:00"], ["03/01/2020 11:00"])
    assert second - first == 3600
    for tables in (
        (["01/01/2020"], ["03/01/2020"]),
        (["2020-01-01"], ["03/01/2020"]),
        (["03012020", "04012020"],),
    ):
        detail = refusal(*tables).detail
        assert "--date-order dmy or mdy" in detail
        assert "'03" in detail
    assert "dmy or ymd" in refusal(["20/01/13", "20/01/14"]).detail


def test_two_orders_in_one_column_are_refused():
    problem = refusal(["13/01/2020"], ["14/01/2020", "01/15/2020"])
    assert problem.row == 1
    assert all(word in problem.detail for word in ("13/01/2020", "01/15/2020", "--date-order"))
    assert "--date-order mdy" in refusal(["13/01/2020"], order="mdy").detail


@pytest.mark.parametrize(
    "bad",
    [
        *("", "NA", "2020-02-30", "2020-13-01", "2020-01-03 25:00", "2020-01-03 12:61", "43831"),
        *("Jan 3 12:00:00", "Jan-20", "12:00", "2020-01-03 12:00 XYZ", "2020-01-03 13:00 AM"),
    ],
)
def test_a_bad_cell_is_refused_by_row(bad):
    problem = refusal(["2020-01-03", bad])
    assert problem.row == 1
    assert bad in problem.detail


def test_the_survey_passes_over_cells_that_may_be_skipped():
    clock = Clock(None)
    clock.survey(column(["NA", "", "20200103"]))
    assert clock.read(column(["20200103"])).tolist() == [at(2020, 1, 3)]


@pytest.mark.parametrize(
    ("cells", "topic"),
    [
        (["23:59", "00:01"], "midnight"),
        (["12:30", "45:10"], "minutes"),
        (["2020-12-01", "13/01/2020"], "swapped"),
    ],
)
def test_doubtful_times(cells, topic):
    clock = Clock(None)
    read(cells, clock=clock)
    assert list(clock.doubts) == [topic]


@pytest.mark.parametrize(
    "cells",
    [
        ["09.2023", "10.2023", "01.2024"],
        ["2023.9", "2023.10", "2024.1"],
        ["Sep-23", "Oct-23", "Jan-24"],
    ],
)
def test_months(cells):
    clock = Clock(None)
    assert read(cells[:1], cells[1:], clock=clock) == [
        at(2023, 9, 1),
        at(2023, 10, 1),
        at(2024, 1, 1),
    ]
    assert clock.dated
    assert not clock.doubts


@pytest.mark.parametrize("cells", [["2023.5", "2024.1"], ["2023.10", "2023.25"], ["1.2000"]])
def test_decimals_that_are_no_months(cells):
    assert read(cells[:1], cells[1:]) == list(map(float, cells))


@pytest.mark.parametrize(
    ("cells", "topics"),
    [
        ([12.2023, 1.2024], ["months"]),
        (["Nov-23", "Nov-24", "Nov-25"], ["short"]),
        (["Nov-30", "Dec-01"], ["short"]),
        (["1700000000000000002", "1700000000000000001"], ["ties"]),
        (pa.array([1700000000000000002, 1700000000000000001]), ["ties"]),
        (pa.array([1700000000000000002, 1700000000000000001], pa.timestamp("ns")), ["ties"]),
        (["2024-01-01T00:00:00.000000002", "2024-01-01T00:00:00.000000001"], ["ties"]),
        (["1700000000.000000002", "1700000000.000000001"], ["ties"]),
        (["1700000000000000001", "1700000000000000001", "1700000000000009001"], []),
        (["2024-01-01T00:00:00.5", "2024-01-01T00:00:00.500000000"], []),
    ],
)
def test_times_that_may_be_misordered(cells, topics):
    read(cells, clock=(clock := Clock(None)))
    assert list(clock.doubts) == topics
