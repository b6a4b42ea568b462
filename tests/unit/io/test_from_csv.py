import numpy as np
import pytest
from fit_cases import PINENE, PINENE_FILE, pinene

import dynowrap as dw

CLEAN = "t,a,b\n0,1.5,20\n0.5,,1234.25\n2,-0.125,7\n"
T, Y = [0, 0.5, 2], [[1.5, 20], [np.nan, 1234.25], [-0.125, 7]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dw.Experiment.from_csv(path, **options)

    return read


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Température 20 °C\n" + GERMAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": 't,a,b\n0,"1,5",20\n"0,5",,"1234,25"\n2,"-0,125",7\n',
    "spaces": "t    a     b\n0    1.5   20\n0.5  NA    1234.25\n2   -0.125  7\n",
    "declared delimiter": "sep=;\n" + GERMAN,
    "titles": "Run 3, reactor B\nDate,2024-03-01\nTemperature,25\n\n" + CLEAN,
    "padded title": "Kinetics;;\n;;\n" + GERMAN,
    "title of numbers": "2024-03-01,,\n17\n" + CLEAN,
    "full title": "made by,logger,north\n" + CLEAN,
    "units": CLEAN.replace("b\n", "b\ns,mol/L,K\n"),
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "spaced cells": CLEAN.replace(",", " , "),
    "comments": "# " + CLEAN.replace("20\n", "20\n# pump changed\n"),
    "footer": CLEAN + "End of data\n",
    "grouped": GERMAN.replace("1234", "1.234"),
    "grouped by spaces": GERMAN.replace("1234", "1\N{NO-BREAK SPACE}234"),
    "typeset minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "index of pandas": ",t,a,b\n0,0,1.5,20\n1,0.5,,1234.25\n2,2,-0.125,7\n",
    "time last": "a,b,t\n1.5,20,0\n,1234.25,0.5\n-0.125,7,2\n",
    "remarks": 't,a,b,note\n0,1.5,20,fine\n0.5,,1234.25,"lost, sorry"\n2,-0.125,7,\n',
    **{gap: CLEAN.replace(",,", f",{gap},") for gap in ("NA", "n/a", "NaN", "#N/A", "-")},
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_table_read_alike(read, form):
    experiment = read(SAME[form])
    np.testing.assert_array_equal(experiment.t, T)
    np.testing.assert_array_equal(experiment.y, Y)
    assert experiment.names == ("a", "b")


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("t,a\n0,1,5\n1,2,5\n", "line 2: 3 cells"),
        ("t,a,b\n0,1,2\n1,3\n", "line 3: 2 cells"),
        ("t,a,b\n0,5,1,25,3,5\n1,5,2,25,4,5\n", "line 2: 6 cells"),
        ("t;a\n0;1,5\n1;2.5\n", "line 3: '2.5'.*another decimal mark"),
        ("t;a\n1.230;1,5\n3.060;2,5\n", "line 2: '1.230'.*ambiguous"),
        ("t\ta\n0\t1,234\n1\t2,345\n", "line 2: '1,234'.*ambiguous"),
        ("t,a\n0,1\n1,<0.1\n", "line 3: '<0.1' in column 'a' is not a number"),
        ("t,a\nl0,1\n1,2\n2,3\n", "line 2: 'l0'"),
        ("1O,1\n20,2\n30,3\n", "line 1: '1O'"),
        ("t,a\n0,inf\n1,2\n", "line 2: 'inf'"),
        ("t,a\n0,1e999\n1,2\n", "line 2: .*too large"),
        ("t,a\n0,1\n,2\n", "line 3: .*without a time"),
        ("t,a\n0,1\n1,2\nt,a\n0,3\n", "line 4: 't'"),
        ("t,a\n0,1\n1,2\nTotal,3\n", "line 4: 'Total'"),
        ('t,a,note\n0,1,"x\n1,2,y\n2,3,z\n', "line 2: a quotation mark"),
        ("t,a,a\n0,1,2\n", "line 1: two columns are named 'a'"),
        ("step,T,c\n0,300,1\n1,310,2\n", "line 1: .*Pass time="),
        ("t,a\n01/02/2024,1\n02/02/2024,2\n", "line 3: .*day or month"),
        ("t,a\n10:15,1\n10:45,2\n", "line 2: .*hours or minutes"),
        ("t,a\n23:59:00,1\n00:01:00,2\n", "line 3: .*next day"),
        ("t,a\n0:20:30,1\n0:51:00,2\n", "line 2: .*a duration or a time of day"),
        ("t,a\n2024-03-01T10:00Z,1\n2024-03-01T11:00,2\n", "line 3: .*time zone"),
        ("date,a\n45352.5,1\n45353,2\n", "line 2: .*a date in days or seconds"),
        ("t,a\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04....", "workbook"),
        (b"t,a\n0,1\n1,2\n2,3\0\n", "line 4: a NUL"),
    ],
)
def test_doubt_is_refused_with_line_and_cause(read, content, complaint):
    with pytest.raises(ValueError, match=f"data.csv.*{complaint}"):
        read(content)


@pytest.mark.parametrize(
    ("first", "second", "options", "seconds"),
    [
        ("2024-02-28 23:00:00", "2024-03-01 00:00:00.25", {}, 90000.25),
        ("2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00", {}, 3600),
        ("01.02.2024 10:00", "02.02.2024 10:00", {}, 86400),
        ("01/02/2024 11:00 AM", "01/02/2024 1:00 PM", {}, 7200),
        ("12/02/2024", "13/02/2024", {}, 86400),
        ("1 Mar 2024", "3 Mar 2024", {}, 172800),
        ("10:00:00", "10:01:30", {}, 90),
        ("01/02/2024", "02/02/2024", {"time_format": "%m/%d/%Y", "time_unit": "d"}, 31),
        ("2024-03-01;10:00:00", "2024-03-02;10:00:05", {}, 86405),
    ],
)
def test_timestamps_count_from_the_earliest(read, first, second, options, seconds):
    header = "date;time;a" if ";" in first else "when;a"
    assert read(f"{header}\n{first};1\n{second};2\n", **options).t.tolist() == [0, seconds]


def test_origin_sets_time_zero(read):
    assert read("t,a\n2024-03-01 10:00,1\n", origin="2024-03-01 09:30", time_unit="min").t.tolist() == [30]
    assert read("t,a\n0:20:30,1\n", origin="0:00:00").t.tolist() == [1230]
    assert read("date,a\n45352.5,1\n", origin=45352).t.tolist() == [0.5]


def test_decimal_settles_a_doubt(read):
    assert read("t;a\n1.230;1,5\n", decimal=",").t.tolist() == [1230]
    assert read("t\ta\n0\t1,234\n", decimal=",").y.tolist() == [[1.234]]


def test_columns_are_chosen_apart_from_case_spaces_and_units(read):
    experiment = read("id, Conc  A ,TIME (s),conc_b\n7,1,10,2\n", time="time", columns=["Conc B", "conc a"], sigma=0.1)
    assert (experiment.t.tolist(), experiment.y.tolist(), experiment.sigma.tolist()) == ([10], [[2, 1]], [[0.1, 0.1]])
    assert read("T,t,c\n300,1,2\n", time="t", columns="T").y.tolist() == [[300]]
    assert read("Время;Длина\n1;2\n".encode("cp1251"), columns=["длина"]).y.tolist() == [[2]]
    with pytest.raises(ValueError, match=r"line 1: there is no column 'c'; the columns are \['t', 'a', 'b'\]"):
        read(CLEAN, columns=["c"])


def test_header_may_be_missing_or_numeric(read):
    assert read("0,1\n1,2\n").y.tolist() == [[1], [2]]
    assert read("time,280,340\n0,1,2\n1,3,4\n").names == ("280", "340")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(10**10)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        dw.Experiment.from_csv(tmp_path / "huge.csv")


def test_shuffled_columns_give_the_same_fit(read):
    rows = [";".join(map(str, row)).replace(".", ",") for row in PINENE[:, [0, 5, 2, 3, 4, 1]]]
    messy = read("\r\n".join(["Pinene", "Time; X5;X2;X3;X4;X1", *rows]).encode("utf-16"))
    np.testing.assert_array_equal(dw.fit(pinene(), messy).p, dw.fit(pinene(), dw.Experiment.from_csv(PINENE_FILE)).p)
