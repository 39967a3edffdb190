"""Results from the files in a folder."""

import asyncio
import io
import os
import sys

import pytest
from openpyxl import Workbook

from stirsense.config import parse_config
from stirsense.errors import StirsenseError
from stirsense.lims import folder
from stirsense.runtime.lims import try_sources
from tests.store.tank import TANK
from tests.support.lims import START, at, site, written

FOLDER = '[lims.sheets]\nfolder = "drop"\n'


@pytest.fixture
def drop(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "QUIET_SECONDS", 0.0)
    (tmp_path / "drop").mkdir()
    return tmp_path / "drop"


def workbook():
    book, file = Workbook(), io.BytesIO()
    book.active.append(["Sampled", "Acid"])
    book.active.append([at(30).replace(tzinfo=None), 0.9])
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (f"time,Acid,pH\n{written(30)},0.9,7\n".encode(), ""),
        (f"time,test,result\r\n{written(30)},Acid,0.9\r\n{written(30)},pH,7\r\n".encode("utf-16"), ""),
        (
            f"Zeit;Acid\n{at(3630):%d.%m.%Y %H:%M:%S};0,9\n".encode(),
            'timezone = "+01:00"\ndate_order = "dmy"',
        ),
        (f"time,Acid\n{written(30)},0.9\n{written(31)},0.9\n{written(32)},0.9\n".encode(), ""),
        (workbook(), ""),
    ],
    ids=["wide", "long", "german", "held", "workbook"],
)
def test_a_file_gives_its_result_however_it_was_saved(tmp_path, drop, content, keys):
    (drop / "export").write_bytes(content)
    (drop / "~$export.xlsx").write_bytes(b"a spreadsheet's lock\n")
    (drop / "archive").mkdir()

    async def main():
        async with site(tmp_path, FOLDER + keys, TANK.replace("lab = {", 'lab = { column = "Acid",')) as ours:
            await ours.run_until(60)
            assert await ours.look() == {(30, "lab"): 0.9} and ours.lims.problem is None

    asyncio.run(main())


@pytest.mark.parametrize("usual", ["Approved", "Validated", "OK"])
@pytest.mark.parametrize(("header", "test"), [("time,test,result,status", "lab,"), ("time,lab,status", "")])
def test_words_of_approval_are_no_problem(tmp_path, drop, usual, header, test):
    statuses = [usual] * 12 + ["Released", "Authorised", "Complete"]
    results = {(10 + 3 * k, "lab"): (900 + k) / 1000 for k in range(len(statuses))}
    rows = [
        f"{written(time)},{test}{value},{status}\n"
        for ((time, _), value), status in zip(results.items(), statuses, strict=True)
    ]
    (drop / "a.csv").write_text(header + "\n" + "".join(rows))

    async def main():
        async with site(tmp_path, FOLDER) as ours:
            await ours.run_until(60)
            assert await ours.look() == results and ours.lims.problem is None

    asyncio.run(main())


@pytest.mark.parametrize("name", ["a.csv", "b.csv"])
def test_a_held_result_does_not_count_again_in_the_next_export(tmp_path, drop, name):
    def export(start):
        return "time,lab\n" + "".join(
            f"{written(k)},{0.9 if k < 45 else 0.91}\n" for k in range(start, start + 10)
        )

    async def main():
        for file, start in (("a.csv", 30), (name, 40)):
            (drop / file).write_text(export(start))
            async with site(tmp_path, FOLDER) as ours:
                await ours.run_until(start + 20)
                results = await ours.look()
        assert results == {(30, "lab"): 0.9, (45, "lab"): 0.91}

    asyncio.run(main())


def test_equal_neighbours_both_count_if_the_sensor_is_not_held(tmp_path, drop):
    (drop / "a.csv").write_text(f"time,lab\n{written(30)},0.9\n{written(31)},0.9\n")

    async def main():
        async with site(tmp_path, FOLDER, TANK.replace("lab = {", "lab = { held = false,")) as ours:
            await ours.run_until(60)
            assert await ours.look() == {(30, "lab"): 0.9, (31, "lab"): 0.9}

    asyncio.run(main())


@pytest.mark.skipif(sys.platform != "linux", reason="only here may a name be any bytes")
def test_a_file_whose_name_is_not_utf8_is_read(tmp_path, drop):
    (drop / os.fsdecode(b"M\xe4rz.csv")).write_text(f"time,lab\n{written(30)},0.9\n{written(40)},oops\n")

    async def main():
        async with site(tmp_path, FOLDER) as ours:
            await ours.run_until(60)
            assert await ours.look() == {(30, "lab"): 0.9} and b"rz.csv" in ours.lims.problem.encode()

    asyncio.run(main())


def test_a_half_written_file_is_waited_for_wherever_it_is_cut(tmp_path, drop, monkeypatch):
    text = f"time,lab\n{written(30)},0.925\n{written(40)},0.935\n"
    whole = {(30, "lab"): 0.925, (40, "lab"): 0.935}

    async def main():
        async with site(tmp_path, FOLDER) as ours:
            await ours.run_until(60)
            for size in range(len(text)):
                (drop / "a.csv").write_text(text[:size])
                assert (await ours.look()).items() < whole.items()
            monkeypatch.setattr(folder, "QUIET_WITHOUT_LINE_END", 0.0)  # it stays so, and is whole
            assert await ours.look() == whole and len(ours.events()) == 2 and ours.lims.problem is None

    asyncio.run(main())


def test_a_file_that_still_grows_is_not_read(tmp_path, drop, monkeypatch):
    (drop / "a.csv").write_text(f"time,lab\n{written(30)},0.9\n")
    monkeypatch.setattr(folder, "sleep", lambda _: (drop / "a.csv").write_text("time,lab\n"))
    monkeypatch.setattr(folder, "QUIET_SECONDS", 60.0)

    async def main():
        async with site(tmp_path, FOLDER) as ours:
            await ours.run_until(60)
            assert await ours.look() == {} and ours.lims.problem is None

    asyncio.run(main())


def test_the_newest_file_counts_also_after_it_is_archived_and_a_restart(tmp_path, drop):
    (drop / "b.csv").write_text(f"time,lab\n{written(30)},0.9\n")
    os.utime(drop / "b.csv", (START, START))

    async def main():
        async with site(tmp_path, FOLDER) as ours:
            await ours.run_until(60)
            assert await ours.look() == {(30, "lab"): 0.9}
            (drop / "a.csv").write_text(f"time,lab\n{written(30)},0.8\n")
            assert await ours.look() == {(30, "lab"): 0.8}
            (drop / "a.csv").unlink()
        async with site(tmp_path, FOLDER) as ours:
            await ours.run_until(70)
            assert await ours.look() == {(30, "lab"): 0.8}
            assert [each.text.rpartition(": ")[2] for each in ours.events()] == [
                "b.csv", "it is corrected to 0.8", "a.csv"
            ]  # fmt: skip

    asyncio.run(main())


@pytest.mark.parametrize(
    ("text", "count", "words"),
    [
        (f"time,lab\n{written(10)},0.9\n{written(20)},oops\n{written(30)},0.91\n", 2, "line 3"),
        (f"time,lab\n{written(10)},0.9\nyesterday,0.8\n{written(30)},0.91\n", 2, "line 3"),
        (f"time,lab\n{written(10)},0.9\n{written(20)},1e22\n", 1, "out of range"),
        (f"time,lab (mmol/L)\n{written(10)},900\n", 0, 'Write tag_uom = "mmol/L"'),
        ("time,lab\n10,0.9\n20,0.8\n", 0, "no date"),
        ("time,lab\n03/04/2026 10:00,0.9\n", 0, "`date_order`"),
        (f"time,lab,reactor\n{written(10)},0.9,R1\n{written(20)},0.5,R2\n", 0, "a.csv"),
        (f"time,pH\n{written(10)},7\n", 0, "'lab'"),
    ],
    # The texts hold the time of day, which differs between the workers that collect them.
    ids=["value", "time", "range", "unit", "no date", "date order", "two vessels", "no column"],
)
def test_what_is_bad_is_named_and_the_rest_is_taken(tmp_path, drop, text, count, words):
    (drop / "a.csv").write_text(text)
    (drop / "b.csv").write_text(f"time,titration\n{written(50)},0.9\n")
    (drop / "0.csv").write_text("time,lab\n")  # a day without results

    async def main():
        async with site(tmp_path, FOLDER, TANK.replace("lab = {", 'lab = { uom = "mol/L",')) as ours:
            await ours.run_until(60)
            assert len(await ours.look()) == count + 1
            assert ours.lims.problem.startswith("lims.sheets: a.csv") and words in ours.lims.problem

    asyncio.run(main())


def test_a_missing_folder_is_reported_until_it_is_there(tmp_path):
    async def main():
        async with site(tmp_path, FOLDER) as ours:
            await ours.look()
            assert "drop: No such file" in ours.lims.problem
            (tmp_path / "drop").mkdir()
            await ours.look()
            assert ours.lims.problem is None

    asyncio.run(main())


def test_check_says_what_each_source_holds_and_fails_for_one_that_cannot_be_read(tmp_path, drop, capsys):
    (drop / "a.csv").write_text(f"time,lab\n{written(10)},0.9\n{written(20)},oops\n{written(30)},0.91\n")
    with pytest.raises(StirsenseError, match=r"lims\.other: .*absent"):
        try_sources(parse_config(f'{TANK}[lims.other]\nfolder = "absent"\n{FOLDER}', folder=tmp_path))
    printed = capsys.readouterr().out
    assert "lims.sheets has 2 results" in printed and "lab = 0.91" in printed and "'oops'" in printed
