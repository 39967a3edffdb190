"""The service under random faults, chores and kills.

    python -m benchmarks.soak.service [--minutes 20] [--seed N]

It exits with 1 if memory grows, a NaN is published, a stale or cut-off value is marked good, a result is lost
or counted twice, a chore costs a sample, the service dies or logs a traceback, or estimates do not return.
It also reports how often a good estimate was far from the truth, which a twin of the plant works out, so
that it is known while the link is down too.
"""

import argparse
import math
import statistics
import sys
import tempfile
import time
from collections import Counter, deque
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from random import Random

import psutil

from benchmarks.soak.chores import CHORES
from benchmarks.soak.rig import PERIOD, UNITS, Rig

LOOK_SECONDS = 0.25
STALE_SECONDS = 3.0 + LOOK_SECONDS
SLOW_STALE_SECONDS = STALE_SECONDS + 4.0  # twice the granted interval more
RETURN_SECONDS = 10.0
MAX_GROWTH_MB = 8.0
FAR_SDS = 4.0
MAX_WRITTEN_LAG = 0.1  # mol/L between the plant's tag and the estimate a moment later
KILLING_SHARE = 0.4  # of the run; the rest is one process, whose memory is judged
SILENCING = ("down", "freeze", "stall", "suspended")
GRANTS = (
    "slow-publishing",
    "slow-sampling",
    "queue",
    "max-items",
    "max-subscriptions",
)  # each ends the session
FAULTS = [
    *SILENCING, "shift", "limit 5", "missing {unit}.T1", "missing {unit}.F0", "refuse-writes",
    "slow-writes 4", "no-timestamps", "no-source-timestamps", "frozen-timestamps", "skew 300", "skew -300",
    "jump-1970", "jump-next-year", "bad {unit}.T1", "bad {unit}.Tj0", "uncertain {unit}.Tj1",
    "nan {unit}.Tj1", "huge {unit}.T1", "huge {unit}.F0", "spike {unit}.T1", "stuck {unit}.T1",
    "drift {unit}.Tj1 2", "offset {unit}.T1 2",
]  # fmt: skip
SERVERS = [
    "slow-publishing 2", "slow-sampling 2", "queue 1", "slow-publishing 1; queue 1", "max-items 10",
    "max-subscriptions 0", "lose-messages 5", "lose-messages 5; no-republish", "deadband {unit}.T1 0.1",
    "report-deadband {unit}.T1 0.5", "clamp-writes {unit}.CA1_estimate 0", "high-limit {unit}.T1 250",
    "low-limit {unit}.T1 400", "override {unit}.T1 300",
]  # fmt: skip
KINDS = {"faults": FAULTS, "servers": SERVERS, "chores": list(CHORES)}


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
        self.stale_seconds = STALE_SECONDS
        self.started = time.monotonic()
        self.outages = [(-math.inf, self.started + 1)]
        self.news: dict[str, tuple[object, float]] = {}  # by output: what it last showed, and since when
        self.samples: deque[tuple[str, str, float]] = deque(maxlen=150)

    def run(self, seconds: float, kinds: list[str]) -> None:
        waiting: dict[str, list[str]] = {kind: [] for kind in kinds}
        self.watch(20)
        while (elapsed := time.monotonic() - self.started) < seconds:
            kind, unit = self.chance.choice(kinds), self.chance.choice(list(UNITS))
            if elapsed < KILLING_SHARE * seconds and self.chance.random() < 0.3:
                self.kill_service()
            else:
                waiting[kind] = waiting[kind] or self.chance.sample(KINDS[kind], len(KINDS[kind]))
                act = self.do_chore if kind == "chores" else self.suffer
                act(waiting[kind].pop(), unit)
            self.expect_estimates()
            self.watch(self.chance.uniform(5, 12))
            self.enter_lab_result()
        self.judge_memory()
        self.judge_analysers()
        self.kill_service()

    def suffer(self, fault: str, unit: str) -> None:
        kind, text, began = fault.split()[0], fault.format(unit=unit), time.monotonic()
        self.note(text, "faults")
        for line in text.split("; "):
            self.rig.plant.send(line)
        self.silent_since = time.monotonic() if kind in SILENCING else math.inf
        self.stale_seconds = SLOW_STALE_SECONDS if kind in GRANTS else STALE_SECONDS
        if kind in GRANTS:
            self.expect_estimates()
            self.excuse(began)
        self.watch(self.chance.uniform(4, 15) + 10 * (kind in GRANTS))
        if kind not in SILENCING:
            self.judge_written(unit)
        self.silent_since, ended = math.inf, time.monotonic()
        self.rig.plant.send("clear")
        self.expect_estimates()
        self.stale_seconds = STALE_SECONDS
        if kind in GRANTS or kind in (*SILENCING, "shift"):
            self.excuse(ended if kind in GRANTS else began)

    def do_chore(self, name: str, unit: str) -> None:
        self.note(f"{name} {unit}", "chores")
        http, began = self.rig.service.http, time.monotonic()
        steady = [each for each in UNITS if each != unit or name != "remove"]
        since = {each: self.rig.service.estimate(each)["time"] for each in steady}
        with CHORES[name](self.rig, unit):
            self.watch(self.chance.uniform(4, 8))
        self.expect_estimates()
        self.judge_written(unit)
        if unit not in steady:
            self.excuse(began)
        for each, start in since.items():
            rows = http.get("/history", params={"unit": each, "start": start, "limit": 5000}).json()
            times = [datetime.fromisoformat(row["time"]).timestamp() for row in rows]
            if (gap := max(b - a for a, b in pairwise(times))) > 1.5 * PERIOD:
                self.fail("a chore cost a sample", f"{each} has a gap of {gap:.1f} s")

    def excuse(self, since: float) -> None:
        """From then until now no analyser was seen. A result that was on its way is lost too."""
        self.outages.append((since - SLOW_STALE_SECONDS, time.monotonic() + 1))

    def kill_service(self) -> None:
        self.note("SIGKILL", "kills")
        began = time.monotonic()
        self.enter_lab_result()
        time.sleep(self.chance.uniform(0, 0.01))
        self.check_log()
        self.rig.restart_service()
        self.excuse(began)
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
        for unit in self.rig.tables["units"]:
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
        if is_good and (age := asked - min(self.news[output][1], self.silent_since)) > self.stale_seconds:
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

    def judge_written(self, unit: str) -> None:
        value, quality = self.rig.written(unit)
        shown = self.rig.service.estimate(unit)["states"]["CA1"]["value"]
        if quality == 0 and abs(value - shown) > MAX_WRITTEN_LAG:
            self.fail("the plant had a wrong value beside good", f"{unit}: {value:.3f} for {shown:.3f}")

    def judge_analysers(self) -> None:
        due = [each for each in self.rig.analysed if each[0] < time.monotonic() - SLOW_STALE_SECONDS]
        for unit, reactors in UNITS.items():
            scores = self.rig.service.http.get("/validation", params={"unit": unit, "results": 5000}).json()
            taken = [each["value"] for each in scores["sensors"][f"CA{reactors}"]["results"]]
            for moment, value in ((moment, value) for moment, name, value in due if name == unit):
                count = sum(math.isclose(each, value, rel_tol=1e-7) for each in taken)  # the tags are Floats
                self.counts.update(reported=1, taken=count)
                if count > 1 or not (count or any(start <= moment <= end for start, end in self.outages)):
                    what = "counted twice" if count else "lost"
                    self.fail(f"an analyser result was {what}", f"{unit} at {moment - self.started:.0f} s")

    def judge_memory(self) -> None:
        quarter = len(self.memory) // 4
        early, late = (statistics.median(self.memory[each * quarter :][: quarter + 1]) for each in (1, 3))
        print(f"memory since the last kill: {early:.1f} MB in the second quarter, {late:.1f} MB in the last")
        if late - early > MAX_GROWTH_MB:
            self.fail("memory grew", f"{late - early:.1f} MB")

    def check_log(self) -> None:
        if "Traceback" in (log := self.rig.service.log):
            self.fail("a traceback was logged", log[log.index("Traceback") :][:3000])

    def note(self, event: str, kind: str) -> None:
        self.event = event
        self.counts[kind] += 1
        print(f"{time.monotonic() - self.started:6.0f} s {event}", flush=True)

    def fail(self, what: str, detail: object) -> None:
        if self.failures[what] < 5:
            print(f"FAILED after {self.event}: {what}: {detail}", flush=True)
        self.failures[what] += 1

    def report(self) -> None:
        counts = self.counts
        print(
            *(f"{counts[each]} {each}," for each in ("faults", "chores", "kills")),
            len(self.results),
            "lab results",
        )
        print(
            f"{counts['taken']} of {counts['reported']} analyser results taken; only an outage may lose one"
        )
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
    parser.add_argument("--only", choices=KINDS, help="one kind of trouble, beside the kills")
    options = parser.parse_args()
    print(f"seed {options.seed}")
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), options.seed, options.log) as rig:
        soak = Soak(rig, options.seed)
        soak.run(options.minutes * 60, [options.only] if options.only else list(KINDS))
        soak.report()
    return bool(soak.failures)


if __name__ == "__main__":
    sys.exit(main())
