"""What is done to one service of a pair reaches the other, whatever was missed and in whatever order."""

import asyncio
from contextlib import asynccontextmanager, suppress
from random import Random

import pytest

from stirsense.config import parse_config
from stirsense.errors import ConfigError, ReadingRefused
from stirsense.messages import Message
from stirsense.runtime.inbox import Inbox
from stirsense.store.backup import back_up
from tests.store.tank import TANK
from tests.support.lims import START, site


@asynccontextmanager
async def pair(folder):
    async with site(folder, name="a.db") as a, site(folder, name="b.db") as b:
        for each in (a, b):
            await each.run_until(60)
        yield a, b


async def send(source, target):
    """All, as after a start. Returns the target's inbox."""
    for each in (source, target):
        each.store.flush()
    text = Message(id="", role="active", changes=await source.unit.all_changes()).model_dump_json()
    inbox = Inbox(lambda: target.units, lambda *_: None)
    inbox._waiting = {each.key: each for each in Message.model_validate_json(text).changes}
    await inbox.work_off()
    return inbox


@pytest.mark.parametrize("seed", range(3))
def test_after_any_entries_on_either_side_both_hold_the_same_results(tmp_path, seed):
    chance = Random(seed)

    async def main():
        async with pair(tmp_path) as (a, b):
            for _ in range(40):
                one, other = chance.sample([a, b], 2)
                time, value = START + chance.choice([20, 30]), chance.choice([0.9, 0.91, "<2"])
                with suppress(ReadingRefused):
                    if (draw := chance.random()) < 0.5:
                        await one.unit.add_lab(time, {"lab": value}, draw < 0.1, False, None, None)
                    elif draw < 0.8:
                        await one.unit.withdraw_lab(time, None, None, None)
                    else:
                        await send(one, other)
            for source, target in ((a, b), (b, a), (a, b)):
                await send(source, target)
            assert a.kept.lab_results() == b.kept.lab_results()
            assert a.unit.latest.states == b.unit.latest.states
            told = len(a.events()), len(b.events())
            await send(a, b), await send(b, a)
            assert (len(a.events()), len(b.events())) == told

    asyncio.run(main())


def test_a_value_that_came_and_went_unseen_can_be_entered_again_on_the_other(tmp_path):
    async def main():
        async with pair(tmp_path) as (a, b):
            await a.unit.add_lab(START + 30, {"lab": 0.9}, False, False, None, None)
            await a.unit.withdraw_lab(START + 30, None, None, None)
            await send(a, b)
            assert b.results() == {}
            await b.unit.add_lab(START + 30, {"lab": 0.9}, False, False, "shift B", "it was right: yes")
            await send(a, b), await send(b, a)
            assert a.results() == b.results() == {(30, "lab"): 0.9}
            assert (a.events()[-1].by, a.events()[-1].text) == (b.events()[-1].by, b.events()[-1].text)

    asyncio.run(main())


def test_a_result_waits_for_its_sample_and_an_old_one_is_recorded(tmp_path):
    async def main():
        async with pair(tmp_path) as (a, b):
            await a.unit.add_lab(START + 30, {"lab": 0.9}, False, False, None, None)
            await a.run_until(1000)
            await a.unit.add_lab(START + 1000, {"lab": 0.8}, False, False, None, None)
            await b.run_until(990)
            inbox = await send(a, b)
            assert b.results() == {(30, "lab"): (0.9, "recorded")}
            await b.run_until(1000)
            await inbox.work_off()
            await send(b, a)
            assert a.results() == {(30, "lab"): 0.9, (1000, "lab"): 0.8} and b.results()[1000, "lab"] == 0.8

    asyncio.run(main())


def test_a_lims_result_that_one_could_only_record_is_applied_by_the_other(tmp_path):
    async def main():
        async with site(tmp_path, name="a.db") as a, site(tmp_path, name="late.db") as late:
            late.estimator.step(START + 40, {})
            for each in (a, late):
                await each.run_until(60)
            await late.unit.report_lab(START + 30, {"lab": 0.9}, START + 60, "lims.db", None)
            await late.unit.add_lab(START + 50, {"lab": 0.8}, False, True, "shift B", None)
            for source, target in ((late, a), (a, late), (late, a)):
                await send(source, target)
            assert a.results() == {(30, "lab"): 0.9, (50, "lab"): (0.8, "recorded")}
            assert late.results() == {(30, "lab"): (0.9, "recorded"), (50, "lab"): (0.8, "recorded")}
            assert len(a.events()) == len(late.events()) == 2

    asyncio.run(main())


def test_a_standby_that_starts_from_a_backup_has_learnt_what_the_other_has(tmp_path):
    unit = """
        [units.tank]
        sample_period = "10s"
        model.kind = "regression"
        inputs.T = { column = "T" }
        sensors.lab = { sampled = true, sd = 0.01 }
    """

    async def main():
        async with site(tmp_path, unit=unit, name="a.db") as a:
            await a.run_until(200)
            for time in range(10, 200, 10):
                await a.unit.add_lab(START + time, {"lab": 0.9 + time % 3 / 100}, False, False, None, None)
            back_up(tmp_path / "a.db", tmp_path / "b.db")
            async with site(tmp_path, unit=unit, name="b.db") as b:
                for each in (a, b):
                    await each.run_until(250)
                await send(a, b)
                assert b.results() == a.results()
                assert b.unit.latest.quality == a.unit.latest.quality != "bad"
                assert b.unit.latest.values == pytest.approx(a.unit.latest.values)

    asyncio.run(main())


def test_a_reset_is_done_once_and_the_last_word_on_a_sensor_counts(tmp_path):
    async def main():
        async with pair(tmp_path) as (a, b):
            await a.run_until(200)  # so that its clock is ahead
            await a.unit.reset(True, "shift B", "new catalyst")
            await a.unit.set_in_service("T", False, None, None)
            for source, target in ((a, b), (b, a), (a, b)):
                await send(source, target)
            assert a.events("reset") == b.events("reset") and len(a.events("reset")) == 1
            assert b.unit.out_of_service == {"T"}
            await b.unit.set_in_service("T", True, None, None)
            await send(a, b), await send(b, a)
            assert not a.unit.out_of_service and not b.unit.out_of_service
            async with site(tmp_path, name="new.db") as new:
                new.estimator.step(START + 300, {})
                await new.run_until(310)
                await send(a, new)
                assert new.events("reset") == []

    asyncio.run(main())


def test_entries_for_a_sensor_that_is_lacking_are_kept_and_reported(tmp_path):
    async def main():
        async with pair(tmp_path) as (a, _), site(tmp_path, unit=TANK.replace(".titration", ".other")) as b:
            await a.unit.add_lab(START + 30, {"titration": 0.9}, False, False, None, None)
            inbox = await send(a, b)
            assert "tank's titration" in inbox.problem and len(inbox._waiting) == 1

    asyncio.run(main())


@pytest.mark.parametrize(
    ("write", "table", "words"),
    [
        ("quality", 'partner = "http://b:8000"', "standby: needs `heartbeat`"),
        ("heartbeat", 'partner = "http://b"\ntakeover_after = "2s"', "three sample periods or more: 3s"),
        ("heartbeat", 'partner = "b:8000"', "must look like"),
        ("heartbeat", 'partner = "http://me:s3cret@b:8000"', "must look like"),
    ],
)
def test_a_pair_that_could_not_work_is_refused(write, table, words):
    with pytest.raises(ConfigError, match=words) as refusal:
        parse_config(f'{TANK}[units.tank.write]\n{write}.node = "i=1"\n[standby]\n{table}')
    assert "s3cret" not in str(refusal.value)
