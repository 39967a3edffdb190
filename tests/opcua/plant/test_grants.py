"""The grid behind a server that grants little, on a virtual clock."""

import random
from collections import defaultdict
from itertools import pairwise

import pytest

from stirsense.opcua.plant.analyser import Analyser
from stirsense.opcua.plant.sampling import RAREST_RESPONSE, Channel, Sampler
from stirsense.opcua.plant.subscription import Grant

NOW = 1_800_000_000.0
TICK = 0.05


class Server:
    """Samples, queues and publishes as Part 4 says. T counts the scans, F steps, and X is an analyser."""

    def __init__(self, period, grant, stamped=True, analyser=7.3):
        self.grant, self.stamped, self.analyser = grant, stamped, analyser
        self.samples, self.results, self.sent = [], [], defaultdict(list)
        self.channels = {key: Channel(key, Analyser() if key == "X" else None) for key in "FTX"}
        self.channels["T"].interval = self.channels["X"].interval = grant.interval
        self.sampler = Sampler("u", period, self.channels.values(), self.samples.append)
        self.sampler.expect(grant.publishing, [grant.sampling])
        self.sampler.resume(0.0, NOW, NOW)
        self.tags = {"F": (1.0, NOW - 999), "T": (0.0, NOW), "X": (-1.0, NOW - 99)}
        self.seen, self.queues = {}, defaultdict(list)
        self.ticks, self.published_at, self.is_lively = 0, 0.0, True

    def run(self, seconds):
        for _ in range(round(seconds / TICK)):
            self.ticks += 1
            moment = self.ticks * TICK
            self._scan(moment)
            if self._is_time(self.grant.sampling):
                self._sample()
            if self._is_time(self.grant.publishing):
                self._publish(moment)
            elif self.grant.publishing > RAREST_RESPONSE:  # the link's own checks
                self.sampler.advance(moment, moment, is_silent=True)
        return self

    def _is_time(self, interval):
        return self.ticks % round(interval / TICK) == 0

    def _scan(self, moment):
        if self.is_lively and self.ticks % 5 == 1:
            self.tags["T"] = float(self.ticks), NOW + moment
        if self.ticks % 410 == 0:
            self.tags["F"] = self.tags["F"][0] + 1, NOW + moment
        if self._is_time(self.analyser):
            self.tags["X"] = moment, NOW + moment
            self.results.append(moment)

    def _sample(self):
        for key, (value, stamp) in self.tags.items():
            if self.seen.get(key) != value:
                self.seen[key] = value
                self.queues[key] = [*self.queues[key], (value, stamp)][-self.grant.queue :]

    def _publish(self, moment):
        changes = []
        for key, queue in self.queues.items():
            changes += [
                (self.channels[key], value, stamp if self.stamped else None) for value, stamp in queue
            ]
            self.sent[key] += [value for value, _ in queue]
        self.queues.clear()
        for part in (
            (changes[:-1], changes[-1:]) if self.ticks % 2 else (changes,)
        ):  # X may come a little later
            if part:
                self.sampler.feed(part, moment)
                self.sampler.advance(self.published_at, moment)
        self.sampler.advance(self.published_at, moment)
        self.published_at = moment

    def counted(self):
        """Each result, with the time that it was given."""
        found = [(each.readings["X"], each.time) for each in self.samples if "X" in each.readings]
        return sorted(found + [(value, time) for each in self.samples for time, _, value in each.backdated])

    def assert_steady(self):
        period = self.sampler.period
        for before, sample in pairwise(self.samples):
            assert sample.time - before.time == pytest.approx(period, abs=1e-5)
            assert sample.received - before.received <= before.longest_gap()
            assert "F" in sample.readings and not sample.after_outage
        assert self.ticks * TICK - self.samples[-1].received <= self.samples[-1].longest_gap()


GRANTS = {
    "as asked": (1.0, Grant(0.5, 0.05, 100)),
    "slow publishing": (1.0, Grant(0.5, 5.0, 100)),
    "slow sampling": (1.0, Grant(5.0, 0.1, 100)),
    "sampling at the period": (5.0, Grant(5.0, 0.1, 100)),
    "a queue of 1": (0.25, Grant(0.1, 1.0, 1)),
    "a queue of 3": (0.25, Grant(0.25, 2.0, 3)),
    "everything slow": (1.0, Grant(3.0, 4.0, 2)),
}


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("name", GRANTS)
def test_the_grid_is_steady_and_nothing_counts_twice_or_is_lost(name, stamped):
    period, grant = GRANTS[name]
    server = Server(period, grant, stamped, analyser=7.3 if stamped else 11.3).run(150)
    server.assert_steady()
    readings = [each.readings["T"] for each in server.samples if "T" in each.readings]
    assert readings == sorted(set(readings))
    sent = [value for value in server.sent["T"] if readings[0] <= value <= readings[-1]]
    assert len(readings) >= min(len(sent), len(server.samples)) - 1
    counted = server.counted()
    assert [value for value, _ in counted if 15 < value < 130] == [t for t in server.results if 15 < t < 130]
    error = period + max(1.0, period) if stamped else period + 2 * grant.delay
    assert all(abs(time - NOW - value) <= error for value, time in counted)
    assert server.sampler.clock.shift == 0


@pytest.mark.parametrize("name", ["slow publishing", "slow sampling", "everything slow"])
def test_a_step_of_an_input_is_in_the_sample_of_its_time_even_if_all_else_is_quiet(name):
    server = Server(*GRANTS[name]).run(30)
    server.is_lively = False
    server.run(120).assert_steady()
    steps = [b.time - NOW for a, b in pairwise(server.samples) if a.readings["F"] != b.readings["F"]]
    assert steps[1:6] == pytest.approx([20.5 * k for k in range(2, 7)], abs=1.0)


def test_a_polled_sensor_does_not_run_ahead_of_an_input_that_is_published_late():
    server = Server(*GRANTS["slow publishing"])
    server.is_lively = False
    server.sampler.expect(5.0 + 1.0, [0.5])
    for second in range(1, 100):
        server.run(0.5).sampler.feed([(server.channels["T"], second, NOW + second - 0.5)], second - 0.5)
        server.run(0.5)
    server.assert_steady()
    steps = [b.time - NOW for a, b in pairwise(server.samples) if a.readings["F"] != b.readings["F"]]
    assert steps == pytest.approx([20.5, 41, 61.5, 82], abs=1.0)


def test_a_result_that_a_slow_server_stamps_anew_at_each_look_counts_once():
    server = Server(*GRANTS["slow sampling"], analyser=999).run(10)
    server.channels["X"].analyser.every = 8.0
    for _ in range(6):
        server.sampler.feed([(server.channels["X"], 0.7, NOW + server.ticks * TICK)], server.ticks * TICK)
        server.run(5)
    assert [value for value, _ in server.counted()] == [0.7]


def test_a_quiet_sensor_counts_again_but_no_more_often_than_the_server_looks():
    server = Server(*GRANTS["slow sampling"]).run(30)
    server.is_lively = False
    times = [each.time for each in server.run(100).samples[35:] if "T" in each.readings]
    assert all(5 <= b - a < 10.5 for a, b in pairwise(times))
    assert times[-1] > NOW + 110


@pytest.mark.parametrize("seed", range(20))
def test_whatever_is_granted_samples_keep_their_pace_and_each_result_counts_once(seed):
    chance = random.Random(seed)
    grant = Grant(chance.choice([0.1, 1.0, 2.5]), chance.choice([0.05, 0.5, 3.0]), chance.choice([1, 4, 100]))
    server = Server(chance.choice([0.25, 1.0, 3.0]), grant).run(15)
    for _ in range(5):
        server.is_lively = not server.is_lively
        server.run(chance.uniform(2, 20))
    server.run(20).assert_steady()
    made = [each for each in server.results if 15 < each < server.ticks * TICK - 20]
    assert [value for value, _ in server.counted() if made[0] <= value <= made[-1]] == made


@pytest.mark.parametrize("stamped", [True, False])
def test_results_that_come_while_no_samples_are_taken_count_at_their_times(stamped):
    server = Server(*GRANTS["as asked"], stamped).run(14.9)
    server.sampler.suspend()
    server.run(20)
    server.sampler.resume(34.9, NOW + 34.9, NOW + 34.9)
    counted = server.run(5).counted()
    assert [value for value, _ in counted] == server.results
    assert all(abs(time - NOW - value) <= 2 for value, time in counted)


def test_a_result_that_waits_for_its_sample_outlives_an_edit_and_a_new_session():
    server = Server(10.0, Grant(0.5, 0.05, 100), analyser=26.0).run(27)
    server.channels["X"].key = "renamed"
    server.sampler.rewire(10.0, server.channels.values(), server.samples.append)
    server.sampler.forget(server.channels["X"])
    assert [each.readings.get("renamed") for each in server.run(10).samples[-2:]] == [None, 26.0]
