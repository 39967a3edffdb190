"""Accuracy, false alarms and detection times on the simulated plant.

python -m benchmarks.accuracy.faults
"""

import sys

import numpy as np

from tests.support.trains import HIDDEN, PERIOD, recorded, train_estimator

SEEDS = range(100, 116)  # none of them is used by a test
THERMOMETERS = ["T1", "Tj1", "T2", "Tj2", "T3", "Tj3"]
ONSET = 2500  # samples, so 25 minutes
FAULTS = {
    "No reading (bad status, NaN)": lambda y, minutes: np.nan,
    "1e30": lambda y, minutes: 1e30,
    "Spike of 5 K": lambda y, minutes: y + 5.0 * (minutes == 0),
    "Frozen": lambda y, minutes: y[0],
    "Offset of 0.2 K": lambda y, minutes: y + 0.2,
    "Drift of 0.5 K/min": lambda y, minutes: y + 0.5 * minutes,
    "Drift of 0.05 K/min": lambda y, minutes: y - 0.05 * minutes,
    "Drift of 0.01 K/min": lambda y, minutes: y + 0.01 * minutes,
}


def replayed(run):
    return train_estimator().run(run.times, run.readings)


def feed_step():
    print("| Stretch | RMS error, mol/L | Inside the 95% interval | Marked good |\n|---|---|---|---|")
    runs = [recorded(seed, 60, 25, ("CB0", 2.4 if seed % 2 else 1.6)) for seed in SEEDS]
    results = [replayed(run) for run in runs]
    errors, sds_off = np.transpose(
        [run.errors(each) for run, each in zip(runs, results, strict=True)], (1, 0, 2, 3)
    )
    good = np.array([each.quality == "good" for each in results])
    stretches = {
        "The 15 min before the step": slice(1000, 2500),
        "The 5 min after it": slice(2500, 3000),
        "5 to 20 min after": slice(3000, 4500),
        "20 to 35 min after": slice(4500, None),
        "The whole hour": slice(None),
    }
    for label, span in stretches.items():
        rms, inside = np.sqrt(np.mean(errors[..., span] ** 2)), np.mean(sds_off[..., span] < 1.96)
        print(f"| {label} | {rms:.4f} | {inside:.1%} | {good[:, span].mean():.1%} |")
    switches = [np.sum(each.observer[1:] != each.observer[:-1]) for each in results]
    print(f"\nSwitches in the hour: {np.mean(switches):.1f} on average, {max(switches)} at most.")
    print(f"The worst good estimate was {sds_off.max(axis=1)[good].max():.1f} sd off.\n")


def sensor_faults():
    healthy = [replayed(recorded(seed, 60)) for seed in SEEDS]
    alarms = np.array([each.quality[5:] != "good" for each in healthy])
    print(f"False alarms: {alarms.sum()} in {alarms.size} healthy samples ({alarms.mean():.4%}).\n")
    print(
        "| Fault | Not good after, s | Named after, s | Named | Worst good estimate, sd |\n"
        + "|---" * 5
        + "|"
    )
    for label, change in FAULTS.items():
        flagged, named, worst = [], [], 0.0
        for seed in SEEDS:
            sensor = THERMOMETERS[seed % len(THERMOMETERS)]
            run = recorded(seed, 60).changed(sensor, ONSET, change)
            result = replayed(run)
            doubted = ONSET + np.flatnonzero(result.quality[ONSET:] != "good")
            flagged += list(PERIOD * (doubted[:1] - ONSET))
            first = next((k for k in doubted if result[k].health[sensor] != "ok"), None)
            named += [] if first is None else [PERIOD * (first - ONSET)]
            worst = max(worst, run.errors(result)[1][:, result.quality == "good"].max())
        times = [f"{np.median(each):.0f} ({max(each):.0f})" for each in (flagged, named)]
        print(f"| {label} | {' | '.join(times)} | {len(named)} of {len(SEEDS)} | {worst:.1f} |")


def million_samples():
    run, estimator = recorded(SEEDS[0], 1000), train_estimator()
    least, inside, failures = np.inf, [], 0
    # Ten passes over one recording: the plant seems to restart between them.
    for turn in range(10):
        for start in range(0, len(run.times), 1000):
            times, readings = run.part(start, start + 1000)
            result = estimator.run(times + turn * (run.times[-1] + PERIOD), readings)
            assert all(np.isfinite(each).all() for each in [*result.values.values(), *result.sd.values()])
            good = result.quality == "good"
            for name in HIDDEN:
                error = np.abs(result.values[name] - run.truth[name][start : start + 1000])
                inside.append((error < 1.96 * result.sd[name])[good])
            for observer in estimator._bank.observers.values():
                # `adaptive` has entries for offsets and biases, which it takes to be exactly zero.
                size = min(observer.belief.size, observer.belief.system.offsets)
                covariance = observer.belief.covariance[:size, :size]
                sds = np.sqrt(np.diag(covariance))
                assert np.allclose(covariance, covariance.T, rtol=0, atol=1e-12 * np.outer(sds, sds))
                least = min(least, np.linalg.eigvalsh(covariance / np.outer(sds, sds)).min())
        failures = sum(each["failures"] for each in estimator.latest.observers.values())
    assert least > 0
    inside = np.concatenate(inside)
    print(f"\n{estimator.latest.sequence} samples, {failures} observer failures; the least eigenvalue of any")
    print(f"correlation matrix was {least:.1e}. {inside.size / len(HIDDEN) / 1e6:.1%} were good,", end=" ")
    print(f"and {inside.mean():.1%} of those inside the 95% interval.")


if __name__ == "__main__":
    parts = {"step": feed_step, "sensors": sensor_faults, "million": million_samples}
    for part in sys.argv[1:] or parts:
        parts[part]()
