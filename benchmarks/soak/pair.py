"""Kills, freezes and cuts off the active service of a pair: `python -m benchmarks.soak.pair [--times 20]`.

A lab result is entered just before each fault, and another while it lasts. It exits with 1 if writing
resumes late or with a step, both services write, a result is lost, or a traceback is logged.
"""

import argparse
import signal
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from random import Random

from benchmarks.soak.rig import PERIOD, unit_table
from tests.support.pair import Member, Pair
from tests.support.plant import PlantSim
from tests.support.service import wait_until

UNIT = "train3"
TAKEOVER_AFTER = 2.0  # as long as the link takes to call a server silent
LONGEST_HOLD = 4.0  # after the takeover; so some faults outlast the session's timeout, and some do not
FAULTS = ("kill", "freeze", "cut off")
VALUE, BEAT = f"{UNIT}.CA1_estimate", f"{UNIT}.estimate_heartbeat"


class Trial:
    def __init__(self, pair: Pair, seed: int) -> None:
        self.pair, self.chance = pair, Random(seed)
        self.results: dict[str, float] = {}
        self.figures: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self.failures: list[str] = []

    def suffer(self, fault: str) -> None:
        active, standby = self.pair.settled()
        for each in (active, standby):
            each.service.estimate_that(lambda estimate: estimate["quality"] == "good", seconds=120)
        time.sleep(self.chance.uniform(0, PERIOD))
        self.enter_result(active)
        before = active.service.estimate()["states"]["CA1"]
        began = time.time()
        self.switch(fault, active, True)
        resumed, value = self.first_write_of_another(began)
        self.expect(standby.results(UNIT) == self.results, "the new writer lacks a lab result")
        self.enter_result(standby)
        time.sleep(self.chance.uniform(0, LONGEST_HOLD))
        self.switch(fault, active, False)
        self.expect(self.pair.settled()[0] is standby, "the service that was away took over again")
        wait_until(lambda: active.results(UNIT) == self.results, 30, lambda: "a lab result was lost")
        delay, step = resumed - began, abs(value - before["value"]) / before["sd"]
        self.figures[fault].append((delay, step))
        print(f"{fault:8} writing resumed after {delay:.2f} s, with a step of {step:.2f} sd", flush=True)
        self.expect(delay <= TAKEOVER_AFTER + 2 * PERIOD, "writing resumed late")
        self.expect(step < 1, "the value stepped")
        self.judge_writers(fault, resumed)

    def switch(self, fault: str, member: Member, is_on: bool) -> None:
        if fault == "freeze":
            member.service.process.send_signal(signal.SIGSTOP if is_on else signal.SIGCONT)
        elif fault == "cut off":
            self.pair.cut_off(member, is_on)
        elif is_on:
            self.check_log(member.kill())
        else:
            member.start()

    def first_write_of_another(self, began: float) -> tuple[float, float]:
        """When the heartbeat moved again, and the value that it vouched for."""
        after = began + TAKEOVER_AFTER / 2
        ((resumed, _), *_) = wait_until(lambda: self.pair.written.since(BEAT, after))
        return resumed, wait_until(lambda: self.pair.written.since(VALUE, after))[0][1]

    def judge_writers(self, fault: str, since: float) -> None:
        """One writer counts in ones. A write that was on its way at a cut may still arrive, but only one."""
        counts = [count for _, count in self.pair.written.since(BEAT, since)]
        jumps = sum((b - a) % 2**15 != 1 for a, b in pairwise(counts))
        self.expect(jumps <= 2 * (fault == "cut off"), f"both wrote: the heartbeat jumped {jumps} times")
        qualities = [code for _, code in self.pair.written.since(f"{UNIT}.estimate_quality", since)]
        self.expect(2 not in qualities, "the quality was bad after the takeover")

    def enter_result(self, member: Member) -> None:
        estimate = member.service.estimate_that(lambda estimate: estimate["time"] not in self.results)
        value = self.chance.gauss(self.pair.written.of[f"truth.{UNIT}.CA1"][-1][1], 0.01)
        member.http.post("/lab", json={"time": estimate["time"], "values": {"lab": value}}).raise_for_status()
        self.results[estimate["time"]] = value

    def check_log(self, log: str) -> None:
        self.expect("Traceback" not in log, f"a traceback was logged: {log.partition('Traceback')[2][:3000]}")

    def expect(self, condition: bool, failure: str) -> None:
        if not condition:
            print(f"FAILED: {failure}", flush=True)
            self.failures.append(failure)

    def report(self) -> None:
        print(f"the limits are {TAKEOVER_AFTER + 2 * PERIOD:g} s and 1 sd; {len(self.results)} lab results")
        for fault, figures in self.figures.items():
            delays, steps = zip(*figures, strict=True)
            print(
                f"{fault:8} {len(delays)} times: median {statistics.median(delays):.2f} s, "
                f"longest {max(delays):.2f} s, largest step {max(steps):.2f} sd"
            )
        print(f"FAILED {len(self.failures)} times" if self.failures else "passed")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, default=20, help="of each fault")
    parser.add_argument("--seed", type=int, default=Random().randrange(10**6))
    parser.add_argument("--backfill", help="such as 1h: a service that was away then reads what it missed")
    options = parser.parse_args()
    print(f"seed {options.seed}")
    with (
        tempfile.TemporaryDirectory() as folder,
        # Steady feeds, so that a step is the takeover's and not the plant's.
        PlantSim("--period", PERIOD, "--seed", options.seed, "--plc", "--steady") as plant,
        Pair(Path(folder), plant, {UNIT: unit_table(UNIT, 1)}, TAKEOVER_AFTER, options.backfill) as pair,
    ):
        trial = Trial(pair, options.seed)
        for fault in trial.chance.sample(FAULTS * options.times, len(FAULTS) * options.times):
            trial.suffer(fault)
        for member in pair.members:
            trial.check_log(member.service.log)
        trial.report()
    return bool(trial.failures)


if __name__ == "__main__":
    sys.exit(main())
