"""The routes for sensors, resets, reloads, events, validation and CSV, against a scripted backend."""

import csv
import io
from math import isnan
from urllib.parse import quote

import pytest

from stirsense.estimation.estimate import degrade, iso_time
from stirsense.supervision.verdicts import Cause
from stirsense.web import past
from tests.web.scripted import START, ScriptedBatch, ScriptedUnit
from tests.web.test_metrics import scrape
from tests.web.test_routes import RESULT, refused

WRITES = [
    ("PUT", "/units/r1/sensors/T", {"in_service": False}),
    ("POST", "/units/r1/reset", {}),
    ("POST", "/reload", {}),
    ("POST", "/lab", RESULT | {"record_only": True}),
]


def test_a_sensor_goes_out_and_comes_back_and_a_unit_with_an_odd_name_is_reset(serve):
    name = "Réacteur 2.a-β"
    unit = ScriptedUnit(name)
    client, path = serve([ScriptedUnit(), unit]).client, f"/units/{quote(name)}"
    out = {"in_service": False, "by": " Ana ", "note": "<b>calibration</b>"}
    answers = [client.put(f"{path}/sensors/T", json=out).json()["status"] for _ in range(2)]
    assert answers == ["changed", "unchanged"]
    assert [each["in_service"] for each in client.get(path).json()["sensors"].values()] == [False, True]
    client.put(f"{path}/sensors/T", json={"in_service": True, "by": ""})
    client.post(f"{path}/reset")
    client.post(f"{path}/reset", json={"keep_parameters": True})
    assert unit.resets == [False, True]
    assert [
        (each["unit"], each["text"], each["by"]) for each in client.get("/events?kind=in_service").json()
    ] == [
        (name, "sensor T is taken out of service: <b>calibration</b>", "Ana"),
        (name, "sensor T is put back in service", None),
    ]
    disposition = client.get("/history", params={"unit": name, "format": "csv"}).headers[
        "content-disposition"
    ]
    assert disposition == "attachment; filename*=UTF-8''R%C3%A9acteur%202.a-%CE%B2.csv"


def test_every_write_is_guarded_and_bounded(serve, monkeypatch):
    monkeypatch.setenv("LAB_TOKEN", "a-long-enough-token")
    service = serve(token_env="LAB_TOKEN")
    token = {"Authorization": "Bearer a-long-enough-token"}
    form = {"Content-Type": "application/x-www-form-urlencoded", "Accept": "text/html,*/*"}
    for method, path, body in WRITES:
        attempts = [
            ({}, body),
            (token | {"Origin": "http://another.example"}, body),
            (token | form, None),
            (token, body | {"by": "x" * 101}),
            (token, body | {"note": "x" * 501}),
        ]
        answers = [service.client.request(method, path, headers=h, json=b) for h, b in attempts]
        assert [each.status_code for each in answers] == [401, 403, 415, 422, 422]
        assert answers[-1].json()["reason"] == "note: may have up to 500 characters, not 501"
    assert [each["kind"] for each in service.client.get("/events").json()] == ["quality"]


def test_a_bad_chore_is_refused_with_its_cause(service, unit):
    put, post = service.client.put, service.client.post
    for response, status, words in [
        (put("/units/r1/sensors/t", json={"in_service": False}), 404, "did you mean 'T'"),
        (put("/units/r1/sensors/q", json={"in_service": False}), 404, "no sensor 'q'"),
        (put("/units/r1/sensors/T"), 422, "in_service: is missing"),
        (put("/units/r1/sensors/T", json={"in_service": "false"}), 422, "in_service"),
        (post("/units/r2/reset"), 404, "no unit 'r2'"),
        (post("/units/r1/reset", json={"keep_parameter": True}), 422, "did you mean 'keep_parameters'"),
        (post("/lab", json=RESULT | {"record_only": True, "confirmed": True}), 422, "cannot go with"),
        (service.client.get("/history?format=xls"), 422, "format: must be 'json' or 'csv'"),
    ]:
        assert response.status_code == status and words in response.json()["reason"]
    unit.store_error = OSError("the disk is full")
    assert refused(post("/units/r1/reset")) == (503, "the disk is full")
    assert not unit.resets and not unit.out_of_service


def test_a_refused_reload_shows_until_a_good_one(service):
    for problem, status in (("a.toml: units.r1: unknown key", 422), (None, 200)):
        service.file_problem = problem
        assert service.client.post("/reload").status_code == status
        assert service.client.get("/healthz").json()["config_problem"] == problem
        assert scrape(service)["config_in_force",] == (problem is None)


def test_a_stream_ends_and_the_counters_go_with_their_unit(service):
    service.metrics.unit("r1")
    with service.client.stream("GET", "/stream") as response:
        lines = response.iter_lines()
        assert next(lines).startswith("data:")
        service.units = {"r2": ScriptedUnit("r2")}
        assert not any(line.startswith("data:") for line in lines)
    service.metrics.remove("r1")
    assert not any("r1" in key for key in scrape(service))


def test_events_of_all_units_are_merged_and_give_the_quality_at_any_time(serve):
    a, b = ScriptedUnit("a"), ScriptedUnit("b")
    for unit, second, cause in [(a, 0, Cause.NONE), (b, 1, Cause.CONVERGING), (b, 2, Cause.NONE)]:
        unit.step(cause=cause, at=START + second)
    a.publish(degrade(a.latest, Cause.LINK_LOST, "no answer: timed out"))
    a.step(at=START + 60)
    get = serve([a, b]).client.get
    assert [each["unit"] for each in get("/events?kind=quality").json()] == list("aabba")
    assert get("/events?limit=2").json() == get("/events").json()[-2:]
    (then,) = get(f"/events?unit=a&kind=quality&limit=1&end={START + 30}").json()
    assert (then["quality"], then["reason"]) == ("uncertain", "no answer: timed out")
    (outage,) = get("/events?kind=outage").json()
    headers = get(f"/history?end={START}").headers
    assert (outage["time"], outage["until"]) == (iso_time(START), iso_time(START + 60))
    assert (headers["history-start"], headers["history-end"]) == (outage["time"], outage["until"])


def test_a_result_that_is_too_old_is_offered_a_record_and_then_scored(service, unit):
    client, old = service.client, RESULT | {"time": "2025-01-01T00:00:00.000Z"}
    assert isnan(scrape(service)["lab_bias", "lab", "r1"])
    assert client.post("/lab", json=old).json()["can_record"] is True
    assert client.post("/lab", json=old | {"record_only": True}).json()["status"] == "recorded"
    assert client.get("/lab").json() == [old | {"record_only": True}]
    for hours in (0, 8, 16):
        unit.score(START + 3600 * hours, 0.5, expected=0.6)
    plain = client.get(f"/validation?start={START}").json()["sensors"]["lab"]
    assert plain.keys() == {"count", "rms", "bias", "coverage", "good", "baselines", "compared"}
    assert (plain["count"], plain["bias"], plain["coverage"]) == (3, pytest.approx(0.1), 0)
    full = client.get("/validation?results=2").json()["sensors"]["lab"]
    assert [each["coverage"] for each in full["results"]] == [1 / 3, 1 / 4]
    assert full["results"][0]["expected"] == {"value": 0.6, "sd": 0.015}
    metrics = scrape(service)
    assert full["recent"]["disagrees"] and metrics["lab_disagrees", "lab", "r1"] == 1
    assert metrics["lab_bias", "lab", "r1"] == full["recent"]["bias"] == full["results"][-1]["bias"]


def test_csv_keeps_a_batch_id_as_text_and_downloads_are_bounded(serve, monkeypatch):
    unit, ids = ScriptedBatch("r1"), ["=1+1", 'a,"b"\nc', "@x"]
    for run in ids:
        unit.step(run=run)
    get = serve([unit]).client.get
    response = get("/history?format=csv&limit=1")
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    assert [each["run"] for each in csv.DictReader(io.StringIO(response.text))] == ["'=1+1", ids[1], "'@x"]
    assert get("/history?format=csv&end=5").text == response.text.partition("\n")[0] + "\n"
    monkeypatch.setattr(past, "MAX_DOWNLOADS", 0)
    assert get("/history?format=csv").status_code == 429


def test_csv_tells_idle_from_faulty_if_asked_and_is_named_by_the_span_that_it_holds(serve):
    unit = ScriptedBatch("r1")
    for run, cause in [("A", Cause.NONE), ("A", Cause.DIVERGED), (None, Cause.NONE)]:
        unit.step(cause=cause, run=run)
    get = serve([unit]).client.get
    plain, full = (
        list(csv.DictReader(io.StringIO(get(f"/history?format=csv{more}").text)))
        for more in ("", "&reasons=true")
    )
    assert [each.pop("reason") for each in full] == ["", unit.past[1].reason, "not running"]
    assert full == plain
    for query, name in [
        ("", "r1.csv"),
        ("&start=0", "r1_2026-01-05T10-00-00Z_2026-01-05T10-00-02Z.csv"),
        (f"&start={START + 1}&end={START + 99}", "r1_2026-01-05T10-00-01Z_2026-01-05T10-00-02Z.csv"),
        ("&end=5", "r1.csv"),
    ]:
        assert get(f"/history?format=csv{query}").headers["content-disposition"].endswith(f"''{name}")


@pytest.mark.parametrize(
    ("value", "is_far"), [(4.3, True), (0.043, True), ("<0.01", True), (0.45, False), ("<4.3", False)]
)
def test_a_slip_in_a_result_that_is_only_recorded_is_warned_of(service, value, is_far):
    old = RESULT | {"time": "2025-01-01T00:00:00Z", "values": {"lab": value}, "record_only": True}
    assert service.client.post("/lab", json=old | {"dry_run": True}).json()["surprising"] == ["lab"] * is_far
    warning = service.client.post("/lab", json=old).json()["warning"]
    assert warning.startswith(f"lab = {value} is far from the expected 0.412") if is_far else warning is None
