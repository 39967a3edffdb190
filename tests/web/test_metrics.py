from prometheus_client.parser import text_string_to_metric_families

from stirsense.supervision.verdicts import Cause, Health
from stirsense.web.backend import Status
from tests.web.scripted import ScriptedBatch, ScriptedLearner, ScriptedUnit


def scrape(service):
    """Values by the metric's name and its label values, which are in the order of the labels' names."""
    families = text_string_to_metric_families(service.client.get("/metrics").text)
    return {
        (
            sample.name.removeprefix("stirsense_"),
            *(value for _, value in sorted(sample.labels.items())),
        ): sample.value
        for family in families
        for sample in family.samples
    }


def test_metrics_follow_the_estimate_and_the_runtime(service, unit):
    events = service.metrics.unit("r1")
    events.step.observe(2e-4)
    events.latency.observe(0.004)
    events.missed.inc(3)
    service.state = Status("timed out", 4, -120.0, "full", {"client": 2e9})
    service.call(unit.step, 0.5, Cause.SUSPECT_SENSOR, (0, Health.FROZEN, 0), observer=2)
    expected = {
        ("estimate", "Ca", "r1"): 0.5,
        ("estimate_sd", "Ca", "r1"): 0.011,
        ("parameter", "k0", "r1"): 7.2e10,
        ("explanation_weight", "equations_hold", "r1"): 0.9,
        ("explanation_weight", "readings_worth_less", "r1"): 0.04,
        ("correction", "T", "r1"): -0.01,
        ("correction_sd", "T", "r1"): 0.05,
        ("selected_observer", "adaptive", "r1"): 1,
        ("selected_observer", "ukf", "r1"): 0,
        ("observer_failures_total", "ekf", "r1"): 2,
        ("quality", "uncertain", "r1"): 1,
        ("quality", "good", "r1"): 0,
        ("sensor_health", "T", "r1"): 5,
        ("step_seconds_bucket", "0.0001", "r1"): 0,
        ("step_seconds_bucket", "0.00025", "r1"): 1,
        ("latency_seconds_sum", "r1"): 0.004,
        ("missed_samples_total", "r1"): 3,
        ("shed_samples_total", "r1"): 0,
        ("link_up",): 0,
        ("reconnects_total",): 4,
        ("clock_skew_seconds",): -120,
        ("store_healthy",): 0,
        ("certificate_expiry_timestamp_seconds", "client"): 2e9,
    }
    found = scrape(service)
    assert {key: found.get(key) for key in expected} == expected
    assert 0 <= found["estimate_age_seconds", "r1"] < 60


def test_an_output_is_exported_like_a_state_and_no_batch_id_adds_a_series(serve):
    unit = ScriptedBatch("r1")
    unit.step(0.25, run="A")
    service = serve([unit])
    running = scrape(service)
    service.call(unit.step, run=None)
    idle = scrape(service)
    assert (running["estimate", "conversion", "r1"], running["estimate_sd", "conversion", "r1"]) == (75, 1.1)
    assert (running["idle", "r1"], idle["idle", "r1"], idle["quality", "bad", "r1"]) == (0, 1, 1)
    assert running.keys() == idle.keys()


def test_a_unit_that_never_started_is_bad_and_ages(serve):
    service = serve([ScriptedUnit()])
    first, second = scrape(service), scrape(service)
    assert first["quality", "bad", "r1"] == 1
    assert second["estimate_age_seconds", "r1"] > first["estimate_age_seconds", "r1"]
    assert ("estimate", "Ca", "r1") not in first


def test_neither_faults_nor_requests_add_series(service, unit):
    before = set(scrape(service))
    for cause in Cause:
        service.call(unit.step, cause=cause, health=(cause % len(Health),) * 3, observer=cause % 3)
        service.client.get(f"/estimate?unit={cause.name}")
        assert set(scrape(service)) == before


def test_only_the_tags_that_matter_have_series(serve):
    unit = ScriptedLearner()
    unit.step(health=(0, 0, 0, Health.MISSING))
    service = serve([unit])
    found = scrape(service)
    assert {key: each for key, each in found.items() if key[0].startswith("influence")} == {
        ("influence_effect", "lab", "coolant", "r1"): -0.04,
        ("influence_effect", "lab", "T", "r1"): 0.012,
        ("influence_lag_seconds", "lab", "coolant", "r1"): 1200,
        ("influence_lag_seconds", "lab", "T", "r1"): 1e-290,
    }
    assert found["explanation_weight", "learnt_from_tags", "r1"] == 0.6
    assert (found["sensor_health", "coolant", "r1"], found["sensor_health", "lab", "r1"]) == (1, 0)
    unit.influences = {"lab": []}
    assert not any(key[0].startswith("influence") for key in scrape(service))
