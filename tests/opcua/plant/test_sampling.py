"""The grid, against a scripted server on a virtual clock."""

import random
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stirsense.opcua.plant.analyser import Analyser
from stirsense.opcua.plant.sampling import Channel, Sampler

NOW = 1_800_000_000.0
YEAR = 365 * 86400.0
TICK = 0.05


class Rig:
    """Answers every TICK of real time, with the changes of the scans that have happened since."""

    def __init__(self, period=0.6, scan=None, speed=1.0, skew=0.0, checkpoint=None, initial_age=0.0):
        self.samples = []
        channels = [Channel(key, Analyser() if key == "X" else None) for key in "FABX"]
        self.sampler = Sampler("u", period, channels, self.samples.append)
        self.sampler.expect(TICK, [])
        self.scan, self.speed, self.skew = scan or period, speed, skew
        self.moment, self.count = 0.0, 0
        self.stamp = lambda time, key: time + self.skew
        if checkpoint:
            self.sampler.clock.restore(*checkpoint, self.moment)
        self.connect(initial_age)

    @property
    def plant_time(self):
        return NOW + self.moment * self.speed

    @property
    def times(self):
        return [each.time for each in self.samples]

    def connect(self, initial_age=0.0):
        self.count = int(self.moment * self.speed / self.scan)
        for channel in self.sampler.channels.values():
            self.sampler.forget(channel)
        self.sampler.resume(self.moment, NOW + self.moment, NOW + self.moment)
        stamp = NOW + self.count * self.scan + self.skew - initial_age
        self.send(
            ("F", 6.0, NOW - 9999), ("X", 0.5, stamp), ("A", self.count, stamp), ("B", self.count, stamp)
        )

    def send(self, *changes):
        self.sampler.feed([(self.sampler.channels[key], *rest) for key, *rest in changes], self.moment)

    def run(self, seconds, keys="AB"):
        for _ in range(round(seconds / TICK)):
            asked, self.moment = self.moment, self.moment + TICK
            last = int(self.moment * self.speed / self.scan + 1e-9)
            scans = range(self.count + 1, last + 1)
            self.count = last
            # Grouped by tag, not by time, and each tag a little later than the one before.
            changes = [
                (key, k, self.stamp(NOW + k * self.scan + n * 2e-4, key))
                for n, key in enumerate(keys)
                for k in scans
            ]
            if changes:
                self.send(*changes)
            self.sampler.advance(asked, self.moment)
        return self


def assert_on_grid(rig, period=0.6):
    assert [b - a for a, b in pairwise(rig.times)] == pytest.approx([period] * (len(rig.times) - 1), abs=1e-5)
    assert not any(each.missed or each.after_outage for each in rig.samples)


@pytest.mark.parametrize("speed", [1, 10, 300])
@pytest.mark.parametrize("skew", [0, 300, -300, -YEAR])
def test_every_scan_is_one_sample_at_its_own_time(speed, skew):
    rig = Rig(speed=speed, skew=skew).run(10)
    assert_on_grid(rig)
    assert rig.samples[-1].readings["A"] == rig.count
    for sample in rig.samples:
        k = round((sample.time - NOW - skew) / 0.6)
        assert sample.readings == {"F": 6.0, "A": k, "B": k}
        assert sample.time == pytest.approx(NOW + skew + k * 0.6, abs=1e-3)


def test_a_whole_scan_is_delivered_without_waiting():
    rig = Rig().run(6)
    assert all(each.received == pytest.approx(each.time - NOW, abs=0.002) for each in rig.samples)


def test_a_scan_split_over_two_responses_is_one_sample():
    rig = Rig().run(3.55)
    rig.send(("A", 6, NOW + 3.6))
    rig.sampler.advance(rig.moment, rig.moment)
    assert rig.samples[-1].readings["A"] == 5
    rig.send(("B", 6, NOW + 3.61))
    rig.sampler.advance(rig.moment, rig.moment)
    assert rig.samples[-1].readings == {"F": 6.0, "A": 6, "B": 6}


def test_a_tag_that_falls_quiet_is_held():
    rig = Rig().run(3).run(6, keys="A")
    assert_on_grid(rig)
    assert rig.samples[-1].readings == {"F": 6.0, "A": 15, "B": 5}


@pytest.mark.parametrize("initial_age", [0, 86400])
def test_a_plant_where_nothing_changes_is_sampled_in_real_time(initial_age):
    rig = Rig(initial_age=initial_age).run(20, keys="")
    assert_on_grid(rig)
    assert rig.times[-1] == pytest.approx(NOW + 20, abs=1.3)
    assert rig.samples[-1].readings == {"F": 6.0, "A": 0, "B": 0}


@pytest.mark.parametrize("scan", [0.1, 0.25, 0.59, 0.61, 1.0, 5.0])
def test_any_scan_rate_gives_every_grid_point_its_nearest_reading(scan):
    rig = Rig(scan=scan).run(60)
    assert_on_grid(rig)
    assert rig.times[-1] > NOW + 58.5
    for sample in rig.samples:
        age = sample.time - (NOW + sample.readings["A"] * scan)
        assert -0.31 <= age <= (scan / 2 + 0.01 if scan <= 0.6 else scan)


def test_no_sample_is_made_without_word_from_the_server():
    rig = Rig().run(3)
    count = len(rig.samples)
    rig.sampler.advance(rig.moment, rig.moment + 1.9)  # a keep-alive that waited in the socket
    assert len(rig.samples) == count


def test_no_reading_is_not_held():
    rig = Rig().run(3)
    rig.send(("B", None, None))
    assert rig.run(2, keys="A").samples[-1].readings.keys() == {"F", "A"}


STAMPS = {
    "missing": lambda time, key: None,
    "frozen": lambda time, key: NOW + 3,
    "set back": lambda time, key: time - 300,
    "set forward": lambda time, key: time + 300,
    "next year": lambda time, key: time + YEAR,
    "whole seconds": lambda time, key: float(int(time)),
    "one tag ahead": lambda time, key: time + 300 * (key == "B"),
    "one tag behind": lambda time, key: time - 300 * (key == "B"),
    "one tag frozen": lambda time, key: time if key == "A" else NOW,
}


@pytest.mark.parametrize("seconds", [0.6, 30])
@pytest.mark.parametrize("fault", STAMPS)
def test_wrong_stamps_neither_stop_nor_move_the_grid(fault, seconds):
    rig = Rig().run(6)
    right, rig.stamp = rig.stamp, STAMPS[fault]
    rig.run(seconds)
    assert rig.times[-1] == pytest.approx(rig.plant_time, abs=1.3)
    assert rig.samples[-1].readings["B"] >= rig.count - 1
    rig.stamp = right
    rig.run(12)
    assert_on_grid(rig)
    assert rig.sampler.clock.shift == 0
    assert rig.times[-1] == pytest.approx(rig.plant_time, abs=0.01)


@pytest.mark.parametrize("fault", ["missing", "frozen"])
def test_stamps_may_be_useless_from_the_start(fault):
    rig = Rig(initial_age=9000)
    rig.stamp = {"missing": lambda time, key: None, "frozen": lambda time, key: NOW - 9000}[fault]
    rig.run(20)
    assert_on_grid(rig)
    assert rig.times[-1] == pytest.approx(NOW + 20, abs=0.7)


def test_one_wild_stamp_at_the_start_does_not_set_the_time():
    rig = Rig()
    rig.send(("A", 0.5, NOW + YEAR))
    assert rig.run(6).times[-1] == pytest.approx(NOW + 6, abs=0.01)


def test_a_slow_clock_that_is_set_right_is_followed_as_an_outage():
    rig = Rig(skew=-300).run(6)
    rig.skew = 0
    rig.run(9)
    assert rig.times[-1] == pytest.approx(NOW + 15, abs=0.31)
    assert sum(each.after_outage for each in rig.samples) == 1
    assert len(rig.samples) <= 26


@pytest.mark.parametrize("speed", [1, 20])
def test_an_outage_is_skipped_and_marked(speed):
    rig = Rig(speed=speed).run(6)
    rig.sampler.suspend()
    count = len(rig.run(30).samples)
    rig.connect()
    rig.run(3)
    assert [each.after_outage for each in rig.samples].index(True) == count
    assert rig.times[count] - rig.times[count - 1] > 29 * speed
    assert rig.times[-1] == pytest.approx(rig.plant_time, abs=0.01)


@pytest.mark.parametrize("skew", [0, -300])
@pytest.mark.parametrize("frozen", [4.2, 60])
def test_the_scan_at_which_a_server_froze_does_not_set_the_time_of_those_after_it(frozen, skew):
    rig = Rig(skew=skew).run(6.1)
    rig.sampler.suspend()
    rig.moment += frozen
    rig.sampler.resume(rig.moment, NOW + rig.moment, NOW + rig.moment + skew)
    rig.send(*((key, rig.count + 1, NOW + (rig.count + 1) * 0.6 + skew) for key in "AB"))
    rig.count = int(rig.moment / 0.6)
    rig.run(4)
    for each in rig.samples:
        assert each.time == pytest.approx(NOW + skew + each.readings["A"] * 0.6, abs=0.01)
    assert all(b.after_outage for a, b in pairwise(rig.samples) if b.time - a.time > 1)
    assert rig.times[-1] == pytest.approx(rig.plant_time + skew, abs=0.6)


def test_a_clock_behind_the_checkpoint_goes_on_from_it_after_the_time_away():
    rig = Rig(speed=10, checkpoint=(NOW + 5000, 40.0)).run(3)
    assert rig.samples[0].after_outage
    assert rig.times[0] == pytest.approx(NOW + 5040, abs=0.2)
    assert rig.times[-1] - rig.times[0] == pytest.approx(29.4, abs=0.01)


def lead(rig):
    return rig.times[-1] - rig.plant_time


@pytest.mark.parametrize("keys", ["AB", "B"])
@pytest.mark.parametrize(
    "error", [lambda t: 3600, lambda t: 4, lambda t: 0.2 * t], ids=["far", "near", "fast"]
)
def test_no_single_tag_owns_the_clock(keys, error):
    rig = Rig(initial_age=0 if "A" in keys else 600)
    rig.stamp = lambda time, key: time + error(time - NOW) * (key == "B")
    rig.run(120, keys)
    assert abs(lead(rig)) < 3.5 and rig.samples[-1].readings["B"] >= rig.count - 6


def test_a_simulator_with_one_lively_tag_is_followed():
    rig = Rig(speed=10, skew=50, initial_age=60).run(10, keys="A")
    assert lead(rig) == pytest.approx(50, abs=0.6)


@pytest.mark.parametrize("pace", [1.5, 4, 100])
@pytest.mark.parametrize("keys", ["A", "AB"])
def test_a_playback_gives_no_reading_and_leaves_the_time_alone(pace, keys):
    rig = Rig().run(6, keys)
    sent = rig.count
    rig.send(*((key, None, rig.plant_time + 0.1) for key in keys))
    rig.run(16, keys="")
    back = rig.moment
    while sent < rig.count:
        rig.run(TICK, keys="")
        scans = range(sent + 1, min(10 + int((rig.moment - back) * pace / 0.6), rig.count) + 1)
        rig.send(*((key, k, NOW + k * 0.6) for key in keys for k in scans))
        sent += len(scans)
    rig.run(3, keys)
    assert_on_grid(rig)
    assert abs(lead(rig)) < 0.6 and rig.samples[-1].readings["A"] == rig.count
    assert all(each.time - NOW - 0.6 * each.readings["A"] < 3 for each in rig.samples if "A" in each.readings)


def test_a_clock_that_stood_still_for_a_while_is_no_playback():
    rig = Rig().run(6).run(16, keys="")
    rig.skew = -16
    assert rig.run(9).samples[-1].readings["A"] >= rig.count - 1 and abs(lead(rig)) < 1.3


@pytest.mark.parametrize("way", ["running", "outage", "restart", "restart without stamps"])
def test_a_fast_clock_that_is_set_right_takes_the_time_back(way):
    rig = Rig(checkpoint=(NOW + 3590, 10.0)) if "restart" in way else Rig(skew=3600).run(6)
    rig.skew = 0
    if way == "outage":
        rig.sampler.suspend()
        rig.run(30).connect()
    if "without" in way:
        rig.stamp = STAMPS["missing"]
    rig.run(9)
    assert abs(lead(rig)) < 1.3
    assert [each.set_back for each in rig.samples if each.set_back] == [pytest.approx(3600, abs=1)]
    steps = [b.time + b.set_back - a.time for a, b in pairwise(rig.samples) if not b.after_outage]
    assert steps == pytest.approx([0.6] * len(steps), abs=1e-5)


def results(rig):
    return [(each.time, each.readings["X"]) for each in rig.samples if "X" in each.readings]


def test_an_analyser_result_counts_once_and_only_if_it_was_seen_to_arrive():
    rig = Rig().run(3)
    rig.send(("X", None, None), ("X", 0.5, NOW + 3))  # the old result again, after a bad status
    rig.run(2.95)
    rig.send(("X", 0.7, NOW + 6))
    rig.run(3)
    rig.connect()  # 0.5 is in the tag, of unknown age
    assert results(rig.run(3)) == [(pytest.approx(NOW + 6), 0.7)]


@pytest.mark.parametrize(
    ("away", "stamped", "has_restarted", "time"),
    [
        (8, 3, False, 3),
        (8, None, False, 8),
        (600, 3, False, 3),
        (600, 300, False, 300),
        (600, 599.5, False, None),  # it may be the stamp of the read
        (600, None, False, None),
        (600, -9000, False, None),  # the clock was set back
        (8, 3, True, None),  # it may be the tag's start value
    ],
)
def test_a_result_that_came_while_the_link_was_down_counts_if_its_age_is_known(
    away, stamped, has_restarted, time
):
    rig = Rig().run(6)
    sampler, stamp = rig.sampler, stamped and NOW + 6 + stamped
    sampler.suspend()
    rig.moment += away
    rig.count = int(rig.moment / rig.scan)
    for restarted in (has_restarted, False):  # a first session is lost before any value has come
        sampler.forget(sampler.channels["X"], restarted)
    for _ in range(2):  # and a second one just after it
        sampler.resume(rig.moment, rig.plant_time, rig.plant_time)
        rig.send(("X", 0.7, stamp))
        sampler.forget(sampler.channels["X"], False)
    found = results(rig.run(3)) + [(at, value) for each in rig.samples for at, _, value in each.backdated]
    assert found == ([(pytest.approx(NOW + 6 + time, abs=0.7), 0.7)] if time else [])
    assert [each.skipped for each in rig.samples if each.skipped] == ([] if time else [(("X", 0.7),)])


@pytest.mark.parametrize(("scan", "count"), [(None, 1), (10, 0)])
def test_a_stamp_in_an_outage_dates_no_result_whose_tag_is_stamped_at_each_scan(scan, count):
    rig = Rig().run(6)
    channel = rig.sampler.channels["X"]
    for stamp in (NOW, NOW + (scan or 0)):
        channel.analyser.look(0.5, stamp)
    rig.sampler.suspend()
    rig.run(600)
    rig.sampler.forget(channel, has_restarted=False)
    rig.sampler.resume(rig.moment, rig.plant_time, rig.plant_time)
    rig.send(("X", 0.7, rig.plant_time - 8))
    (sample,) = (each for each in rig.run(3).samples if each.after_outage)
    assert (len(sample.backdated), len(sample.skipped)) == (count, 1 - count)


@pytest.mark.parametrize(("empty_for", "count"), [(0.5, 0), (5, 1)])
def test_an_analysers_first_result_counts_if_the_tag_was_long_empty(empty_for, count):
    rig = Rig().run(6)
    channel = rig.sampler.channels["X"]
    rig.sampler.forget(channel)
    channel.analyser.empty_at = rig.moment
    rig.send(("X", None, None))
    rig.run(empty_for)
    rig.send(("X", 0.7, rig.plant_time))
    assert len(results(rig.run(2))) == count


def test_a_result_is_not_new_because_a_server_stamps_it_again_or_has_restarted():
    rig = Rig().run(6)
    for _ in range(3):
        rig.send(("X", 0.7, rig.plant_time))
        rig.run(3)
    channel = rig.sampler.channels["X"]
    rig.sampler.forget(channel)
    channel.analyser.empty_at = rig.moment
    rig.send(("X", None, None))
    for value in (0.7, 0.8):
        rig.run(5)
        rig.send(("X", value, rig.plant_time))
    assert [value for _, value in results(rig.run(2))] == [0.7, 0.8]


def analysed(every, restamp, values, seconds=30):
    """An analyser with a result each `seconds`, behind a server that stamps its tag anew each `restamp`."""
    rig = Rig().run(6)
    rig.sampler.channels["X"].analyser.every = every
    for value in values:
        for _ in range(round(seconds / restamp)):
            rig.send(("X", value, rig.plant_time))
            rig.run(restamp)
    return rig


def test_an_equal_result_counts_where_the_tag_is_silent_between_results():
    found = results(analysed(30, 30, [0.7, 0.7, 0.7, 0.8]))
    assert found == [(pytest.approx(NOW + 6 + 30 * k, abs=0.7), x) for k, x in enumerate([0.7] * 3 + [0.8])]


@pytest.mark.parametrize(("every", "restamp"), [(30, 0.6), (30, 10), (1, 0.6), (None, 30)])
def test_an_equal_value_does_not_count_where_it_may_be_a_scan(every, restamp):
    assert [value for _, value in results(analysed(every, restamp, [0.7, 0.7, 0.8]))] == [0.7, 0.8]


@pytest.mark.parametrize("interruption", ["bad status", "reconnection", "outage"])
def test_an_equal_value_does_not_count_after_an_interruption(interruption):
    rig = analysed(30, 5, [0.7])
    if interruption == "bad status":
        rig.send(("X", None, rig.plant_time))
    else:
        rig.sampler.suspend()
    rig.run(40)
    if interruption == "reconnection":
        rig.sampler.forget(rig.sampler.channels["X"])
    if interruption != "bad status":
        rig.sampler.resume(rig.moment, rig.plant_time, rig.plant_time)
    rig.run(3).send(("X", 0.7, rig.plant_time))
    assert len(results(rig.run(2))) == 1 and rig.times[-1] > rig.plant_time - 1


def test_a_result_stamped_in_the_past_is_handed_over_with_its_time():
    rig = Rig().run(60)
    rig.send(("X", 0.7, NOW + 20))
    rig.run(2)
    assert results(rig) == []
    assert [each.backdated for each in rig.samples if each.backdated] == [((NOW + 20, "X", 0.7),)]


def test_a_result_is_not_backdated_by_a_clock_that_has_frozen():
    rig = Rig().run(6)
    rig.stamp = STAMPS["frozen"]
    rig.run(60)
    rig.send(("X", 0.7, NOW + 3))
    assert results(rig.run(2)) == [(pytest.approx(NOW + 66, abs=0.7), 0.7)]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0.05, 0.6, 2.0]), st.sampled_from([1, 1, 15]))
def test_whatever_the_stamps_time_rises_and_samples_keep_coming(seed, period, speed):
    chance = random.Random(seed)
    rig = Rig(period=period, speed=speed).run(3)
    faults = [
        *STAMPS.values(),
        rig.stamp,
        lambda time, key: time + chance.uniform(-1e4, 1e4) * (chance.random() < 0.2),
    ]
    for _ in range(8):
        rig.stamp = chance.choice(faults)
        rig.run(chance.choice([0.1, 1, 7]), keys=chance.choice(["AB", "AB", "A", ""]))
    assert all(b - a > period / 2 for a, b in pairwise(rig.times))
    assert rig.times[-1] < NOW + 2e4
    arrivals = [each.received for each in rig.samples] + [rig.moment]
    assert max(b - a for a, b in pairwise(arrivals)) < max(2.5, 2.5 * period)
