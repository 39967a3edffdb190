"""A layout that is refused gets its real cause, and an option that works."""

# ruff: noqa: E501 - a file reads best on one line

import re

import pytest

from stirsense import StirsenseError
from tests.support.recordings import tank, workbook

DATED = "2026/03/14 08:00:00\t20\t1\n2026/03/14 08:02:00\t20\t2\n2026/03/14 08:04:00\t20\t3\n"
DETAILS = "REC\nMeasure Data\tVersion 1\nTime Correction\tNone\nSampling Interval\t2\tmin\nCh\t0001\t0002\nUnit\tC\tbar\n"
INI = '[Header]\nDate="2026/03/14"\nSensors0="Channel=OD,Sensor=Light,Name=Cell density"\nAxes0="Name=Time (s),Min=0,Max=7200"\n'
CURED = {
    "settings, then no header": (INI + "[Data]\n0\t1\n120\t2\n240\t3\n[End]\n", "2", "readings start at line 6"),
    "a recorder's details": (DETAILS + "Sampling Data\n" + DATED, "3", "readings start at line 8"),
    "details as wide as the readings": (DETAILS + DATED, "3", "readings start at line 7"),
    "details in a workbook": (workbook(a=[row.split("\t") for row in (DETAILS + "Data\n" + DATED).splitlines()]), "3", "readings start at line 8"),
    "a date in the header": ("2026-03-14 08:00:00,Bath,Heat flow\ns,°C,W\n0,20,1\n120,20,2\n240,20,3\n", "Heat flow", "row 1 names 'Heat flow'"),
    "wavelengths in the header": ("Run 7\n,600,OD\n" + DATED.replace("\t", ","), "OD", "row 2 names 'OD'"),
    "no year": ("Tx,Date & Hour,Age (min),OD\nT0,14/03 08u00,0,1\nT1,14/03 08u02,2,2\nT2,14/03 08u04,4,3\n", "OD", "needs its year"),
    "no year, month by name": ("Date,EFT [min],OD\nMar 14,0,1\nMar 14,2,2\nMar 14,4,3\n", "OD", "needs its year"),
    "only an age": ("Sample,Age,OD\n,(min),\na,0,1\nb,2,2\nc,4,3\n", "OD", "no time column"),
}  # fmt: skip


def by(column):
    return tank("q = { value = 1 }", f'T = {{ sd = 1, column = "{column}" }}')


@pytest.mark.parametrize("name", CURED)
def test_the_option_that_is_named_works(read, name):
    content, column, cause = CURED[name]
    with pytest.raises(StirsenseError, match=cause) as refusal:
        read(content, unit=by(column))
    named = re.findall(r"--(header-row|time-column) ('.*?'|\d+)", str(refusal.value))
    options = {
        key.replace("-", "_"): int(text) if key == "header-row" else text.strip("'") for key, text in named
    }
    result = read(content, unit=by(column), **options)
    assert (result.times - result.times[0]).tolist() == [0, 120, 240]
    assert result.readings["T"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("DATE START;14.3.2026;08:00:00\nWELL;CHANNEL;\n;READING ->;1;2;3\n;TIME [h] ->;0,1;0,2;0,3\nA1;1;10,5;11,5;12,5\nA2;1;2;3;4\n", 4),
        ("Cycle,1,2,3\nTime [s],0,600,1200\nTemp,30,30,30\nA1,0.1,0.2,0.3\nA2,0.1,0.2,0.3\n", 2),
        ("Tag,2026-03-14 08:00,2026-03-14 09:00,2026-03-14 10:00\nA1,1,2,3\n", 1),
        ("Well,0:00:00,0:10:00,0:20:00\nA1,1,2,3\nA2,1,2,3\n", 1),
        ("Well,0 h,2 h,4 h\nA1,1,2,3\nA2,1,2,3\n", 1),
    ],
)  # fmt: skip
def test_times_that_run_along_a_row(read, text, row):
    with pytest.raises(StirsenseError, match=f"times run along row {row},.*transpose"):
        read(text, unit=by("A1"))


@pytest.mark.parametrize("text", ["Title\nx,A,B\n" + DATED, "time,A,B\n" + DATED + "Pump off\n" + DATED])
def test_a_column_that_is_just_missing_is_not_blamed_on_the_layout(read, text):
    with pytest.raises(StirsenseError, match="no column or tag 'OD'") as refusal:
        read(text.replace("\t", ","), unit=by("OD"))
    assert "readings start" not in str(refusal.value)


def test_a_hint_gives_a_column_as_the_file_spells_it(read):
    with pytest.raises(StirsenseError, match="did you mean 'unknown OD'"):
        read("time,unknown OD\n0,1\n1,2\n", unit=by("unknown OD2"))


def test_a_hint_lists_no_name_that_a_terminal_would_act_on(read):
    with pytest.raises(StirsenseError, match="--time-column: there is no column") as refusal:
        read(
            "\x1b[2J,OD\n2026-03-14 08:00,1\n" + "2026-03-14 08:02,2\n" * 9, unit=by("OD"), time_column="when"
        )
    assert "\x1b" not in str(refusal.value)
