"""Cells whose number does not suit their format."""

import io
import zipfile
from math import nan

import openpyxl
import pytest

from stirsense import StirsenseError
from stirsense.historian import workbooks


def formatted(form, times, values, columns):
    book = openpyxl.Workbook()
    book.active.append(["time", "q", "T"])
    for time, value in zip(times, values, strict=True):
        book.active.append([time, 1, value])
        for column in columns:
            book.active.cell(book.active.max_row, column).number_format = form
    book.save(buffer := io.BytesIO())
    return {"book.xlsx": buffer.getvalue()}


@pytest.mark.parametrize("marker", [-3.4e38, 3.4e38, -9999999, 1e10])
@pytest.mark.parametrize("form", ["yyyy-mm-dd hh:mm", "mm-dd-yy", "[h]:mm:ss", "h:mm", "[$-409]h:mm AM/PM;@"])
def test_a_marker_in_a_cell_formatted_as_a_time(read, capfd, form, marker):
    first = 46095 if "y" in form else 0
    result = read(formatted(form, [first + 0.25, marker, first + 0.5], [1, 2, 3], [1]))
    assert result.readings["T"].tolist() == [1, 3] and result.times[1] - result.times[0] == 6 * 3600
    assert "the time cannot be read" in result.report
    read(formatted(form, [0], [marker], [3])).assert_equals([0], T=[marker])
    assert not capfd.readouterr().err


@pytest.mark.parametrize("form", ["[h]:mm:ss", "[mm]:ss", "h:mm:ss", "hh:mm"])
def test_negative_durations(read, form):
    days = [-1.5 / 24, -0.25 / 24, 0, 0.5 / 24]
    read(formatted(form, days, range(4), [1])).assert_equals([-5400, -900, 0, 1800], T=range(4))


def test_negative_durations_as_text(read):
    read("time,q,T\n-1:30:00,1,1\n−0:15:00,1,2\n0:30:00,1,3\n").assert_equals([-5400, -900, 1800])
    read("time (mm:ss),q,T\n-1:30,1,1\n0:30,1,3\n").assert_equals([-90, 30])


def test_a_negative_number_in_another_format_stays(read):
    for form in ('0.0" days"', "#,##0.00;[Red]-#,##0.00", "0.00E+00", "0.0\\h"):
        read(formatted(form, [0], [-0.5], [3])).assert_equals([0], T=[-0.5])


def test_a_cell_that_cannot_be_rewritten_is_named(read, monkeypatch):
    monkeypatch.setattr(workbooks, "copy_if_odd", lambda archive, copy: False)  # as for xls
    for marker in (-3.4e38, 3.4e38):
        with pytest.raises(StirsenseError, match="row 3: a cell is formatted as a date"):
            read(formatted("[h]:mm", [0, marker], [1, 2], [1]))


def test_ods_with_durations_and_a_number_that_is_none(read):
    def row(*cells):
        kinds = (f'<table:table-cell office:{kind}="{value}"></table:table-cell>' for kind, value in cells)
        return f"<table:table-row>{''.join(kinds)}</table:table-row>"

    rows = row(*(("string-value", name) for name in ("time", "q", "T")))
    for time, value in ("-PT00H30M00S", 1), ("PT01H00M00S", "n"), ("PT25H30M00S", 3):
        rows += row(("time-value", time), ("value", 1), ("value", value))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Data">{rows}</table:table>')
    read({"book.ods": buffer.getvalue()}).assert_equals([-1800, 3600, 91800], T=[1, nan, 3])
