"""No column that could change the meaning is passed over in silence, and no other is warned of."""

# ruff: noqa: E501 - a file reads best on one line

import re
from datetime import datetime, timedelta
from math import nan

import numpy as np
import pytest

from stirsense import StirsenseError
from tests.support.recordings import tank

START = 1773475200  # 2026-03-14 08:00:00 UTC
ONLY_T = tank("q = { value = 1 }")


def at(minutes, form="%Y-%m-%d %H:%M:%S"):
    return (datetime(2026, 3, 14, 8) + timedelta(minutes=minutes)).strftime(form)


def table(header, row, count=8):
    return header + "\n" + "".join(f"{row(k)}\n" for k in range(count))


def by(column, **more):
    return tank("q = { value = 1 }", f'T = {{ sd = 1, column = "{column}" }}', **more)


def warnings(result):
    return "\n".join(line for line in result.report.splitlines() if line.startswith("Warning"))


BARE_TIMES = {
    "hours beside dates": ("time,abs-time,T", lambda k: f"{k / 4},{at(15 * k, '%d.%m.%Y %H:%M')},{k}", "h", 900),
    "dates first": ("Logged,Time,T", lambda k: f"{at(5 * k)},{5 * k},{k}", "min", 300),
    "days in either order": ("time,Date,T", lambda k: f"{k},0{k + 1}/03/2026,{k}", "d", 86400),
    "Unix time": ("time,timestamp,T", lambda k: f"{k / 2},{START + 1800 * k},{k}", "h", 1800),
    "date and clock apart": ("time,T,Day,Clock", lambda k: f"{k},{k},{at(60 * k, '%Y-%m-%d,%H:%M')}", "h", 3600),
    "a clock": ("time,clock,T", lambda k: f"{3 * k},{at(180 * k, '%H:%M')},{k}", "h", 10800),
    "an age": ("time;Age (min);T", lambda k: f"{k},5;{60 * k + 30};{k}", "h", 3600),
    "Unix time by any name": ("time,created,T", lambda k: f"{k},{START + 60 * k},{k}", "min", 60),
    "milliseconds": ("time,stamp,T", lambda k: f"{6000 * k},{at(k / 10)},{k}", "ms", 6),
    "long": ("time,when,tag,value", lambda k: f"{k},{at(k)},T,{k}", "min", 60),
}  # fmt: skip


@pytest.mark.parametrize("name", BARE_TIMES)
def test_numbers_are_not_taken_for_seconds_against_another_column(read, name):
    header, row, unit, step = BARE_TIMES[name]
    text = table(header, row)
    with pytest.raises(StirsenseError, match=f"--time-column .* or --time-unit {unit}$") as refusal:
        read(text, unit=ONLY_T)
    column = re.search(r"--time-column (.*) or", str(refusal.value))[1].strip("'")
    for options in {"time_unit": unit}, {"time_column": column}:
        result = read(text, unit=ONLY_T, date_order="dmy", **options)
        assert np.diff(result.times).tolist() == [step] * 7 and not warnings(result)


@pytest.mark.parametrize(("header", "form"), [("Date", "%Y-%m-%d"), ("Year,Month,Day", "%Y,%m,%d")])
def test_dates_much_coarser_than_the_rows_show_their_unit(read, header, form):
    with pytest.raises(StirsenseError, match="--time-unit h"):
        read(table(f"time,{header},T", lambda k: f"{k / 12},{at(5 * k, form)},1", 900), unit=ONLY_T)
    assert not warnings(
        read(table(f"time,{header},T", lambda k: f"{300 * k},{at(5 * k, form)},1", 900), unit=ONLY_T)
    )


def test_the_unit_of_the_time_in_a_column(read):
    read("time,time unit,T\n0,h,1\n2,h,2\n", unit=ONLY_T).assert_equals([0, 7200])


WARNED = {
    "hours that are minutes": ("Time (h),stamp,T", lambda k: f"{k},{at(k)},{k}", "by 'stamp'.*--time-column", {"time_column": "stamp"}),
    "a counter": ("time,stamp,T", lambda k: f"{k},{at(7 * k)},{k}", "by 'stamp'.*--time-column", {"time_column": "stamp"}),
    "local and UTC": ("Time,Time UTC,T", lambda k: f"{at(k + 60)},{at(k)},{k}", "'Time UTC'.*--timezone", {"timezone": "Europe/Berlin"}),
    "local and Unix": ("Time,epoch,T", lambda k: f"{at(k - 300)},{START + 60 * k},{k}", "earlier than 'epoch'", {"timezone": "-05:00"}),
    "entered and drawn": ("Time,T,Drawn", lambda k: f"{at(600 * k + 90 + k)},{k},{at(600 * k)}", "'Drawn' differs.*--time-column", {"time_column": "Drawn"}),
    "start and end": ("Start,End,T", lambda k: f"{at(60 * k)},{at(60 * k + 60)},{k}", "'End' differs", {"time_column": "Start"}),
    "a zone": ("time,T,tz", lambda k: f"{at(k)},{k},Europe/Berlin", "'tz'.*--timezone", {"timezone": "Europe/Berlin"}),
    "half of the day": ("time,T,half", lambda k: f"{at(k)},{k},PM", "'PM' in 'half'", None),
    "one time, two skids": ("time,skid,T", lambda k: f"{k // 2},{'AB'[k % 2]},{k}", "'A', 'B' in 'skid'.*run.id", None),
    "nearly one time": ("time,worker,T", lambda k: f"{k // 2 * 30 + k % 2 / 10},{k % 2 + 1},{37 + k / 100}", "in 'worker'", None),
    "in turns": ("time,port,T", lambda k: f"{60 * k},p{k % 2},{k % 2 * 5 + k / 10}", "in 'port'", None),
    "sorted by skid": ("time,skid,T", lambda k: f"{k % 4},{'AB'[k // 4]},{k}", "in 'skid'", None),
    "one after the other": ("time,pioreactor_unit,T", lambda k: f"{k},U{k // 4},{k}", "in 'pioreactor_unit'", None),
    "long, two vessels": ("time,vessel,tag,value", lambda k: f"{k},V{k // 4},T,{k}", "in 'vessel'", None),
    "long, value and setpoint": ("time,tag,kind,value", lambda k: f"{k // 2},T,{['PV', 'SP'][k % 2]},{k}", "in 'kind'", None),
    "a unit that changes": ("time,T,T unit", lambda k: f"{k},{k},{'K' if k < 6 else 'degC'}", "'T unit'.*convert", None),
    "an analyser's status": ("time,T,P,Analyser status", lambda k: f"{k},{k},1.5,{'Fault' if k == 3 else 'Running'}", "1 row with 'Fault'", None),
    "Good and Bad": ("time,T,P,ST", lambda k: f"{k},{k},1.5,{'Bad' if k == 3 else 'Good'}", "'Bad' in 'ST'.*'T quality'", None),
    "OPC codes": ("time,T,P,Q", lambda k: f"{k},{k},1.5,{24 if k == 3 else 192}", "'24' in 'Q'", None),
    "codes of a row": ("time,T,P,status", lambda k: f"{k},{k},1.5,{int(k == 3)}", "'1' in 'status'", None),
    "codes of a product": ("time,tag,value,DeltaVStatus", lambda k: f"{k},T,{k},{0 if k == 3 else 128}", "'0' in 'DeltaVStatus'", None),
    "an unknown word": ("time,T,P,Quality", lambda k: f"{k},{k},1.5,{'Held' if k == 3 else 'Good'}", "'Held' in 'Quality'", None),
    "not yet approved": ("time,tag,value,status", lambda k: f"{k},T,{k},{'Not approved' if k == 3 else 'Approved'}", "'Not approved'", None),
    "deleted": ("time,tag,value,IsManuallyDeleted", lambda k: f"{k},T,{k},{k == 3}", "'True' in 'IsManuallyDeleted'.*'value questionable'", None),
    "an outlier": ("time,T,P,Outlier", lambda k: f"{k},{k},1.5,{'x' * (k == 3)}", "'x' in 'Outlier'", None),
    "a comment": ("time,T,P,Comment", lambda k: f"{k},{k},1.5,{'bad sample' * (k == 3)}", "'bad sample'", None),
    "a status after a row number": ("time,n,Status,T,P", lambda k: f"{k},{k},{'Bad' if k == 3 else 'Good'},{k},1.5", "in 'Status'", None),
    "OPC UA codes": ("time,T,P,SC", lambda k: f"{k},{k},1.5,{0x80310000 * (k == 3):#x}", "'0x80310000' in 'SC'", None),
    "letters": ("time,tag,value,Q", lambda k: f"{k},T,{k},{'GB'[k == 3]}", "'B' in 'Q'", None),
    "not OK": ("time,T,P,Check", lambda k: f"{k},{k},1.5,{'NOK' if k == 3 else 'OK'}", "'NOK' in 'Check'", None),
    "not valid": ("time,T,P,SensorValid", lambda k: f"{k},{k},1.5,{int(k < 3)}", "5 rows with '0'", None),
    "a limit's sign": ("time,tag,Sign,value", lambda k: f"{k},T,{'<' * (k == 3)},{k}", "'<' in 'Sign'", None),
    "serial numbers": ("time,sn,T", lambda k: f"{k // 2 * 60 + k % 2},{123456789 + k % 2}.0,{k}", "in 'sn'", None),
    "a vessel's id beside the row's": ("ID,time,Reactor ID,T", lambda k: f"{k},{k},R{k // 4},{k}", "in 'Reactor ID'", None),
    "tags": ("time,Tag,T", lambda k: f"{k},{'AB'[k // 4]},{k}", "in 'Tag'.*as the `column`", None),
    "a product's own words": ("time,tag,value,Data Status", lambda k: f"{k},T,{k},{'IOP' if k == 3 else 'NR'}", "'IOP' in 'Data Status'", None),
    "a row's flag": ("time,T,P,Flag", lambda k: f"{k},{k},1.5,{'E' * (k == 3)}", "'E' in 'Flag'", None),
    "two depths": ("time,depth,T", lambda k: f"{k // 2 * 60 + k % 2},{k % 2}.5,{k}", "in 'depth'", None),
    "a clock on other days": ("Day,Time,T", lambda k: f"{3 * k},{8 + k}:00,{k}", "by 'Day'.*--time-column", {"time_column": "Day", "time_unit": "d"}),
    "a second value": ("time,tag,floatvalue,intvalue", lambda k: f"{k},T,0,{k}", "'intvalue' is not read", None),
}  # fmt: skip


@pytest.mark.parametrize("name", WARNED)
def test_warned_of(read, name):
    header, row, message, cure = WARNED[name]
    assert re.search(message, warnings(read(table(header, row), unit=ONLY_T)))
    if cure:
        assert not warnings(read(table(header, row), unit=ONLY_T, **cure))


@pytest.mark.parametrize("name", ["Good and Bad", "OPC codes", "an unknown word", "deleted"])
def test_the_name_that_a_warning_gives_makes_a_status_count(read, name):
    header, row, _, _ = WARNED[name]
    old, new = re.search(
        r"in '(.*)' counted.*column '(.*)'", read(table(header, row), unit=ONLY_T).report
    ).groups()
    result = read(table(header.removesuffix(old) + new, row), unit=ONLY_T)
    result.assert_equals(range(8), T=[0, 1, 2, nan, 4, 5, 6, 7])
    assert not warnings(result)


@pytest.mark.parametrize(
    "word", ["Rejected", "Cancelled", "CANCELED", "Void", "Invalid", "Deleted", "storniert"]
)
@pytest.mark.parametrize(
    ("header", "cells"), [("time,tag,value,status", "T,{}"), ("time,T,P,status", "{},1.5")]
)
def test_a_result_that_the_lab_took_back_is_skipped(read, word, header, cells):
    result = read(
        table(header, lambda k: f"{k},{cells.format(k)},{word if k == 3 else 'Approved'}"), unit=ONLY_T
    )
    result.assert_equals(range(8), T=[0, 1, 2, nan, 4, 5, 6, 7])
    assert f"has the quality '{word}'" in result.report and not warnings(result)


def test_a_batch_that_is_complete_keeps_its_other_phases(read):
    phases = ["Heating"] * 3 + ["Running"] * 4 + ["Complete"]
    result = read(table("time,T,status", lambda k: f"{k},{k},{phases[k]}"), unit=ONLY_T)
    result.assert_equals(range(8), T=range(8))
    assert not warnings(result)


def test_the_column_that_a_warning_names_chooses_the_vessel(read):
    text = table(*WARNED["in turns"][:2])
    result = read(text, unit=by("T", run='id = { column = "port" }'), runs=("p1",))
    result.assert_equals([60, 180, 300, 420], T=[5.1, 5.3, 5.5, 5.7])
    assert not warnings(result)


def test_words_that_vary_are_named_whatever_they_mean(read):
    def row(k):
        return f"{k},{k},1.5,{'AB'[k // 2000]},{'IOP' * (k == 3500)},same,id{k},{'Bad' if k == 3 else 'Good'}"

    report = read(table("time,T,P,Position,Alarm,Kind,Sample,ST", row, 4000), unit=ONLY_T).report
    assert "not read: 'Position' ('A', 'B'), 'Alarm' ('IOP'); " in report and "'Bad' in 'ST'" in report


def test_trouble_far_down_a_file_is_seen(read):
    late = table("time,skid,T,P,DCS status", lambda k: f"{k},{'AB'[k > 2500 and k % 2]},{(k > 2500 and k % 2) * 9},1.5,{'Bad' if k == 2600 else 'Good'}", 4200)  # fmt: skip
    said = warnings(read(late, unit=ONLY_T))
    assert "in 'skid'" in said and "in 'DCS status'" in said


HARMLESS = {
    "seconds beside dates": ("time,stamp,T", lambda k: f"{90 * k},{at(1.5 * k, '%Y-%m-%d %H:%M')},{k}"),
    "seconds over midnight": ("time,T,Date", lambda k: f"{60 * k},{k},{at(950 + k, '%Y-%m-%d')}"),
    "hours beside dates": ("Time (h),stamp,T", lambda k: f"{k},{at(60 * k)},{k}"),
    "UTC and local": ("Time,Local time,T", lambda k: f"{at(k)}Z,{at(k + 60)},{k}"),
    "source and server": ("Timestamp,ServerTime,T", lambda k: f"{at(k)},{at(k + 0.05)},{k}"),
    "sampled and reported": ("Sampled,Reported,T", lambda k: f"{at(600 * k)},{at(610 * k + 90)},{k}"),
    "the start of the batch": ("time,T,Started", lambda k: f"{at(k)},{k},{at(k // 20 - 99)}"),
    "a residence time": ("time,T,Residence time (min)", lambda k: f"{k},{k},{12 + k % 3}"),
    "another tag's time": ("Time,T,Time,P", lambda k: f"{at(k)},{k},{at(9 * k)},1.5"),
    "UTC in a column": ("time,T,tz", lambda k: f"{at(k)},{k},UTC"),
    "a clock over midnight": ("Day,Time,T", lambda k: f"{(k + 23) // 24},{(k + 23) % 24}:00,{k}"),
    "phases": ("time,T,phase,status", lambda k: f"{k},{k // 10 % 2 * 50},{k // 10 % 2},{['Heat', 'Hold'][k // 10 % 2]}"),
    "two analysts": ("time,T,analyst", lambda k: f"{k * 3600},{k},{'AB'[k % 2]}"),
    "the hour": ("time,T,h", lambda k: f"{k * 3600},{k},{k % 12}"),
    "comments": ("time,T,Comment", lambda k: f"{k},{k},{['ok', 'feed on', '', ''][k % 4]}"),
    "an error bar": ("time,T,T error", lambda k: f"{k},{k},{k % 3 + 1}"),
    "a sludge's age": ("Date,Sludge age (d),T", lambda k: f"{at(1440 * k)},{12 + k / 20},{k}"),
    "a flask's temperature": ("time,T,Flask", lambda k: f"{k},{k},{20 + k}"),
    "another tag's unit": ("time,T,Unit,P,Unit,TZ101", lambda k: f"{at(k)},{k},K,1.5,{'bar' if k < 9 else 'kPa'},5"),
    "a valve": ("time,T,P,Valve status", lambda k: f"{k},{k},1.5,{k % 2}"),
    "another tag's status": ("time,T,P.PV,P.Status", lambda k: f"{k},{k},1.5,{'Bad' if k == 3 else 'Good'}"),
    "a status for each": ("time,T,Status,P,Status", lambda k: f"{k},{k},Good,1.5,{'Bad' if k == 3 else 'Good'}"),
    "dead tags": ("time,T,P,pump", lambda k: f"{k},{k},Bad,{'Bad' if k == 3 else 'Running'}"),
    "a speed that passes 192": ("time,T,rpm", lambda k: f"{k},{k},{170 + k}"),
    "flags that are not set": ("time,tag,value,IsDeleted,Error", lambda k: f"{k},T,{k},false,0"),
    "a vessel for each tag": ("time,tag,value,vessel,x status", lambda k: f"{k},{'TP'[k % 2]},{k},V{k % 2},{['OK', 'Fault'][k % 2]}"),
}  # fmt: skip


@pytest.mark.parametrize("name", HARMLESS)
def test_not_warned_of(read, name):
    assert not warnings(read(table(*HARMLESS[name], 40), unit=ONLY_T))


@pytest.mark.parametrize("seed", range(5))
def test_a_column_that_is_unrelated_to_the_readings_is_not_warned_of(read, seed):
    rng = np.random.default_rng(seed)
    times, values = np.cumsum(rng.uniform(1, 9, 30)), np.cumsum(rng.normal(size=30))
    text = table(
        "time,T,by,n", lambda k: f"{times[k]},{values[k]},{rng.choice([*'ABC'])},{rng.integers(2)}", 30
    )
    assert not warnings(read(text, unit=ONLY_T))


@pytest.mark.parametrize("column", ["Value", "TI101"])
@pytest.mark.parametrize("status", ["DeltaVStatus", "Status", "ST"])
def test_good_and_bad_beside_a_single_value_count_under_any_name(read, column, status):
    header = f"Timestamp,Value,DataType,{status},ArchiveStatus,SequenceNo,IsHistoryHole,Source"
    text = table(header, lambda k: f"{k},{k},Float,{'Bad' if k == 2 else 'Good'},Valid,{k},false,hist1", 4)
    result = read({"TI101.csv": text}, unit=by(column))
    result.assert_equals(range(4), T=[0, 1, nan, 3])
    assert "has the quality 'Bad'" in result.report and not warnings(result)


@pytest.mark.parametrize(
    ("header", "null"),
    [
        ("tagid,t_stamp,intvalue,floatvalue,stringvalue", "NULL"),
        ("key,ts,long_v,dbl_v,str_v", ""),
        ("tag,time,ValueInt,Value,ValueText", "\\N"),
    ],
)
def test_a_value_column_for_each_type(read, header, null):
    text = f"{header}\nq,0,1,~,~\nT,0,~,51.5,~\nB,0,~,~,B7\nq,1,0,~,~\nT,1,~,~,~\n".replace("~", null)
    result = read(text, unit=tank(run='id = { column = "B" }'))
    result.assert_equals([0, 1], q=[1, 0], T=[51.5, nan], run=["B7", "B7"])


def test_the_float_counts_where_a_row_fills_two_types(read):
    read("tag,time,intvalue,floatvalue\nT,0,51,51.5\n", unit=ONLY_T).assert_equals([0], T=[51.5])


def test_a_long_file_that_is_named_after_a_tag_which_comes_late(read):
    text = table("time,what,value", lambda k: f"{k},{'PT'[k > 150]},{k}", 200)
    assert "'P', 'T' in 'what'" in warnings(read({"T.csv": text}, unit=ONLY_T))


@pytest.mark.parametrize("first_rows", [0, 6000])
def test_a_batch_id_in_a_code_page_that_was_guessed(read, first_rows):
    text = table(
        "time,Batch,T", lambda k: f"{k},{'Plain-1' if k < first_rows else 'Партия 1'},1", first_rows + 2
    )
    unit = by("T", run='id = { column = "Batch" }')
    assert "code page" in warnings(read(text.encode("cp1251"), unit=unit))
    assert not warnings(read(text, unit=unit))
    named = read(text.replace("time", "время").encode("cp1251"), unit=unit)
    assert named.readings["run"][-1] == "Партия 1" and not warnings(named)
