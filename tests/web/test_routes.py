import asyncio
import json
import re
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stirsense.config.http import HttpConfig
from stirsense.estimation.estimate import Estimate, degrade, iso_time
from stirsense.supervision.verdicts import Cause
from stirsense.web.answers import parse_time
from stirsense.web.backend import Status
from stirsense.web.server import serve_http
from tests.support.plant import free_port
from tests.web.scripted import START, ScriptedBatch, ScriptedUnit

RESULT = {"unit": "r1", "time": "2026-01-05T09:40:00Z", "values": {"lab": 0.43}}


def refused(response):
    return response.status_code, response.json()["reason"]


def test_estimate_has_the_documented_form(service):
    response = service.client.get("/estimate")
    body = response.json()
    assert response.headers["cache-control"] == "no-store"
    assert [body[key] for key in ("unit", "time", "observer", "quality", "reason")] == [
        "r1", "2026-01-05T10:00:00.000Z", "ukf", "good", None,
    ]  # fmt: skip
    assert body["states"]["Ca"] == {"value": 0.412, "sd": 0.011, "uom": "mol/L"}
    assert body["parameters"]["k0"]["value"] == 7.2e10


def test_an_estimate_is_serialised_once_and_a_marked_down_one_anew(service, unit, monkeypatch):
    calls, as_dict = [], Estimate.as_dict
    monkeypatch.setattr(Estimate, "as_dict", lambda self: calls.append(self) or as_dict(self))
    assert [service.client.get("/estimate").json()["quality"] for _ in range(3)] == ["good"] * 3
    assert len(calls) == 1
    service.call(unit.publish, degrade(unit.latest, Cause.LINK_LOST, "the link is lost"))
    assert service.client.get("/estimate").json()["reason"] == "the link is lost"


def test_the_way_from_starting_to_ready_and_back(serve):
    service = serve([])
    get = service.client.get
    assert get("/healthz").status_code == get("/metrics").status_code == 200
    for path in ("/estimate", "/readyz", "/units", "/history", "/stream", "/lab"):
        assert get(path).status_code == 503
        assert "starting" in get(path).json()["reason"]

    first, second = ScriptedUnit("b"), ScriptedUnit("a 1")
    service.units, service.state = {"b": first, "a 1": second}, Status("connection refused")
    assert (
        refused(get("/estimate")) == refused(get("/forecast")) == (503, "no estimate yet: connection refused")
    )
    assert [each["quality"] for each in get("/units").json()] == ["bad", "bad"]

    service.state = Status()
    service.call(first.step)
    assert refused(get("/readyz")) == (503, "no estimate yet for a 1")
    service.call(second.step)
    assert get("/readyz").status_code == service.client.head("/readyz").status_code == 200
    assert get("/estimate").json()["unit"] == "b"
    assert get("/estimate", params={"unit": "a 1"}).json()["unit"] == "a 1"

    service.state = Status("timed out")
    assert refused(get("/readyz")) == (503, "timed out")
    assert get("/healthz").json()["link_problem"] == "timed out"


def test_age_is_by_our_clock_and_not_the_plants(service):
    assert 0 <= service.client.get("/units").json()[0]["age"] < 60


def test_a_unit_is_described(service):
    body = service.client.get("/units/r1").json()
    assert body["states"]["Ca"] == {"uom": "mol/L", "min": 0, "max": None}
    assert [(each["state"], each["manual"]) for each in body["sensors"].values()] == [
        ("T", False),
        ("Ca", True),
    ]
    assert list(body["inputs"]) == ["q"]


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/estimate?unit=R1", 404, "did you mean 'r1'"),
        ("/estimate?unit=", 404, "no unit ''"),
        ("/estimate?unit=%ff%00", 404, "no unit"),
        ("/history?limit=0", 422, "limit: must be greater"),
        ("/history?limit=5001", 422, "5000"),
        ("/history?start=2026-01-05T10:00:00", 422, "no time zone"),
        ("/history?start=yesterday", 422, "not a time"),
        ("/history?start=nan", 422, "Unix seconds"),
        ("/history?start=20&end=10", 422, "start is after end"),
        ("/forecast?horizon=0", 422, "above 0"),
        ("/forecast?horizon=nan", 422, "above 0"),
        ("/forecast?horizon=8d", 422, "a week"),
        ("/forecast?horizon=soon", 422, "not a duration"),
        ("/nothing", 404, "Not Found"),
    ],
)
def test_a_bad_query_is_refused_with_its_cause(service, path, status, words):
    response = service.client.get(path)
    assert response.status_code == status
    assert words in response.json()["reason"]


def test_history_lists_estimates_between_two_times(service, unit):
    for k in range(1, 40):
        service.call(unit.step, at=START + k + 0.0004)

    def sequences(query):
        return [each["sequence"] for each in service.client.get(f"/history?{query}").json()]

    assert service.client.get("/history").json()[-1] == service.client.get("/estimate").json()
    assert sequences("") == list(range(40))
    assert sequences("start=2026-01-05T11:00:05+01:00&end=2026-01-05T10:00:07Z") == [5, 6, 7]
    assert sequences("limit=4") == [9, 19, 29, 39]
    assert sequences("end=100") == []


@pytest.mark.parametrize("horizon", ["300", "5min"])
def test_forecast_ends_at_the_horizon(service, horizon):
    body = service.client.get("/forecast", params={"horizon": horizon, "points": 3}).json()
    assert (body["time"], body["times"][-1]) == ("2026-01-05T10:00:00.000Z", "2026-01-05T10:05:00.000Z")
    assert body["states"]["Ca"] == {"value": [0.412] * 3, "sd": [0.011, 0.0165, 0.022], "uom": "mol/L"}
    assert body["quality"] == "good"


def test_the_stream_sends_each_change_and_keeps_alive(service, unit):
    with service.client.stream("GET", "/stream") as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        lines = filter(None, response.iter_lines())
        events = (json.loads(line[5:]) for line in lines if line.startswith("data:"))
        assert next(events)["sequence"] == 0
        service.call(unit.step)
        assert next(events)["sequence"] == 1
        service.call(unit.publish, degrade(unit.latest, Cause.LINK_DOWN, "gone"))
        assert next(events)["quality"] == "bad"
        assert next(lines).startswith(":")


def test_a_lab_result_counts_once_and_can_be_withdrawn_by_its_listed_time(service):
    client, result = service.client, RESULT | {"time": "2026-01-05 10:40:00.123456+01:00"}
    assert [client.post("/lab", json=result).json()["status"] for _ in range(2)] == ["accepted", "duplicate"]
    listed = client.get("/lab?unit=r1").json()
    assert listed == [RESULT | {"time": "2026-01-05T09:40:00.123Z"}]
    assert client.delete("/lab", params={"time": listed[0]["time"]}).json()["status"] == "withdrawn"
    assert client.get("/lab").json() == []
    assert client.delete("/lab", params={"time": listed[0]["time"]}).status_code == 422
    assert refused(client.delete("/lab")) == (422, "time: is missing")


def test_a_result_below_a_limit_has_one_spelling(service):
    answers = [
        service.client.post("/lab", json=RESULT | {"values": {"lab": text}}).json()
        for text in ("< 0.010", "<1e-2")
    ]
    assert [each["status"] for each in answers] == ["accepted", "duplicate"]
    assert [each["values"] for each in service.client.get("/lab").json()] == [{"lab": "<0.01"}]


def test_runs_events_and_outputs_are_handed_out(serve):
    unit = ScriptedBatch("r1")
    for run, dose in [("A", False), ("A", True), (None, False), ("B", False)]:
        unit.step(0.25, run=run, dose=dose)
    get = serve([unit]).client.get

    def listed(query):
        return [(each["kind"], each["text"]) for each in get(f"/events?{query}").json()]

    assert get("/events?kind=event").json()[0] == {
        "time": iso_time(START + 1),
        "unit": "r1",
        "kind": "event",
        "text": "dose",
        "by": None,
    }
    assert listed("kind=run_start,run_end") == [("run_start", "A"), ("run_end", "A"), ("run_start", "B")]
    assert listed(f"start={START + 1}&end={START + 2}&kind=event,run_end") == [
        ("event", "dose"),
        ("run_end", "A"),
    ]
    assert listed("limit=2") == [("run_start", "B"), ("quality", "good")]
    assert refused(get("/events?kind=dose"))[1].startswith("kind: 'dose' is none of service, reload")
    assert get("/forecast?points=2").json()["outputs"]["conversion"]["value"] == [75, 75]
    assert get("/history").json()[0]["outputs"]["conversion"] == {"value": 75, "sd": 1.1, "uom": "%"}
    assert get("/units").json()[0]["run"] == "B"


def test_a_dry_run_says_what_is_expected_and_a_confirmed_result_is_listed_so(service, unit):
    typo = RESULT | {"time": "2026-01-05T09:40:00.000Z", "values": {"lab": 4.3}}
    asked = service.client.post("/lab", json=typo | {"dry_run": True}).json()
    assert (asked["status"], asked["expected"]) == ("dry_run", {"lab": {"value": 0.41234, "sd": 0.015}})
    assert asked["warning"].startswith("lab = 4.3 is far from the expected 0.412 ± 0.029.")
    assert unit.lab == []
    sent = service.client.post("/lab", json=typo | {"confirmed": True}).json()
    assert (sent["status"], sent["expected"], sent["warning"]) == ("accepted", asked["expected"], None)
    assert service.client.get("/lab").json() == [typo | {"confirmed": True}]


def test_a_dry_run_needs_the_token(serve, monkeypatch):
    monkeypatch.setenv("LAB_TOKEN", "a-long-enough-token")
    assert (
        serve(token_env="LAB_TOKEN").client.post("/lab", json=RESULT | {"dry_run": True}).status_code == 401
    )


@pytest.mark.parametrize("headers", [{}, {"Content-Type": "application/x-www-form-urlencoded"}])
def test_curl_needs_no_content_type_and_a_file_may_have_a_byte_order_mark(service, headers):
    response = service.client.post("/lab", content=json.dumps(RESULT).encode("utf-8-sig"), headers=headers)
    assert response.json()["status"] == "accepted"


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (RESULT | {"values": {"Lab": 1}}, "did you mean 'lab'"),
        (RESULT | {"values": {"q": 1}}, "no sensor 'q'"),
        (RESULT | {"values": {}}, "values"),
        (RESULT | {"values": {"lab": "0.43"}}, "values.lab: must be a number"),
        (RESULT | {"values": {"lab": ">5"}}, 'or text like "<0.01"'),
        (RESULT | {"values": {"lab": "<nan"}}, 'or text like "<0.01"'),
        (RESULT | {"values": {"lab": "<1e999"}}, "values.lab: must be"),
        (RESULT | {"values": {"lab": True}}, "values.lab"),
        (RESULT | {"values": {"lab": None}}, "values.lab"),
        (RESULT | {"values": {"lab": float("nan")}}, "finite"),
        (RESULT | {"values": {"lab": 10**400}}, "values.lab"),
        (RESULT | {"time": "2026-01-05T09:40:00"}, "no time zone"),
        (RESULT | {"time": START * 1000}, "Unix seconds"),
        (RESULT | {"time": "0001-01-01T00:00:00+10:00"}, "between 1970"),
        (RESULT | {"time": "2025-01-01T00:00:00Z"}, "too old"),
        (RESULT | {"confirmed": "no"}, "confirmed"),
        (RESULT | {"dry_run": 1}, "dry_run"),
        (RESULT | {"value": 1}, "did you mean 'values'"),
        ({"unit": "r1", "values": {"lab": 1}}, "time: is missing"),
        ([RESULT], "JSON like"),
        ("lab=0.43", "JSON like"),
        pytest.param("[" * 30000, "JSON like", id="deep"),
        ('{"unit": "\\ud800"}', "JSON like"),
    ],
)
def test_a_bad_lab_result_is_refused_with_its_cause(service, unit, body, words):
    response = service.client.post("/lab", content=body if isinstance(body, str) else json.dumps(body))
    assert response.status_code == 422
    assert words in response.json()["reason"]
    assert unit.lab == []


def test_a_lab_result_never_falls_to_the_first_of_several_units(serve):
    response = serve([ScriptedUnit("a"), ScriptedUnit("b")]).client.post("/lab", json=RESULT | {"unit": None})
    assert refused(response) == (422, "unit: is missing; there is more than one")


def test_a_result_that_cannot_be_stored_is_not_acknowledged(service, unit):
    unit.store_error = OSError("the disk is full")
    assert refused(service.client.post("/lab", json=RESULT)) == (503, "the disk is full")


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.integers(0, 4 * 10**12), st.integers(-14 * 60, 14 * 60))
def test_every_spelling_of_an_instant_is_one_time(milliseconds, offset):
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=milliseconds)
    local = moment.astimezone(timezone(timedelta(minutes=offset))).isoformat()
    seconds = milliseconds / 1000
    spellings = [local, local.replace("+", " "), local.lower(), seconds, str(seconds), iso_time(seconds)]
    assert {parse_time(each) for each in spellings} == {seconds}


def test_the_api_docs_name_every_route_and_no_outside_host(service):
    page = service.client.get("/docs").text
    addresses = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert [service.client.get(each).status_code for each in addresses] == [200] * 3
    assert "://" not in page
    assert set(service.client.get("/openapi.json").json()["paths"]) == {
        "/estimate", "/stream", "/history", "/forecast", "/lab", "/units", "/units/{name}",
        "/events", "/healthz", "/readyz", "/metrics", "/validation", "/reload",
        "/units/{name}/reset", "/units/{name}/sensors/{sensor}",
    }  # fmt: skip


def test_a_request_that_still_waits_at_a_stop_logs_no_error(serve, caplog):
    scripted = serve()

    async def main():
        is_waiting = asyncio.Event()

        async def reload(by, note):
            is_waiting.set()
            await asyncio.Future()

        scripted.reload, port = reload, free_port()
        async with serve_http(HttpConfig(port=port), scripted, scripted.metrics):
            _, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(b"POST /reload HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n")
            await is_waiting.wait()
        writer.close()

    asyncio.run(main())
    assert [each.getMessage() for each in caplog.records if each.levelname == "ERROR"] == []
