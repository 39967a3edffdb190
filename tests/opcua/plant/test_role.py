"""Who writes, in simulated time: two services, a server with delays, and seeded chance."""

import heapq
from itertools import count, pairwise
from random import Random

import pytest

from stirsense.opcua.plant.role import Beats, Role

PERIOD, LIMIT = 0.2, 2.0
SEEDS = range(15)


class Service:
    def __init__(self, plant, name, limit):
        self.plant, self.name, self.role = plant, name, Role()
        self.tags = [Beats(), Beats()]
        self.is_away, self.can_beat, self.arrives_at = False, True, 0.0
        if limit:
            self.role.join_pair(limit)
        self.role.listeners.append(lambda _: [each.start_anew() for each in self.tags])

    def send(self):
        """The wait until a request is at the server. Those of one session keep their order."""
        self.arrives_at = max(self.arrives_at + 1e-6, self.plant.now + self.plant.delay())
        return self.arrives_at - self.plant.now

    def look(self):
        plant = self.plant
        while True:
            yield plant.chance.uniform(0.05, 0.1)
            if not self.is_away:
                asked_at = plant.now
                yield self.send()
                seen = dict(zip(self.tags, plant.values, strict=True))
                yield plant.delay()
                self.role.judge(seen, self.can_beat, asked_at, plant.now)

    def write(self, k, phase):
        plant, beats = self.plant, self.tags[k]
        while True:
            yield PERIOD - (plant.now - phase + 1e-6) % PERIOD + plant.delay()
            if not self.is_away and self.can_beat and self.role.may_write(plant.now):
                beats.count += 1
                value = beats.count % 2 == 1 if plant.is_bit else beats.count % 2**15
                beats.note_sent(value, plant.now)
                yield self.send()
                plant.values[k], self.role.beat_at = value, plant.now
                plant.writes.append((plant.now, self.name))
                if plant.handshake is not None:
                    yield plant.chance.uniform(0, plant.reset_within)
                    plant.values[k] = plant.handshake

    def talk(self, other):
        while True:
            yield 0.5
            if not self.is_away and not other.is_away:
                age = self.plant.now - other.role.beat_at
                self.role.hear_partner(other.role.is_active, age, other.name < self.name, self.plant.now)


class Plant:
    def __init__(self, seed, limit=LIMIT, talking=False, is_bit=False, handshake=None, reset_within=0.0):
        self.chance, self.now, self.values, self.writes = Random(seed), 0.0, [0, 0], []
        self.is_bit, self.handshake, self.reset_within = is_bit, handshake, reset_within
        self.services = a, b = [Service(self, name, limit) for name in "ab"]
        self._queue, self._order = [], count()
        for each, other in ((a, b), (b, a)):
            phase = self.chance.uniform(0, PERIOD) * (seed % 2)  # else both sample the same scans
            for job in (
                each.look(),
                each.write(0, phase),
                each.write(1, phase),
                *[each.talk(other)] * talking,
            ):
                heapq.heappush(self._queue, (0.0, next(self._order), job))

    def delay(self):
        return self.chance.uniform(0.001, 0.005)

    def run(self, seconds):
        """The names of those that wrote."""
        start = self.now
        while self.now < start + seconds:
            self.now, _, job = heapq.heappop(self._queue)
            heapq.heappush(self._queue, (self.now + next(job), next(self._order), job))
        return {name for time, name in self.writes if time > start}

    def settled(self):
        self.run(5)
        (writer,) = self.run(5)
        active, standby = sorted(self.services, key=lambda each: each.name != writer)
        assert active.role.is_active and not standby.role.is_active
        return active, standby


KINDS = {
    "counter": {},
    "bit": {"talking": True, "is_bit": True},
    "handshake": {"talking": True, "handshake": 0},
}


@pytest.mark.parametrize("kind", KINDS)
def test_one_writer_remains_and_the_other_takes_over_in_time(kind):
    for seed in SEEDS:
        plant = Plant(seed, **KINDS[kind])
        assert not plant.run(LIMIT)
        active, standby = plant.settled()
        active.is_away, began = True, plant.now
        plant.run(LIMIT + plant.chance.uniform(0.5, 3))
        resumed = next(time for time, name in plant.writes if time > began and name == standby.name)
        assert LIMIT - PERIOD * 3.5 < resumed - began < LIMIT + 2 * PERIOD
        active.is_away = False
        assert plant.run(3) == {standby.name} and not active.role.is_active


def test_two_active_services_settle_within_samples_and_leave_no_gap():
    for seed in SEEDS:
        plant = Plant(seed)
        _, standby = plant.settled()
        standby.role.take_over(began := plant.now)
        plant.run(8 * PERIOD)
        assert len(plant.run(3)) == 1
        assert max(b - a for (a, _), (b, _) in pairwise(plant.writes) if a > began) < 1.5 * PERIOD


def test_a_short_absence_or_one_stray_write_changes_nothing():
    for seed in SEEDS:
        plant = Plant(seed)
        active, _ = plant.settled()
        active.is_away = True
        plant.run(0.7 * LIMIT)
        active.is_away = False
        assert plant.run(1) == {active.name}
        plant.values[0] = 31000
        assert plant.run(3) == {active.name} and active.role.is_active


def test_a_service_without_estimates_makes_way_only_for_one_that_has_them():
    plant = Plant(0, talking=True)
    active, standby = plant.settled()
    active.can_beat = standby.can_beat = False
    plant.run(3 * LIMIT)
    assert active.role.is_active and not standby.role.is_active
    standby.can_beat = True
    assert plant.run(1) == {standby.name} and not active.role.is_active


@pytest.mark.parametrize("handshake", [0, -1])
def test_a_handshake_is_no_second_writer(handshake):
    plant = Plant(0, limit=None, handshake=handshake, reset_within=PERIOD / 2)
    plant.services[1].is_away = True
    for _ in range(100):
        plant.run(0.1)
        assert not plant.services[0].tags[0].has_second_writer(plant.now)


def test_reads_that_lag_behind_the_writes_are_no_second_writer():
    beats = Beats()
    for beat in range(100):
        beats.note_sent(beat, beat * PERIOD)
        beats.note_seen(max(beat - 20, 0), beat * PERIOD)
        assert not beats.has_second_writer(beat * PERIOD)
