"""Logs as people save them give the clean result, or an error that names the line and the cure."""

import datetime
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jdkf

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
WIDE = "time,north,Süd\n0.5,20.25,-1\n1.5,,1200.5\n4,21.125,3\n"
LONG = "t,who,value\n0.5,north,20.25\n0.5,Süd,-1\n1.5,Süd,1200.5\n4,Süd,3\n4,north,21.125\n"
TIMES, YS = [0.5, 1.5, 4], [[20.25, -1], [NAN, 1200.5], [21.125, 3]]
AS_LONG = {"time": "t", "sensor": "who", "values": ["value"]}
MARCH_FIRST = datetime.datetime(2024, 3, 1, tzinfo=datetime.UTC).timestamp()


def scenario(names=("north", "Süd"), sizes=(1, 1), **options):
    C, R = [np.ones((size, 1)) for size in sizes], [np.ones(size) for size in sizes]
    model = jdkf.Model(A=1, Q=1, C=C, R=R, x0=0, P0=1)
    return jdkf.Scenario(model, jdkf.Network.path(len(sizes)), names, **options)


@pytest.fixture
def read(tmp_path):
    def read(content, nodes=None, **options):
        (tmp_path / "log.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return jdkf.read_log(tmp_path / "log.csv", nodes or scenario(), **options)

    return read


def assert_clean(log):
    np.testing.assert_array_equal(log.times, TIMES, strict=True)
    np.testing.assert_array_equal(log.ys, YS)


def workbook(*sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"run {number}")
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def as_workbook(text):
    rows = [line.split(",") for line in text.splitlines()]
    cells = [[float(c) if c[-1:].isdigit() else c or None for c in row] for row in rows]
    return workbook([["Readings"], [], *cells])


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


FORMS = {
    "plain": lambda text: text,
    **{
        code: lambda text, code=code: text.encode(code)
        for code in ("utf-8-sig", "utf-16", "cp1252")
    },
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "no last line end": str.rstrip,
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "thousands": lambda text: text.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "quotes": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "title": lambda text: "Hall 3, March\nExported:,2024-03-01\nSensor,north\n\n" + text,
    "comments": lambda text: "# " + text.replace("\n1.5", "\n# the door opens\n1.5"),
    "units": lambda text: text.replace("\n", "\ns,°C,m/s^2\n", 1),
    "blank rows": lambda text: text.replace("\n", "\n\n  \n,,\n"),
    "NA": lambda text: text.replace(",,", ",NA,"),
    "case": str.upper,
    "stray spaces": lambda text: text.replace(",", " , "),
    "a last separator": each_line(lambda line: line + ","),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "reversed rows": lambda text: "\n".join([text.split()[0], *text.split()[:0:-1]]),
    "joined files": lambda text: text.replace("\n1.5", f"\n{text.split()[0]}\n1.5"),
    "typeset": lambda text: text.replace("-", "\u2212").replace("ü", "u\u0308"),
    "xlsx": as_workbook,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    wide, long = read(FORMS[form](WIDE)), read(FORMS[form](LONG), **AS_LONG)
    assert_clean(wide)
    assert_clean(long)
    assert (wide.used, wide.missing, wide.ignored) == (5, 1, 0)
    assert (long.used, long.missing, long.ignored) == (5, 0, 0)


@pytest.mark.parametrize("title", ["", "Hall 3\n", "Hall,,\n"])
def test_a_log_without_a_header(read, title):
    wide, long = (title + text.split("\n", 1)[1] for text in (WIDE, LONG))
    assert_clean(read(wide, scenario(columns=[1, 2])))
    assert_clean(read(long, sensor=1, values=2))
    for text, options in ((wide, {}), (long, AS_LONG)):
        with pytest.warns(UserWarning, match="It has no header"):
            assert_clean(read(text, **options))
    with pytest.raises(ValueError, match="no header, so there is no column 'north'"):
        read("0,1,2,3\n")


def test_columns_by_position_skip_a_header(read):
    assert_clean(read(WIDE, scenario("ab", columns=[1, 2])))
    assert_clean(read(WIDE.replace("north,Süd", "0,1"), scenario(None)))


@pytest.mark.parametrize(("name", "page"), [("Юг", "cp1251"), ("Łódź", "cp1250"), ("南", "gbk")])
def test_the_nodes_names_tell_the_code_page(read, name, page):
    nodes = scenario(["north", name])
    assert_clean(read(WIDE.replace("Süd", name).encode(page), nodes))
    assert_clean(read(LONG.replace("Süd", name).encode(page), nodes, **AS_LONG))


def test_frames():
    wide, long = (pd.read_csv(io.StringIO(text)) for text in (WIDE, LONG))
    elapsed = wide.set_index(pd.to_timedelta(wide.pop("time"), "s").rename(None))
    for frame in (elapsed, elapsed.reset_index(), elapsed.convert_dtypes(), elapsed.astype(str)):
        assert_clean(jdkf.read_log(frame, scenario()))
    for frame in (long, long.set_index(["t", "who"]), long.astype({"who": "category"})[::-1]):
        assert_clean(jdkf.read_log(frame, scenario(log=AS_LONG)))
    dated = elapsed.set_axis(elapsed.index + pd.Timestamp("2024-03-01 01:00", tz="Europe/Berlin"))
    assert (jdkf.read_log(dated, scenario()).times - MARCH_FIRST).tolist() == TIMES
    with pytest.raises(ValueError, match="cannot hold both times and readings"):
        jdkf.read_log(wide, scenario())


def stamped(*stamps, name="time"):
    return f"{name};north;Süd\n" + "".join(f"{stamp};1;2\n" for stamp in stamps)


@pytest.mark.parametrize(
    ("stamps", "options"),
    [
        (["2024-03-01", "2024-03-13 13:05:00.25"], {}),
        (["2024/3/1 0:00", "2024/3/13 13:05:00,25"], {}),
        (["2024-03-01T00:00Z", "2024-03-13T14:05:00.25+01:00"], {}),
        (["2024-03-01 01:00", "2024-03-13 14:05:00.25"], {"zone": "Europe/Berlin"}),
        (["01/03/2024 00:00", "13/03/2024 13:05:00.25"], {}),
        (["3/1/2024 12:00:00 AM", "3/13/2024 1:05:00.25 PM"], {}),
        (["01.03.24 00:00", "13.03.24 13:05:00.25"], {"day_first": True}),
        (["1 Mar 2024 00:00", "March 13, 2024 13:05:00.25"], {}),
        (["240301 000000.0", "240313 130500.25"], {"time_format": "%y%m%d %H%M%S.%f"}),
        (["1709251200", "1710335100.25"], {}),
        (["1709251200000", "1710335100250"], {"unit": "ms"}),
    ],
)
def test_times_in_every_form(read, stamps, options):
    log = read(stamped(*stamps), **options)
    assert (log.times - MARCH_FIRST).tolist() == [0, 12 * 86400 + 13 * 3600 + 300.25]


def test_other_clocks(read):
    assert read(stamped(500, 1500, name="t [ms]")).times.tolist() == [0.5, 1.5]
    assert read(stamped("9:00:00", "10:00:00.5")).times.tolist() == [32400, 36000.5]
    assert read(stamped("9:00"), time_format="%H:%M").times.tolist() == [32400]
    assert read(stamped("01.03.2024;00:01", name="date;time")).times == MARCH_FIRST + 60
    cells = [datetime.datetime(2024, 3, 1), datetime.time(0, 1), 1, 2]
    assert read(workbook([["date", "time", "north", "Süd"], cells])).times == MARCH_FIRST + 60
    assert read(stamped("01/03/2024"), day_first=True).times == MARCH_FIRST
    assert read(stamped("03/01/2024"), day_first=False).times == MARCH_FIRST


def test_the_hour_that_comes_twice(read):
    text = stamped(*(f"2024-10-27 {t}" for t in ("1:40", "2:10", "2:40", "2:10", "2:40", "3:10")))
    assert np.diff(read(text, zone="Europe/Berlin").times).tolist() == [1800] * 5
    with pytest.warns(UserWarning, match="Line 5.*end of summer time"):
        read(text)


def test_repeated_stamps_lose_no_reading(read):
    wide = read("t,north,Süd\n2,5,6\n1,1,2\n1,3,\n")
    long = read("t,who,value\n1,north,1\n2,Süd,6\n1,north,3\n1,Süd,2\n2,north,5\n", **AS_LONG)
    for log in (wide, long):
        assert log.times.tolist() == [1, 1, 2]
        np.testing.assert_array_equal(log.ys, [[1, 2], [3, NAN], [5, 6]])


def test_nodes_of_unequal_sizes_and_the_counts(read):
    nodes = scenario("abc", (2, 0, 1))
    with pytest.warns(UserWarning, match="Line 4.*'door' is no node's name.*1 in all"):
        log = read(
            "t,id,u,v\n0,a,1,2\n0,c,3,9\n1,door,open,\n2,a,,4\n", nodes, sensor=1, values=[2, 3]
        )
    np.testing.assert_array_equal(log.ys, [[1, 2, 3], [NAN, 4, NAN]])
    assert (log.used, log.missing, log.ignored) == (4, 1, 2)
    nodes = scenario("abc", (2, 0, 1), columns=[["v", 1], None, None])
    log = read("t,u,v,c,note\n0,1,2,-999,x\n1,ERR,4,5,\n", nodes, missing=["err", -999])
    np.testing.assert_array_equal(log.ys, [[2, 1, NAN], [4, NAN, 5]])
    assert str(log) == "2 steps over 1 s: 4 readings used, 2 missing, 1 ignored"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (stamped("01/02/2024", "02/02/2024"), "Line 2.*day or the month first. Set day_first"),
        (stamped("13/02/2024", "02/13/2024"), "Line 3.*does not have the day first"),
        (stamped("24/02/13"), "Line 2.*short year"),
        (stamped("2024-02-01", "01/02/2024"), "Line 3.*is not a time"),
        (stamped("2024-02-01", "2024-02-30"), "Line 3.*is not a time"),
        (stamped("2024-02-01", "now"), "Line 3.*is not a time"),
        (stamped("2024-02-01 10:00Z", "2024-02-01 11:00"), "Line 3.*has no zone"),
        (stamped(1709251200000), "Line 2.*too large for seconds. Set unit"),
        (stamped(45352.5), "Line 2.*count of days. Set unit"),
        (stamped(20240301), "Line 2.*may be a date"),
        (stamped("23:59:00", "00:01:00"), "Line 3.*next day"),
        (stamped("10:30"), "Line 2.*hours or minutes first"),
        (stamped(1, ""), "Line 3.*an empty cell is not a time"),
        (stamped(1, "Total"), "Line 3.*'Total' is not a number"),
        (WIDE.replace("21.125", "ERR"), "Line 4, column 'north': 'ERR' is not a .* under missing"),
        (WIDE.replace("21.125", "inf"), "Line 4.*not a finite number"),
        (WIDE.replace("21.125", "2_1"), "Line 4.*not a finite number"),
        (WIDE.replace("21.125", "21,125"), "Line 4 has 4 cells"),
        (WIDE.replace("20.25", '"20.25'), "Line 2.*a quote runs on"),
        (WIDE.replace("north", "nord"), "line 1 has no column 'north'.*Did you mean 'nord'"),
        ("t,north,Süd,north\n1,2,3,4\n", r"'north' in each of the columns \[1, 3\]"),
        ("t\tnorth\tSüd\n1\t1,234\t2\n", "Line 2.*thousands comma. Set decimal"),
        ("t;north;Süd\n1;1.234;2,5\n", "Line 2.*'1.234'.*decimal in"),
        ("t,north,Süd\n1,,\n", "no reading of any node"),
        ("t,north,Süd\n", "no rows"),
        ("", "It is empty"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (as_workbook(WIDE)[:900], "not a whole .xlsx"),
        (workbook([[1]], [[2]]), "Set sheet in .* 'run 0', 'run 1'"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "bytes",
)
def test_doubt_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"log\.csv: .*{message}"):
        read(content)


def test_options_settle_the_doubt(read):
    text = "t\tnorth\tSüd\n1\t1,234\t2\n"
    assert [read(text, decimal=mark).ys[0, 0] for mark in ",."] == [1.234, 1234]
    assert_clean(read("1,2\n" + WIDE, header=2))
    assert_clean(read(WIDE.replace(",", "~").encode("cp850"), separator="~", encoding="cp850"))
    rows = [["t", "north", "Süd"], [0, 1, 2]]
    assert read(workbook([[1]], rows), sheet="run 1").ys.tolist() == [[1, 2]]
    assert read(workbook([rows[0], [0, 1.234, "1.234"]]), decimal=",").ys.tolist() == [
        [1.234, 1234]
    ]
    with pytest.raises(ValueError, match="Did you mean 'day_first'"):
        read(WIDE, dayfirst=True)
    with pytest.raises(ValueError, match=r"zone in .* must be a time zone"):
        read(WIDE, zone="Mars")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE + "5,2", "Line 5 is cut off"),
        (WIDE.replace(",,1200.5", ",1"), "fewer than 3 cells.*: 3"),
        ("t,north,Süd\n0,1,\n1,2,\n2,3,\n", "no reading of 'Süd'"),
        ("id,time,north,Süd\n1,5,1,1\n2,7,1,1\n3,8,1,1\n", "from the first column, 'id'"),
    ],
)
def test_what_may_be_a_fault_is_read_with_a_warning(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert len(read(content).times) == 3


def test_a_log_beyond_the_limits_is_refused(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**29 + 1)
    with pytest.raises(ValueError, match="the limit for a file of this kind is 512 MiB"):
        jdkf.read_log(tmp_path / "huge.csv", scenario())
    with pytest.raises(ValueError, match="the limit is 10,000,000"):
        read(WIDE + "\n" * 11_000_000)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("sheet.xml", "")
        archive.infolist()[0].file_size = 2**30
    with pytest.raises(ValueError, match="Unpacked, it holds at least 1,024 MiB"):
        read(content.getvalue())


def test_importing_jdkf_imports_no_table_library():
    program = "import sys, jdkf.cli; print(*{'pandas', 'openpyxl', 'tomlkit'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b""


def lone(tmp_path, times, header="A", cell="1"):
    (tmp_path / "lone.csv").write_text(f"time,{header}\n" + "".join(f"{t},{cell}\n" for t in times))
    model = jdkf.Model(A=1, Q=1, C=[1], R=1, x0=0, P0=1)
    return jdkf.read_log(tmp_path / "lone.csv", jdkf.Scenario(model, jdkf.Network.path(1), ["A"]))


def test_a_clock_that_restarts_or_was_not_set_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match=r"ine 6.*started again"):
        lone(tmp_path, [10, 11, 12, 13, 0, 1])
    with pytest.warns(UserWarning, match=r"ine 2.*not set"):
        lone(tmp_path, ["1970-01-01 00:00:03", "2024-05-01 10:00:00", "2024-05-01 10:00:05"])


def test_bare_digits_and_units_are_named_for_what_they_are(tmp_path):
    assert len(lone(tmp_path, [115900, 115910, 115920]).times) == 3
    with pytest.raises(ValueError, match='"%H%M%S"'):
        lone(tmp_path, [115958, 115959, 120000])
    with pytest.raises(ValueError, match='"%Y%m%d%H%M%S"'):
        lone(tmp_path, [20240131235959, 20240201000000])
    with pytest.raises(ValueError, match=r"Did you mean 'A \[m\]'"):
        lone(tmp_path, [1, 2], header="A [m]")
