"""Files as people save them give the right series, or a message that names the cause and the flag."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from torch_esn.cli.reading import Hints, files, read_series


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        path = tmp_path / "series.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, Hints(**hints)).table

    return read


def spelled(table):
    """The rows as text, such as "a 2024-01-31 1.5"."""
    return [
        " ".join(str(cell).removesuffix(" 00:00:00") for cell in row) for row in table.astype(object).values
    ]


# Decimal and thousands marks.
MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " "), (",", "\u202f")]
MINUSES = ["-{}", "−{}", "({})", "{}-"]
DATES = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%a %d %b %Y",
    "%Y%m%d",
]
CLOCKS = [" %H:%M", " %I:%M:%S %p", " %H:%M:%S.000"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
ABOVE = [[], [["Sales report"], []], [["Exported", "2025-01-31"], ["Rows", "90"], []], [["# by hand"]]]
BELOW = [[], [[], []], [[], ["Source: the shop's till"]], [["Total", "", "1234"]]]


@pytest.mark.parametrize("seed", range(100))
def test_any_way_of_saving_a_table_gives_the_same_series(seed, read):
    random = np.random.default_rng(seed)

    def pick(options):
        return options[random.integers(len(options))]

    hourly, ids = pick([False, True]), pick([[None], ["007", "Köln, Süd", "x;y"]])
    start = pd.Timestamp("2001-01-01") + pd.Timedelta(days=int(random.integers(8000)))
    times = pd.date_range(start, periods=45, freq="9h" if hourly else pick(["D", "B", "W", "ME"]))
    truth = pd.DataFrame([(name, time) for name in ids for time in times], columns=["unique_id", "ds"])
    truth["y"] = (random.normal(size=len(truth)) * 10.0 ** random.integers(6)).round(2) + 0.0
    truth.loc[random.random(len(truth)) < 0.05, "y"] = np.nan

    (decimal, thousands), minus, unit = pick(MARKS), pick(MINUSES), pick(["{}", "{} €", "${}"])
    missing, encoding = pick(["", "n/a", "NA", "#N/A", "-"]), pick(ENCODINGS)
    date = pick(DATES[:-1]) + pick(CLOCKS) if hourly else pick(DATES)

    def number(value):
        digits = unit.format(f"{abs(value):,.2f}".translate({ord("."): decimal, ord(","): thousands}))
        return missing if np.isnan(value) else minus.format(digits) if value < 0 else digits

    columns = {"Date": truth["ds"].dt.strftime(date), "Umsätze": truth["y"].map(number)}
    columns["Remark"] = random.choice(["", "très bon", 'said "no"', "rain, wind"], len(truth))
    columns |= {"Branch": truth["unique_id"]} if len(ids) > 1 else {}
    table = pd.DataFrame(columns)[list(random.permutation(list(columns)))]
    table = pick([table, table[::-1], table.sample(frac=1, random_state=seed)])
    rows = [
        *pick(ABOVE),
        list(table),
        *table.values[:9].tolist(),
        [],
        *table.values[9:].tolist(),
        *pick(BELOW),
    ]
    text = io.StringIO()
    style = {
        "delimiter": pick(",;\t|"),
        "lineterminator": pick(["\n", "\r\n", "\r"]),
        "quoting": pick([0, 1]),
    }
    csv.writer(text, **style).writerows(rows)
    content = text.getvalue()
    content = content.replace("−", "-").replace("\u202f", "\xa0") if encoding == "cp1252" else content

    expected = truth if len(ids) > 1 else truth[["ds", "y"]]
    assert spelled(read(content.encode(encoding))) == spelled(expected)


@pytest.mark.parametrize("seed", range(40))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(seed, read):
    random = np.random.default_rng(seed)
    rows = "".join(f'{name},{day}/01/2024 10:00,"1,2{day}.5"\n' for name in "ab" for day in range(11, 19))
    content = bytearray(f"id,date,y\n{rows}".encode())
    for _ in range(5):
        place = random.integers(len(content))
        content[place : place + random.integers(30)] = random.choice(list(b',;"\n 09.-/:a\xff\0'), 2).tolist()
        try:
            assert len(read(bytes(content))) <= 17
        except ValueError as error:
            assert any(word in str(error) for word in ("row", "column", "file")), error


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        (b"1.5\n-2\n30\n", {}),
        (b",0\n0,1.5\n1,-2\n2,30\n", {}),
        (b",y,year\n0,30,2003\n1,-2,2002\n2,1.5,2001\n", {}),
        (b"Lake level\n2024-01-01,1.5\n2024-01-02,-2\n2024-01-03,30\n", {}),
        (b"date,y,\n2024-01-01,1.5,\n2024-01-02,-2,check this\n2024-01-03,30,\n", {}),
        (b"a,b\n7,1.5\n3,-2\n9,30\n", {"last_column": True}),
        (b"date,y\n2024-01-01,1.5\ndate,y\n2024-01-02,-2\n2024-01-03,30\n", {}),
        (b"date,day,y\n2024-01-01,1,1.5\n2024-01-02,2,-2\n2024-01-03,3,30\n", {}),
        (b"monthly sales\n1.5\n-2\n30\n", {}),
        (b"1.5,-2,30", {"across": True}),
        (b"level\n1,5\n-2\n30,0\n", {"separator": ";"}),
        (b"day,level\r\nMon,1.5\r\n\r\nTue,-2\r\nWed,3e1\r\n", {}),
        (b"day,level\nMon,1.5\nTue,-2\nWed,30\nTotal,29.5\n", {}),
        (b"year,level\n2023,30\n2022,-2\n2021,1.5\nSum,29.5\n", {}),
        (b"a,b\n2021,1.5\n2022,-2\n2023,30\n", {}),
        (b"when,level\n3,30\n1,1.5\n2,-2\n", {"time": ["when"]}),
        (b"unique_id,ds,y,price\na,1,1.5,3\na,2,-2,4\na,3,30,5\n", {}),
        (b"| t | level |\n|---|---|\n| 1 | 1.5% |\n| 2 | -2% |\n| 3 | 30% |\n", {}),
        (b"date,level\n2024-01-01,1\n2024-01-02,-2\n2024-01-03,30\n2024-01-01,0.5\n", {"duplicates": "sum"}),
        (
            "Lake\n\nday;Level;wind\n;m;kn\nMon;1,5;3\nTue;−2;4\nWed;30;5\n".encode("utf-16"),
            {"column": ["level"]},
        ),
        ("# gauge 7\nlevel\tnote\n1.5\tdry\n-2\t\n30\tgelé\n".encode("utf-8-sig"), {"column": ["1"]}),
        (
            "Дата;Продажи;Цена\n1.1.2024;1,5;1\n2.1.2024;-2;1\n3.1.2024;30;1\n".encode("cp1251"),
            {"column": ["Продажи"]},
        ),
        (
            "日付,売上,価格\n2024年1月1日,1.5,1\n2024年1月2日,-2,1\n2024年1月3日,30,1\n".encode("cp932"),
            {"column": ["売上"]},
        ),
        (b"1749  1.5  7\n1750   -2  8\n1751   30  9\n", {"column": ["2"]}),
    ],
)
def test_values(content, hints, read):
    assert read(content, **hints)["y"].tolist() == [1.5, -2, 30]


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        ("n/a\n1\n2\n3\n", {}),
        ('y\n""\n1\n2\n3\n', {}),
        ("#N/A\n1\n2\n3\n", {}),
        ("day,level\nMon,-\nTue,1\nWed,2\nThu,3\n", {}),
        ("2024-01-01,n/a\n2024-01-02,1\n2024-01-03,2\n2024-01-04,3\n", {}),
        ("y\n-999.0\n1\n2\n3\n", {"missing": ["-999"]}),
    ],
)
def test_a_missing_first_value_is_no_header(content, hints, read):
    np.testing.assert_array_equal(read(content, **hints)["y"], [np.nan, 1, 2, 3])


@pytest.mark.parametrize(
    ("cells", "hints", "expected"),
    [
        ("1,234|12", {"decimal": "."}, [1234, 12]),
        ("1,234|12", {"decimal": ","}, [1.234, 12]),
        ("1,234|0,125", {}, [1.234, 0.125]),
        ("1.234|1.234.567", {}, [1234, 1234567]),
        ("1.234|1.050|987|2.001|3.456|1.111", {}, [1234, 1050, 987, 2001, 3456, 1111]),
        ("12,34,567.5|1e3", {}, [1234567.5, 1000]),
        ("-$1.5|($2.5)|$-3", {}, [-1.5, -2.5, -3]),
    ],
)
def test_marks(cells, hints, expected, read):
    content = "t;y\n" + "".join(f"{step};{cell}\n" for step, cell in enumerate(cells.split("|")))
    assert read(content, **hints)["y"].tolist() == expected


@pytest.mark.parametrize(
    ("header", "cells", "first", "hints"),
    [
        ("month", "2023-11|2023-12|2024-01", "2023-11-01", {}),
        ("month", "11/2023|12/2023|1/2024", "2023-11-01", {}),
        ("month", "Nov-49|Dec-49|Jan-50", "1949-11-01", {}),
        ("Monat", "März 2024|April 2024|Mai 2024", "2024-03-01", {}),
        ("mois", "janv. 2024|févr. 2024|mars 2024", "2024-01-01", {}),
        ("period", "2023M11|2023M12|2024M01", "2023-11-01", {}),
        ("period", "202311|202312|202401", "2023-11-01", {}),
        ("period", "2023Q3|2023Q4|2024Q1", "2023-07-01", {}),
        ("period", "Q3 2023|Q4 2023|Q1 2024", "2023-07-01", {}),
        ("week", "2020-W52|2020-W53|2021-W01", "2020-12-21", {}),
        ("date", "March 1st, 2024|March 2nd, 2024|March 3rd, 2024", "2024-03-01", {}),
        ("date", "30/01/24|31/01/24|01/02/24", "2024-01-30", {}),
        ("date", "24/01/30|24/01/31|24/02/01", "2024-01-30", {"date_format": "%y/%m/%d"}),
        ("date", "01.02.2024|01.03.2024|01.04.2024", "2024-02-01", {}),
        ("date", "01/02/2024|01/03/2024|01/04/2024", "2024-02-01", {"date_order": "day"}),
        ("date", "01/02/2024|01/03/2024|01/04/2024", "2024-01-02", {"date_order": "month"}),
        ("date", "45322|45323|45324", "2024-01-31", {}),
        ("date", "2024.031|2024.032|2024.033", "2024-01-31", {"date_format": "%Y.%j"}),
        ("ts", "1706659200|1706662800|1706666400", "2024-01-31 00:00:00+00:00", {}),
        ("time", "2024-01-31T23:00Z|2024-01-31T24:00Z|2024-02-01T01:00Z", "2024-01-31 23:00:00+00:00", {}),
        (
            "time",
            "2024-10-27T02:00+02:00|2024-10-27T02:00+01:00|2024-10-27T03:00+01:00",
            "2024-10-27 01:00:00+01:00",
            {},
        ),
        ("date", "2024-03-08 00:00-05:00|2024-03-11 00:00-04:00|2024-03-12 00:00-04:00", "2024-03-08", {}),
        (
            "Date;Time",
            "31/01/2024;11:00 PM|01/02/2024;12:00 AM|01/02/2024;1:00 AM",
            "2024-01-31 23:00:00",
            {},
        ),
        ("date;hour", "2024-01-31;23|2024-02-01;0|2024-02-01;1", "2024-01-31 23:00:00", {}),
        ("Month;Year", "Nov;2023|Dec;2023|Jan;2024", "2023-11-01", {}),
        ("year;quarter", "2023;Q3|2023;Q4|2024;Q1", "2023-07-01", {}),
        ("Year;Period", "2023;M11|2023;M12|2024;M01", "2023-11-01", {}),
        ("Year;Part", "2023;Q3|2023;Q4|2024;Q1", "2023-07-01", {}),
        ("OrderDate", "20240130|20240131|20240201", "2024-01-30", {"time": ["orderdate"]}),
        ("year", "2008-09|2009-10|2010-11", "2008", {}),
        ("half", "2023H1|2023H2|2024H1", "2023-01-01", {}),
        ("time", "20240131T230000|20240201T000000|20240201T010000", "2024-01-31 23:00:00", {}),
        ("Monat", "11.2023|12.2023|01.2024", "2023-11-01", {}),
        ("month", "2023.11|2023.12|2024.01", "2023-11-01", {}),
        ("period", "202351|202352|202401", "2023-12-18", {}),
        ("year;week", "2020;52|2020;53|2021;1", "2020-12-21", {}),
        ("year;month;day", "2024;1;30|2024;1;31|2024;2;1", "2024-01-30", {}),
        (None, "2023;11|2023;12|2024;01", "2023-11-01", {}),
        ("year", "1998|1999|2000", "1998", {}),
    ],
)
def test_times(header, cells, first, hints, read):
    rows = [f"{cell};{value}" for cell, value in zip(cells.split("|"), (7, 5, 6), strict=True)]
    table = read("\n".join([f"{header};y"] * bool(header) + rows[::-1]), **hints)
    assert spelled(table)[0] == f"{first} 7.0"
    assert table["y"].tolist() == [7, 5, 6]


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        ("k,year,n\na,2001,1\na,2002,2\na,2003,3\nb,2001,4\nb,2002,5\nb,2003,6\n", {}),
        ("year,k,name,n\n2001,a,A,1\n2001,b,B,4\n2002,a,A,2\n2002,b,B,5\n2003,a,A,3\n2003,b,B,6\n", {}),
        ("year,a,b\n2001,1,4\n2002,2,5\n2003,3,6\n", {"all_columns": True}),
        ("year,a,c,b\n2001,1,0,4\n2002,2,0,5\n2003,3,0,6\n", {"column": ["a", "b"]}),
        ("name,unit,2001,2002,2003\na,kg,1,2,3\nb,kg,4,5,6\nc,kg,,,\n", {}),
        ("Exports\n\nname,2003,2002,2001\na,3,2,1\nb,6,5,4\n", {}),
    ],
)
def test_collections(content, hints, read):
    expected = [f"{'ab'[n // 3]} {2001 + n % 3} {n + 1.0}" for n in range(6)]
    assert spelled(read(content, **hints)) == expected


def test_ids_that_are_numbers_or_span_columns(read):
    days = [f"2024-01-{day:02}" for day in range(1, 6)]
    rows = [(shop, kind, day) for shop in ("01", "02") for kind in "xy" for day in days]
    table = read("shop,kind,date,n\n" + "".join(f"{','.join(row)},{n}\n" for n, row in enumerate(rows)))
    assert list(table["unique_id"].unique()) == ["01/x", "01/y", "02/x", "02/y"]
    table = read("plant,date,n\n" + "".join(f"{row[0]},{row[2]},{n}\n" for n, row in enumerate(rows[5:15])))
    assert table.groupby("unique_id")["y"].sum().to_dict() == {"01": 10, "02": 35}


@pytest.mark.parametrize("ids", [["x", "1", "2", "3"], ["1", "2", "3", "x"], ["NA", "# c", "Total", "=1+1"]])
def test_no_id_is_taken_for_a_title_a_comment_or_a_total(ids, read):
    table = read("k,t,v\n" + "".join(f"{name},{step},1.5\n" for name in ids for step in range(9)))
    assert table["unique_id"].value_counts().to_dict() == dict.fromkeys(ids, 9)


def test_quarters_as_digits(read):
    table = read("period,y\n20231,1\n20232,2\n20233,3\n20234,4\n20241,5\n")
    assert spelled(table)[3:] == ["2023-10-01 4.0", "2024-01-01 5.0"]


def test_times_across(read):
    months = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
    table = read(f"Year,{months},Annual\n2023,{','.join(map(str, range(12)))},66\n2024,12,13{',' * 11}\n")
    assert table["y"].tolist() == list(range(14)) and spelled(table)[-1] == "2024-02-01 13.0"
    table = read("sku,Nov 2023,Dec 2023,Jan 2024\n7,1,2,3\n8,4,,6\n")
    assert spelled(table)[3:] == ["8 2023-11-01 4.0", "8 2023-12-01 nan", "8 2024-01-01 6.0"]


def test_parquet(read):
    index = pd.date_range("2024-01-01", periods=3, name="day")
    frame = pd.DataFrame(
        {"shop": ["007"] * 3 + ["8"] * 3, "y": [1.234, None, 3, 4, 5, 6]}, index.append(index)
    )
    assert spelled(read(frame.to_parquet()))[:3] == [
        "007 2024-01-01 1.234",
        "007 2024-01-02 nan",
        "007 2024-01-03 3.0",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("day,level\n", "no numbers"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (bytes(range(256)) * 9, "binary"),
        ('t,y\n1,"2\n2,3\n', "quote left open"),
        ('day,level\nMon,"1,234"\nTue,12\n', "'1,234' in row 2 may mark decimals or thousands.*--decimal"),
        ("t;y\n1;1.234\n2;5.678\n", "--decimal"),
        ("t;y\n1;1.5\n2;2,5\n", "decimal mark '.', got '2,5' in row 3"),
        ("t;y\n1;$1\n2;€2\n", "one unit"),
        ("level\n1,5\n2,5\n3,5\n", "row 2 must have 1 fields"),
        ("date,y\n2024-01-01,987\n2024-01-02,1,234\n2024-01-03,999\n", "row 3 must have 2 fields"),
        ("date,y,note\n2024-01-01,987,ok\n2024-01-02,1,234,ok\n", "row 3 must have 3 fields"),
        ("y\n1\nabout 2\n3\n4\n", "'about 2' in row 3.*--missing"),
        ("y\n1\n1e999\n3\n", "finite"),
        (
            "date,y\n01/02/2024,1\n01/03/2024,2\n",
            "ambiguous.*01 February 2024 or 02 January 2024.*--day-first",
        ),
        ("date,y\n13/01/2024,1\n14/01/2024,1\n01/15/2024,2\n", "one spelling, got '01/15/2024' in row 4"),
        ("date,y\n2023-02-28,1\n2023-02-29,2\n", "'2023-02-29' in row 3"),
        ("date,y\n2024-01-01,1\n,2\n2024-01-03,3\n", "got '' in row 3"),
        ("date,y\n2024-01-01,1\n2024-01-02,2\n2024-01-03,2\n2024-0104,3\n", "'2024-0104' in row 5"),
        ("term,y\nAutumn 2024,1\nSpring 2024,2\nAutumn 2023,3\n", "--date-format"),
        ("date,y\nJan-13,1\nJan-14,2\nJan-15,3\n", "no year"),
        ("month,y\n1-01,1\n1-02,2\n1-03,3\n", "--date-format.*--time none"),
        ("date,y\n2024-01-01,1\n2024-01-02,2\n2024-01-01,3\n", "rows 2 and 4 have a duplicate.*--duplicates"),
        ("date,a,b\n2024-01-01,1,2\n2024-01-02,3,4\n", "'a', 'b' all hold values.*--column.*--all-columns"),
        (
            "sold,paid,y\n2024-01-01,2024-02-01,1\n2024-01-02,2024-02-01,2\n2024-01-03,2024-02-02,2\n",
            "--time",
        ),
        ("k,y\na,1\na,2\nb,3\nb,4\n", "--id 'k', or --id none"),
    ],
)
def test_doubtful_files_are_refused(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(("limit", "unit"), [("MOST_BYTES", "MB"), ("MOST_CELLS", "cells")])
def test_limits(limit, unit, read, monkeypatch):
    monkeypatch.setattr(files, limit, 10)
    with pytest.raises(ValueError, match=f"at most .* {unit}"):
        read("1\n" * 20)


def test_raw_public_files(data_dir):
    sunspots = read_series(data_dir / "SN_m_tot_V2.0.csv", Hints(column=["4"])).table
    assert spelled(sunspots.iloc[[0, -1]]) == ["1749-01-01 96.7", "2022-09-01 96.3"]
    hourly = read_series(data_dir / "M4-Hourly-test.csv", Hints()).table
    truth = pd.read_csv(data_dir / "M4-Hourly-test.csv", index_col=0).sort_index()
    np.testing.assert_array_equal(hourly["y"], truth.values.ravel())
