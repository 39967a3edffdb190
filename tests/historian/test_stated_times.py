"""--row-period and --reported."""

import numpy as np
import pytest

from stirsense.errors import StirsenseError
from stirsense.historian.options import ReadOptions
from stirsense.historian.recording import open_recording
from tests.support.recordings import read_files, tank

NAN = np.nan
WITH_LAB = tank(sensors='T = { sd = 0.1 }\nlab = { measures = "T", sd = 0.1, sampled = true }')
EXPORT = "time,q,T\n2026-03-28 22:00,1,2\n2026-03-29 04:00,1,3\n"


def write(folder, *texts):
    for place, text in enumerate(texts):
        (folder / f"{place}.csv").write_text(text, encoding="utf-8")
    return [folder / f"{place}.csv" for place in range(len(texts))]


def lateness(folder, *texts, **options):
    with open_recording(write(folder, *texts), WITH_LAB, ReadOptions(reported="Known", **options)) as found:
        chunks = list(found.chunks())
        assert all(each.readings.keys() == {"q", "T", "lab"} for each in chunks)
    results = np.concatenate([each.readings["lab"] for each in chunks])
    hours = np.concatenate([each.lateness["lab"] for each in chunks])[np.isfinite(results)] / 3600
    assert found.longest_lateness == 3600 * np.nanmax(hours)
    return hours.tolist()


@pytest.mark.parametrize(
    "text", ["q,T\n1,2.5\n3,4\n5,6\n", "q;T\n1;2,5\n3;4\n5;6\n", "q,T\n\n1,2.5\n\n3,4\n\n5,6\n\n"]
)
def test_rows_without_a_time_are_a_period_apart(tmp_path, text):
    read = read_files(write(tmp_path, text), row_period=90.0)
    read.assert_equals([0, 90, 180], q=[1, 3, 5], T=[2.5, 4, 6])


def test_an_empty_row_keeps_its_time(tmp_path):
    read_files(write(tmp_path, "q,T\n1,2\n3,4\n,\n5,6\n"), row_period=1.0).assert_equals(
        [0, 1, 3], q=[1, 3, 5]
    )


def test_without_a_header_the_first_column_is_then_a_reading(tmp_path):
    unit = tank('q = { column = "1" }', 'T = { column = "2", sd = 1 }')
    read = read_files(write(tmp_path, "7 2\n8 4\n9 6\n"), unit, row_period=60.0)
    read.assert_equals([0, 60, 120], q=[7, 8, 9], T=[2, 4, 6])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"row_period": 1.0}, "have the time column 'time'"), ({"reported": "Known"}, "no column 'Known'")],
)
def test_an_option_that_suits_no_file_is_refused(tmp_path, options, message):
    with pytest.raises(StirsenseError, match=message):
        read_files(write(tmp_path, EXPORT), **options)


@pytest.mark.parametrize(
    "sheet",
    [
        "Known,Drawn,lab\n2026-03-29 08:00,2026-03-28 23:00,1\n,2026-03-29 00:00,2\n",
        "time,test,value,Known\n28.03.2026 23:00,lab,1,29.03.2026 08:00\n29.03.2026 00:00,other,5,\n"
        "29.03.2026 00:00,lab,2,28.03.2026 08:00\n",
    ],
)
def test_each_result_has_its_own_lateness_or_none(tmp_path, sheet):
    np.testing.assert_equal(lateness(tmp_path, EXPORT, sheet), [9, NAN])
    # The clocks went forward that night.
    np.testing.assert_equal(lateness(tmp_path, EXPORT, sheet, timezone="Europe/Berlin"), [8, NAN])


def test_an_elapsed_time_of_reporting_is_in_the_unit_of_its_row(tmp_path):
    assert lateness(tmp_path, "time (h),q,T,lab,Known\n0,1,2,3,1.5\n1,1,2,,\n2,1,2,4,6\n") == [1.5, 4]
    with pytest.raises(StirsenseError, match="give both as dates"):
        lateness(tmp_path, "time,q,T,lab,Known\n2026-03-28 22:00,1,2,3,9\n")
