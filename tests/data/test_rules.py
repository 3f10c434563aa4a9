"""The reader's three rules, its formats and its limits, each on several kinds of file."""

import datetime as dt
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.data.reading import limits, text
from hiddendiff.model.loading import parse_model

VALUES = 50.5 + np.arange(24)
DAYS, MONTHS, QUARTERS, YEARS = (
    pd.date_range("2001", periods=24, freq=f) for f in ("B", "MS", "QS", "YS")
)
HOURS = pd.date_range("2021-03-01 09:00", periods=24, freq="h")


def read(lines, **options):
    return hd.read_series(io.StringIO("\n".join(lines)), **options)


def table(heading, times):
    return [heading, *(f"{time},{value}" for time, value in zip(times, VALUES, strict=True))]


def changed(lines, number, line):
    return [*lines[:number], line, *lines[number + 1 :]]


def assert_is(y, dates):
    assert (list(y.index), y.tolist()) == (list(dates), VALUES.tolist())


PLAIN = table("Date,Close", DAYS.strftime("%F"))


@pytest.mark.parametrize(
    ("heading", "times", "dates"),
    [
        ("Year,Quarter,GDP", [f"{d.year},{d.quarter}" for d in QUARTERS], QUARTERS),
        ("a,b,GDP", [f"{d.year},Q{d.quarter}" for d in QUARTERS], QUARTERS),
        ("Month,Year,CPI", MONTHS.strftime("%B,%Y"), MONTHS),
        ("Year,Period,Value", MONTHS.strftime("%Y,M%m"), MONTHS),
        ("obs,GDP", [f"{d.year}.{d.quarter}" for d in QUARTERS], QUARTERS),
        ("time,GDP", [d.year + (d.month - 1) / 12 for d in MONTHS], MONTHS),
        ("Year,10 year yield", YEARS.year, YEARS),
        (",rainfall", YEARS.year, YEARS),
        ("Season,goals", [f"{year}/{year + 1}" for year in YEARS.year], YEARS),
        ("t,price", HOURS.as_unit("ns").astype(int), HOURS),
        ("Date,price", (DAYS - pd.Timestamp("1899-12-30")).days, DAYS),
        ("Time,Date,price", HOURS.strftime("%H:%M,%Y-%m-%d"), HOURS),
        ("date,hour,load", HOURS.strftime("%Y-%m-%d,%H"), HOURS),
        ("DATE,TIME,CLOSE", HOURS.strftime("%Y%m%d,%H%M"), HOURS),
        ("year,month,day,hour,load", HOURS.strftime("%Y,%m,%d,%H"), HOURS),
        ("Date,Close", MONTHS.strftime("%d/%m/%Y"), MONTHS),
    ],
)
def test_time_is_understood_in_either_order(heading, times, dates):
    lines = table(heading, times)
    assert_is(read(lines), dates)
    assert_is(read([heading, *lines[:0:-1]]), dates)


def test_a_count_of_time_orders_the_rows():
    assert_is(
        read([*table("month,count", range(1, 25))[:1], *table("", range(1, 25))[:0:-1]]), range(24)
    )
    assert_is(read(table("year,level", range(622, 646))), range(622, 646))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (table("Month,sales", MONTHS.strftime("%b")), "--date-column none"),
        (table("hour,load", np.arange(24) % 12), "--date-column none"),
        (table("when,price", DAYS.strftime("%d/%m")), "--date-column none"),
        (table("Date,price", DAYS.strftime("%b %d")), "no year"),
        (table("Date,price", DAYS.strftime("%Y ÄÊ %m ÔÂ %d")), "--encoding"),
        (changed(PLAIN, 9, "2010-01-11,58.5"), "Line 11.*out of order"),
        (changed(PLAIN, 24, "2010-02-01,73.5"), "Line 25.*far from"),
        (changed(PLAIN, 1, ",50.5"), "Line 2"),
        (changed(PLAIN, 1, "2001-01-0l,"), "Line 2"),
        (changed(PLAIN, 1, "today,50.5"), "Line 2"),
        (changed(PLAIN[1:], 0, "20O1-01-01,50.5"), "Line 1"),
        (changed(PLAIN, 24, "latest,73.5"), "Line 25"),
        (["v", "5O.5", *map(str, VALUES[1:])], "Line 2"),
        (["a,b", *(f"{v},{v}" for v in VALUES), "74.5"], "Line 26"),
        (
            ["Date Open Close", *(f"{d:%F} {'1.5 ' * (d.day != 9)}2.5" for d in DAYS)],
            "Line 8.*shifted",
        ),
        (changed(PLAIN, 5, "2001-01-05,-9999"), "--missing"),
        (changed(changed(PLAIN, 5, "2001-01-05,-32768"), 6, "2001-01-08,-32768"), "--missing"),
        (changed(PLAIN, 5, "2001-01-05,#REF!"), "Line 6.*#REF!"),
    ],
)
def test_doubt_is_a_refusal_with_the_way_out(lines, message):
    with pytest.raises(hd.DataError, match=message):
        read(lines)


def test_each_way_out_works():
    assert read(changed(PLAIN, 5, "2001-01-05,-9999"), missing="-9999.0").isna().sum() == 1
    assert read(changed(PLAIN, 5, "2001-01-05,-9999"), missing=[]).min() == -9999
    assert (
        read(["v", "M", *map(str, VALUES)], missing=["M"]).isna().tolist() == [True] + [False] * 24
    )
    assert read(changed(PLAIN, 9, "2010-01-11,58.5"), date_format="%Y-%m-%d").iloc[-1] == 58.5
    assert_is(read(table("Date,x", DAYS.strftime("%j of %Y")), date_format="%j of %Y"), DAYS)
    assert read(table("Month,sales", MONTHS.strftime("%b")), date_column="none").tolist() == list(
        VALUES
    )


def test_labels_that_begin_like_a_total_are_data_and_a_total_is_not():
    names = ["Summit", "Avon", "Meanwood", "Totalizer"] * 6
    assert read([*table("site,count", names), "Grand total,1488"]).tolist() == list(VALUES)


def test_series_side_by_side_may_differ_in_length():
    lines = ["Date,A,,Date,B"] + [
        (f"{a:%F},1.5" if i < 9 else ",") + f",,{b:%F},{v}"
        for i, (a, b, v) in enumerate(zip(DAYS, MONTHS, VALUES, strict=True))
    ]
    assert_is(read(lines, column="B"), MONTHS)
    assert list(read(lines, column="A").index) == list(DAYS[:9])


@pytest.mark.parametrize(
    "dates", [YEARS.strftime("%Y [YR%Y]"), YEARS.strftime("%F"), YEARS.strftime("%Y")]
)
def test_dates_across_the_top(dates):
    lines = [
        "Country," + ",".join(dates),
        "Peru," + ",".join(map(str, VALUES)),
        "Chad," + "1," * 23 + "x",
    ]
    assert_is(read(lines, column="Peru"), YEARS)
    with pytest.raises(hd.DataError, match="Line 3"):
        read(lines, column="Chad")


@pytest.mark.parametrize(
    ("index", "dates"),
    [
        (pd.RangeIndex(2001, 2025, name="Year"), YEARS),
        (MONTHS.to_period(), MONTHS),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS),
    ],
)
def test_parquet_keeps_its_index(index, dates, tmp_path):
    pd.DataFrame({"v": VALUES}, index)[::-1].to_parquet(tmp_path / "a.parquet")
    assert_is(hd.read_series(tmp_path / "a.parquet"), dates)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_s_months(version, tmp_path):
    frame = pd.DataFrame({"ym": MONTHS, "v": VALUES.astype("float32")})
    frame.to_stata(tmp_path / "a.dta", convert_dates={"ym": "tm"}, version=version)
    assert_is(hd.read_series(tmp_path / "a.dta"), MONTHS)


def workbook(**cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [("Version", 2), ("Made in", 2021)]:
        book.active.append(row)
    sheet = book.create_sheet("Data")
    for row in [("Date", "Time", "Close"), *zip(HOURS.date, HOURS.time, VALUES, strict=True)]:
        sheet.append(row)
    for place, value in cells.items():
        sheet[place] = value
    book.save(file)
    return io.BytesIO(file.getvalue())


def test_a_workbook_s_date_and_time_its_errors_and_its_stray_cells():
    assert_is(hd.read_series(workbook()), HOURS)
    assert_is(hd.read_series(workbook(A2=dt.datetime(2021, 3, 1))), HOURS)
    assert hd.read_series(workbook(C5="#N/A")).isna().sum() == 1
    for place in ("C2", "C5", "C25"):
        with pytest.raises(hd.DataError, match=f"Line {place[1:]}.*#DIV/0!"):
            hd.read_series(workbook(**{place: "#DIV/0!"}))
    for place in ("Z1048576", "XFD1048576"):
        with pytest.raises(hd.DataError, match=r"row 1,048,576.*stray"):
            hd.read_series(workbook(**{place: 1}))


def test_an_open_document_s_repeated_rows_are_counted_before_they_are_made():
    names = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table")
    )
    cell = '<table:table-cell office:value-type="float" table:number-columns-repeated="1000"/>'
    rows = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>'
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            f'<office:body {names}><table:table table:name="A">{rows}</table:table></office:body>',
        )
    with pytest.raises(hd.DataError, match="row 1,000,000"):
        hd.read_series(io.BytesIO(file.getvalue()))


def test_too_many_rows_are_refused(tmp_path):
    pd.DataFrame({"v": np.zeros(limits.MOST_ROWS + 1, "int8")}).to_parquet(tmp_path / "a.parquet")
    for source in (tmp_path / "a.parquet", io.BytesIO(b"1\n" * (limits.MOST_ROWS + 1))):
        with pytest.raises(hd.DataError, match="5,000,001 rows"):
            hd.read_series(source)


@pytest.mark.parametrize(
    "middle",
    [
        None,
        "",
        "# a comment;",
        "Date;Close",
        "{date};",
        "{date};1,5;2",
        "{date};oops",
        "31.02.2001 10:00;1",
    ],
)
def test_the_quick_path_reads_what_the_careful_one_does(middle, monkeypatch):
    dates = pd.date_range("2001", periods=4000, freq="h").strftime("%d.%m.%Y %H:%M")
    lines = ["Title", "", "Date;Close", *(f"{d};{i},5" for i, d in enumerate(dates)), "", "The end"]
    lines = lines if middle is None else changed(lines, 2003, middle.format(date=dates[2000]))

    def outcome():
        try:
            y = read(lines)
        except hd.DataError as error:
            return str(error)
        return y.to_csv(), y.attrs

    split, sizes = text._split, []
    monkeypatch.setattr(
        text, "_split", lambda lines, mark: sizes.append(len(lines)) or split(lines, mark)
    )
    quick = outcome()
    assert middle is not None or max(sizes) == 2000
    monkeypatch.setattr(text, "_ENDS", 10**6)
    assert quick == outcome()


def test_advice_fits_the_fault():
    with pytest.raises(hd.DataError, match="real counts"):
        read(["n", "3", "0", "4"], log=True)
    with pytest.raises(hd.ModelError, match="without quotes"):
        parse_model(hd.load_model("sv").to_toml().replace("format = 1", 'format = "1"'))


def test_the_command_line_takes_marks(cli, tmp_path):
    (tmp_path / "a.csv").write_text(
        "\n".join(changed(changed(PLAIN, 5, "2001-01-05,-99.99"), 6, "2001-01-08,M"))
    )
    words = ["-m", "vasicek", "--method", "qml", "--missing", "-99.99", "--missing", "M"]
    status, _, err = cli("fit", tmp_path / "a.csv", *words)
    assert (status, "22 values, 2 missing" in err) == (0, True)
