"""The service under random faults and kills: `python benchmarks/soak.py [--minutes 20] [--seed N]`.

It exits with 1 if memory grows, a NaN is published, a stale estimate is marked good, a lab result is lost,
the service dies or logs a traceback, or estimates do not return. It also reports how often a good estimate
was far from the truth, which a twin of the plant works out, so that it is known while the link is down too.
"""

import argparse
import math
import statistics
import sys
import tempfile
import time
from collections import Counter, deque
from pathlib import Path
from random import Random

import psutil

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.soak_rig import UNITS, Rig

LOOK_SECONDS = 0.25
STALE_SECONDS = 3.0 + LOOK_SECONDS
RETURN_SECONDS = 10.0
MAX_GROWTH_MB = 8.0
FAR_SDS = 4.0
KILLING_SHARE = 0.4  # of the run; the rest is one process, whose memory is judged
SILENCING = ("down", "freeze", "stall")
FAULTS = [
    *SILENCING, "shift", "limit 5", "missing {unit}.T1", "missing {unit}.F0", "refuse-writes",
    "slow-writes 4", "no-timestamps", "no-source-timestamps", "frozen-timestamps", "skew 300", "skew -300",
    "jump-1970", "jump-next-year", "bad {unit}.T1", "bad {unit}.Tj0", "uncertain {unit}.Tj1",
    "nan {unit}.Tj1", "huge {unit}.T1", "huge {unit}.F0", "spike {unit}.T1", "stuck {unit}.T1",
    "drift {unit}.Tj1 2", "offset {unit}.T1 2",
]  # fmt: skip


class Soak:
    def __init__(self, rig: Rig, seed: int) -> None:
        self.rig = rig
        self.chance = Random(seed)
        self.failures: Counter[str] = Counter()
        self.counts: Counter[str] = Counter()
        self.far_after: Counter[str] = Counter()
        self.memory: list[float] = []
        self.results: dict[tuple[str, str], float] = {}
        self.event = "the start"
        self.silent_since = math.inf
        self.started = time.monotonic()
        self.news: dict[str, tuple[object, float]] = {}  # by output: what it last showed, and since when
        self.samples: deque[tuple[str, str, float]] = deque(maxlen=150)

    def run(self, seconds: float) -> None:
        faults: list[str] = []
        self.watch(20)
        while (elapsed := time.monotonic() - self.started) < seconds:
            if elapsed < KILLING_SHARE * seconds and self.chance.random() < 0.4:
                self.kill_service()
            else:
                faults = faults or self.chance.sample(FAULTS, len(FAULTS))
                self.suffer(faults.pop().format(unit=self.chance.choice(list(UNITS))))
            self.expect_estimates()
            self.watch(self.chance.uniform(8, 20))
            self.enter_lab_result()
        self.judge_memory()
        self.kill_service()

    def suffer(self, fault: str) -> None:
        self.note(fault)
        self.rig.plant.send(fault)
        self.silent_since = time.monotonic() if fault in SILENCING else math.inf
        self.watch(self.chance.uniform(4, 15))
        self.silent_since = math.inf
        self.rig.plant.send("clear")

    def kill_service(self) -> None:
        self.note("SIGKILL")
        self.enter_lab_result()
        time.sleep(self.chance.uniform(0, 0.01))
        self.check_log()
        self.rig.restart_service()
        self.memory.clear()
        self.news.clear()
        listed = {
            (unit, each["time"]): each["values"]["lab"]
            for unit in UNITS
            for each in self.rig.service.http.get("/lab", params={"unit": unit}).json()
        }
        if not self.results.items() <= listed.items():
            self.fail("a lab result was lost", self.results.items() - listed.items())

    def enter_lab_result(self) -> None:
        if self.samples:
            unit, moment, true = self.samples.popleft()
            body = {"unit": unit, "time": moment, "values": {"lab": self.chance.gauss(true, 0.01)}}
            if (answer := self.rig.service.http.post("/lab", json=body)).is_success:
                self.results[unit, moment] = body["values"]["lab"]
            else:
                print(f"         a lab result was refused: {answer.text}")

    def expect_estimates(self) -> None:
        self.look()
        since = time.monotonic()
        while any(self.news.get(unit, (0, 0.0))[1] <= since for unit in UNITS):
            if time.monotonic() - since > RETURN_SECONDS:
                self.fail("estimates did not return", self.rig.service.estimate().get("reason"))
                return
            self.watch(LOOK_SECONDS)

    def watch(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            self.look()
            time.sleep(LOOK_SECONDS)

    def look(self) -> None:
        self.memory.append(psutil.Process(self.rig.service.process.pid).memory_info().rss / 1e6)
        for unit in UNITS:
            asked = time.monotonic()
            if "states" in (estimate := self.rig.service.estimate(unit)):
                self.judge_estimate(unit, estimate, asked)
            asked = time.monotonic()
            value, beat = self.rig.hosted(f"{unit}.CA1", f"{unit}.heartbeat")
            if not value.StatusCode.is_bad():
                self.judge(
                    f"{unit} hosted", [value.Value.Value], beat.Value.Value, value.StatusCode.is_good(), asked
                )

    def judge(self, output: str, numbers: list, count: int, is_good: bool, asked: float) -> None:
        if not all(isinstance(each, float | int) and math.isfinite(each) for each in numbers):
            self.fail("a NaN was published", output)
        if self.news.get(output, (None,))[0] != count:
            self.news[output] = count, time.monotonic()
        if is_good and (age := asked - min(self.news[output][1], self.silent_since)) > STALE_SECONDS:
            self.fail("a stale estimate was marked good", f"{output}, {age:.1f} s old")

    def judge_estimate(self, unit: str, estimate: dict, asked: float) -> None:
        quantities = estimate["states"] | estimate["parameters"]
        numbers = [each[key] for each in quantities.values() for key in ("value", "sd")]
        is_good, truth = estimate["quality"] == "good", self.rig.truth(unit)
        self.judge(unit, numbers, estimate["sequence"], is_good, asked)
        self.counts[estimate["quality"]] += 1
        if is_good:
            self.samples.append((unit, estimate["time"], truth["CA1"]))
            states = ((truth[name], each) for name, each in estimate["states"].items() if name[0] == "C")
            errors = [abs(each["value"] - true) / each["sd"] for true, each in states]
            self.counts.update(values=len(errors), inside=sum(error < 1.96 for error in errors))
            if max(errors) > FAR_SDS:
                self.far_after[f"{self.event} ({unit})"] += 1

    def judge_memory(self) -> None:
        quarter = len(self.memory) // 4
        early, late = (statistics.median(self.memory[each * quarter :][: quarter + 1]) for each in (1, 3))
        print(f"memory since the last kill: {early:.1f} MB in the second quarter, {late:.1f} MB in the last")
        if late - early > MAX_GROWTH_MB:
            self.fail("memory grew", f"{late - early:.1f} MB")

    def check_log(self) -> None:
        if "Traceback" in (log := self.rig.service.log):
            self.fail("a traceback was logged", log[log.index("Traceback") :][:3000])

    def note(self, event: str) -> None:
        self.event = event
        self.counts["kills" if event == "SIGKILL" else "faults"] += 1
        print(f"{time.monotonic() - self.started:6.0f} s {event}", flush=True)

    def fail(self, what: str, detail: object) -> None:
        if self.failures[what] < 5:
            print(f"FAILED after {self.event}: {what}: {detail}", flush=True)
        self.failures[what] += 1

    def report(self) -> None:
        counts = self.counts
        print(f"{counts['faults']} faults, {counts['kills']} kills, {len(self.results)} lab results")
        print("estimates seen:", ", ".join(f"{counts[each]} {each}" for each in ("good", "uncertain", "bad")))
        if counts["good"]:
            print(f"good concentrations inside their 95% interval: {counts['inside'] / counts['values']:.1%}")
            share = self.far_after.total() / counts["good"]
            print(f"good estimates with one over {FAR_SDS:g} sd from the truth: {share:.2%}")
        else:
            self.fail("no estimate was good", self.rig.service.estimate().get("reason"))
        for event, count in self.far_after.most_common(10):
            print(f"  {count} during or after {event}")
        print(f"FAILED: {dict(self.failures)}" if self.failures else "passed")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=Random().randrange(10**6))
    parser.add_argument("--log", type=Path, help="a file for the service's log")
    options = parser.parse_args()
    print(f"seed {options.seed}")
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), options.seed, options.log) as rig:
        soak = Soak(rig, options.seed)
        soak.run(options.minutes * 60)
        soak.report()
    return bool(soak.failures)


if __name__ == "__main__":
    sys.exit(main())
