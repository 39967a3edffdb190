"""A month's chores in turn, done from outside to the real service, and nothing is lost."""

import csv
import io
import signal
from datetime import datetime
from itertools import pairwise

import pytest
import tomlkit

from plant_sim.plant import Plant
from stirsense.estimation.estimate import iso_time
from tests.support.plant import PlantSim, free_port
from tests.support.rigs import SIM, plant_values, tag, tank
from tests.support.service import Running, read_tags, wait_until, write_tag

PERIOD, SPEED = 2.0, 10  # so the analyser reports every 6 s
SWITCH = "train1.CC1_estimate"  # a spare tag, which stands for the plant's calibration switch


def seconds(body):
    return datetime.fromisoformat(body["time"]).timestamp()


def knows_the_jacket_feed(estimate):
    feed = estimate["parameters"]["Tj0"]
    return abs(feed["value"] - 370) < 3 and feed["sd"] < 4


def unit_table(name):
    table = tank(name, f"{PERIOD}s")
    guesses = {"CA1": 0.9, "CB1": 0.9, "CC1": 0.1, "T1": 310.0, "Tj1": 360.0}  # so that it is soon good
    table["model"]["states"] = {key: {"initial": value} for key, value in guesses.items()}
    table["inputs"]["Tj0"] = {
        "value": 365.0,
        "sd": 10.0,
    }  # it is really 370 K, which there is to learn and to lose
    table["sensors"]["Tj1"]["in_service"] = tag(f"{name}.CC1_estimate", inverted=True)
    table["sensors"]["CB1"] = tag(f"{name}.CB1", sd=0.005, sampled=True, delay="30s")
    table["sensors"]["lab"] = {"measures": "CA1", "sd": 0.02, "sampled": True}
    return table


def analyser_results(count):
    """What the simulated plant's analyser reports, from a twin of it."""
    twin, results = Plant([1, 1], PERIOD, 0, steady=True), []
    while len(results) < count:
        if reading := twin.scan().get("train1.CB1"):
            results.append(reading.value)
    return results


class Site:
    def __init__(self, folder, plant):
        self.plant, self.path = plant, folder / "plant.toml"
        self.tables = {
            "plant": {"endpoint": plant.endpoint},
            "http": {"port": free_port()},
            "opcua_server": {"port": free_port()},
            "store": {"path": "plant.db"},
            "units": {name: unit_table(name) for name in ("train1", "train2")},
        }
        self.sensors = self.tables["units"]["train1"]["sensors"]
        self.save()

    def save(self):
        self.path.write_text(tomlkit.dumps(self.tables))

    def serve(self):
        self.service = Running(self.tables["http"]["port"], "serve", self.path)
        return self.service

    def get(self, path, unit="train1", **query):
        answer = self.service.http.get(path, params={"unit": unit, **query})
        assert answer.is_success, answer.text
        return answer.text if query.get("format") == "csv" else answer.json()

    def do(self, method, path, **body):
        answer = self.service.http.request(method, path, json=body | {"by": "Kim"})
        assert answer.is_success, answer.text
        return answer.json()

    def next_estimate(self, condition=lambda _: True, unit="train1"):
        now = self.service.estimate(unit)["sequence"]
        return self.service.estimate_that(lambda each: each["sequence"] > now and condition(each), unit, 60)

    def enter_result(self, sensor):
        now = self.next_estimate()
        result = {"unit": "train1", "time": now["time"], "values": {sensor: self.truth()}}
        assert self.do("POST", "/lab", **result)["status"] == "accepted"
        return result

    def wait_for_the_analyser(self):
        before = self.get("/validation")["sensors"]["CB1"]["count"]
        wait_until(lambda: self.get("/validation")["sensors"]["CB1"]["count"] > before)

    def truth(self):
        return round(plant_values(self.plant, "truth.train1.CA1")[0], 4)

    def texts(self, kind, unit="train1"):
        return [each["text"] for each in self.get("/events", unit, kind=kind)]

    def expect_good_everywhere(self):
        shown = self.next_estimate(lambda each: each["quality"] == "good")["states"]["CA1"]
        assert abs(shown["value"] - self.truth()) < 3 * shown["sd"] + 0.02
        address = f"opc.tcp://127.0.0.1:{self.tables['opcua_server']['port']}"

        def others_follow():
            since = self.next_estimate()["time"]
            (hosted,) = read_tags(address, "urn:stirsense", "train1.CA1")
            written, quality = plant_values(self.plant, "train1.CA1_estimate", "train1.estimate_quality")
            recent = {each["states"]["CA1"]["value"] for each in self.get("/history", start=since)}
            return hosted.StatusCode.is_good() and quality == 0 and {hosted.Value.Value, written} <= recent

        wait_until(others_follow, 60)


def take_sensors_out_and_back(site):
    site.do("PUT", "/units/train1/sensors/T1", in_service=False, note="calibration")
    site.next_estimate(lambda each: each["health"]["T1"] == "out_of_service")
    site.plant.send("offset train1.T1 40")  # it is in the calibration bath
    assert abs([site.next_estimate() for _ in range(3)][-1]["states"]["CA1"]["value"] - site.truth()) < 0.1
    site.plant.send("clear")
    write_tag(site.plant.endpoint, SIM, SWITCH, 1.0)
    site.next_estimate(lambda each: each["health"]["Tj1"] == "out_of_service")
    site.do("PUT", "/units/train1/sensors/T1", in_service=True)
    write_tag(site.plant.endpoint, SIM, SWITCH, 0.0)
    site.next_estimate(lambda each: each["health"]["T1"] == each["health"]["Tj1"] == "ok")
    assert [each["by"] for each in site.get("/events", kind="in_service")] == ["Kim", None, "Kim", None]


def edit(site):
    """Returns the text of the reload's event, once what was learnt is seen to have been kept."""
    before = site.next_estimate(knows_the_jacket_feed)
    site.wait_for_the_analyser()  # its result then sits in the tag, and is younger than the last checkpoint
    site.save()
    text = site.service.hang_up("train1")
    site.next_estimate()
    assert all(map(knows_the_jacket_feed, site.get("/history", start=before["time"])))
    return text


def try_a_bad_file(site):
    site.path.write_text(site.path.read_text() + "\n[units.train1\n")
    text = site.service.hang_up("train1")
    assert "not valid TOML" in text
    assert site.get("/healthz")["config_problem"] == text and site.service.metric("config_in_force") == 0
    wait_until(lambda: text in site.service.log)


def record_an_old_result(site, time):
    result = {"unit": "train1", "time": iso_time(time), "values": {"lab": 0.9}}
    assert site.service.http.post("/lab", json=result).json()["can_record"]
    assert site.do("POST", "/lab", **result, record_only=True)["status"] == "recorded"
    return result | {"record_only": True}


def rows_without_a_gap(site, unit):
    rows = site.get("/history", unit, limit=5000)
    assert [round(seconds(b) - seconds(a), 2) for a, b in pairwise(rows)] == [PERIOD] * (len(rows) - 1)
    assert site.service.metric("missed_samples_total", unit=unit) == 0
    return rows


def check_that_each_analyser_result_counted_once(site):
    scored = site.get("/validation", results=200)["sensors"]["CB1"]["results"]
    values, reported = [each["value"] for each in scored], analyser_results(len(scored) + 50)
    assert len(values) >= 3 and values == reported[reported.index(values[0]) :][: len(values)]
    rows = site.get("/history", limit=5000)
    assert [each["readings"]["CB1"] for each in rows if each["readings"].get("CB1")][: len(values)] == values


def test_a_months_chores_lose_nothing(tmp_path):
    with PlantSim("--units", "1,1", "--period", PERIOD, "--speed", SPEED, "--steady") as plant:
        site = Site(tmp_path, plant)
        with site.serve() as service:
            service.wait_for("/healthz").process.send_signal(signal.SIGHUP)  # while it starts
            started = seconds(service.wait_for("/readyz").estimate())
            untouched = site.get("/units/train2")["revision"]
            site.expect_good_everywhere()
            wrong, kept = site.enter_result("lab"), site.enter_result("lab")
            take_sensors_out_and_back(site)

            site.sensors["T1"]["offset"] = 0.02
            assert "train1 changed" in edit(site)
            try_a_bad_file(site)
            site.expect_good_everywhere()

            site.do("PUT", "/units/train1/sensors/T1", in_service=False)
            site.sensors["TI101"] = site.sensors.pop("T1") | {"measures": "T1"}
            site.sensors["lab_B"] = {"measures": "CA1", "sd": 0.03, "sampled": True}
            assert "train1 changed" in edit(site) and site.get("/healthz")["config_problem"] is None
            assert site.next_estimate()["health"]["TI101"] == "out_of_service"
            site.do("PUT", "/units/train1/sensors/TI101", in_service=True)
            second = site.enter_result("lab_B")
            withdrawal = service.http.delete("/lab", params={"unit": "train1", "time": wrong["time"]}).json()
            assert (withdrawal["status"], withdrawal["warning"]) == ("withdrawn", None)
            site.expect_good_everywhere()

            before = site.next_estimate(knows_the_jacket_feed)
            site.do("POST", "/units/train1/reset", note="a new catalyst")
            site.next_estimate()
            since = site.get("/history", start=before["time"])
            assert knows_the_jacket_feed(since[0]) and not all(map(knows_the_jacket_feed, since))
            old = record_an_old_result(site, started - 86400)
            site.wait_for_the_analyser()
            site.expect_good_everywhere()

            check_that_each_analyser_result_counted_once(site)
            table = list(csv.DictReader(io.StringIO(site.get("/history", format="csv"))))
            rows = site.get("/history", limit=5000)
            assert seconds(rows[0]) <= started and len(table) > 50
            assert [seconds(each) for each in table] == [seconds(each) for each in rows][: len(table)]
            assert float(table[0]["CA1"]) == pytest.approx(rows[0]["states"]["CA1"]["value"], rel=1e-5)
            scores = site.get("/validation")["sensors"]
            assert (scores["lab"]["count"], scores["lab_B"]["count"]) == (1, 1)
            assert site.get("/lab") == [old, kept, second]
            assert len(site.texts("edit")) == 2 and site.texts("edit", "train2") == []
            assert site.texts("reset") == ["the unit is reset: a new catalyst"]
            # What the analyser's tag held at the start may be named too. Its results are checked above.
            entries = [each for each in site.texts("lab") if "of CB1 is not used" not in each]
            assert (len(entries), len(site.texts("reload"))) == (5, 4), entries
            assert site.get("/units/train2")["revision"] == untouched
            rows_without_a_gap(site, "train2")

            site.next_estimate(knows_the_jacket_feed)
            site.do("PUT", "/units/train1/sensors/Tj1", in_service=False)
            rows, events = rows_without_a_gap(site, "train1"), site.get("/events", kind="lab,reload,reset")
            for number in (signal.SIGHUP, signal.SIGHUP, signal.SIGQUIT, signal.SIGHUP):
                service.process.send_signal(number)
            assert service.process.wait(30) == 0 and "Traceback" not in service.log
            assert plant_values(plant, "train1.estimate_quality", "train2.estimate_quality") == [2, 2]

        with site.serve() as service:
            after = service.wait_for("/readyz").estimate()
            assert after["sequence"] > rows[-1]["sequence"] and after["health"]["Tj1"] == "out_of_service"
            assert all(map(knows_the_jacket_feed, site.get("/history", start=rows[-1]["time"])))
            assert site.get("/history", end=rows[-1]["time"], limit=5000) == rows
            assert site.get("/lab") == [old, kept, second]
            assert site.get("/events", kind="lab,reload,reset")[: len(events)] == events
            assert site.get("/validation")["sensors"]["lab"] == scores["lab"]
            assert [text.split()[-1] for text in site.texts("service")] == ["started", "stopped", "started"]
            site.do("PUT", "/units/train1/sensors/Tj1", in_service=True)
            site.expect_good_everywhere()
