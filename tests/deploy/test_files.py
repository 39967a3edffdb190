"""The deployment files, before each one's own checker."""

import json
import re
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from stirsense.config import load_config
from stirsense.runtime.demo import demo_config
from tests.deploy.local import COMPOSE, ROOT, dockerfile, run
from tests.store.tank import TANK

AREAS = sorted((ROOT / "deploy/kubernetes/areas").glob("*/stirsense.toml"))


def test_the_dockerfile_is_clean_and_its_context_has_what_it_copies():
    assert run("hadolint", "Dockerfile") == ""
    let_in = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    context = {path for pattern in let_in for path in ROOT.glob(pattern)}
    (config,) = (each.removeprefix("CONFIG=") for each in dockerfile("ARG") if each.startswith("CONFIG="))
    copies = [each.replace("$CONFIG", config).split() for each in dockerfile("COPY") if "--from" not in each]
    assert {ROOT / source for words in copies for source in words[:-1]} <= context
    assert dockerfile("USER") == ["10001:10001"]


def test_compose_is_valid_pinned_checked_and_on_loopback():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml")
    assert yaml.safe_load(run("docker-compose", "config"))["services"].keys() == COMPOSE.keys()
    for name, service in COMPOSE.items():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
        assert "healthcheck" in service or name == "stirsense"
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert all(
            (ROOT / each.split(":")[0]).exists() for each in service.get("volumes", []) if each[0] == "."
        )


def test_compose_serves_the_units_of_the_demo():
    assert load_config(ROOT / "deploy/compose/stirsense.toml").units == demo_config(1, 2, 3).units


def test_grafana_is_provisioned_with_prometheus_and_the_dashboards():
    folder = ROOT / "deploy/grafana"
    (source,) = yaml.safe_load((folder / "provisioning/datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    (provider,) = yaml.safe_load((folder / "provisioning/dashboards/stirsense.yml").read_text())["providers"]
    scraping = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())["global"]
    assert (source["url"], source["isDefault"]) == ("http://prometheus:9090", True)
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]
    assert f"./deploy/grafana/dashboards:{provider['options']['path']}:ro" in COMPOSE["grafana"]["volumes"]
    for path in folder.glob("dashboards/*.json"):
        boxes = [panel["gridPos"] for panel in json.loads(path.read_text())["panels"]]
        cells = [(b["x"] + x, b["y"] + y) for b in boxes for x in range(b["w"]) for y in range(b["h"])]
        assert len(cells) == len(set(cells)), "panels overlap"


def test_every_alert_rule_has_a_test_that_passes():
    folder = ROOT / "deploy/prometheus"
    run("promtool", "check", "config", folder / "prometheus.yml")
    run("promtool", "test", "rules", folder / "alerts.test.yml")
    rules = re.findall(r"alert: (\w+)", (folder / "alerts.yml").read_text())
    assert set(rules) == set(re.findall(r"alertname: (\w+)", (folder / "alerts.test.yml").read_text()))


def test_a_dead_service_stays_in_the_pickers_and_shows_no_figure(tmp_path):
    boards = {path.stem: json.loads(path.read_text()) for path in ROOT.glob("deploy/grafana/dashboards/*")}
    series = {
        'stirsense_link_up{job="pods", instance="dead"}': "1x5 stale",
        'stirsense_sensor_health{job="pods", instance="dead", unit="a", sensor="T"}': "0x5 stale",
        'stirsense_link_up{job="pods", instance="idle"}': "1x300",
        'up{job="stirsense", instance="never"}': "0x300",
        'up{job="pods", instance="another program"}': "1x300",
    }

    def expect(query, instance, samples):
        query = query.replace("$instance", instance).replace("$unit", ".*")
        found = [{"labels": labels, "value": value} for labels, value in samples]
        return {"expr": query, "eval_time": "5h", "exp_samples": found}

    checks = []
    for board in boards.values():
        (picker,) = (each["query"] for each in board["templating"]["list"] if each["name"] == "instance")
        offered = [(f'{{instance="{name}"}}', 1) for name in ("dead", "idle", "never")]
        checks.append(expect(picker.removeprefix("query_result"), "", offered))
    for panel in (each for each in boards["service"]["panels"] if each["type"] == "stat"):
        query = panel["targets"][0]["expr"]
        checks.append(expect(query, "dead", [("{}", 0)] if panel["title"] == "Service" else []))
        if panel["title"] == "Suspect sensors":
            checks.append(expect(f"sum({query})", "idle", [("{}", 0)]))
    inputs = [{"series": name, "values": values} for name, values in series.items()]
    case = {"interval": "1m", "input_series": inputs, "promql_expr_test": checks}
    (tmp_path / "test.yml").write_text(json.dumps({"tests": [case]}))
    run("promtool", "test", "rules", tmp_path / "test.yml")


def test_kubernetes_is_valid_and_has_one_pod_for_each_area(tmp_path):
    built = tmp_path / "all.yaml"
    built.write_text(run("kubectl", "kustomize", "deploy/kubernetes"))
    resources = list(yaml.safe_load_all(built.read_text()))
    assert run("kubernetes-validate", "--strict", built).count("passed") == len(resources)
    sets = [each for each in resources if each["kind"] == "StatefulSet"]
    assert [each["metadata"]["namespace"] for each in sets] == [f"stirsense-{a.parent.name}" for a in AREAS]
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    for spec in (each["spec"] for each in sets):
        assert (spec["replicas"], spec.get("volumeClaimTemplates")) == (1, None)
        assert spec["template"]["spec"]["containers"][0]["image"].endswith(f":{version}")


def test_two_areas_cannot_write_one_tag(tmp_path):
    python, script = Path(sys.executable).name, "deploy/kubernetes/check_writers.py"
    run(python, script, *AREAS)
    copy = tmp_path / "copy.toml"
    copy.write_text(AREAS[0].read_text())
    with pytest.raises(AssertionError, match=r"copy\.toml: units\.train1\.write\.CA1 writes the same tag as"):
        run(python, script, *AREAS, copy)


def test_each_element_of_an_array_may_have_its_own_writer(tmp_path):
    python, script = Path(sys.executable).name, "deploy/kubernetes/check_writers.py"
    files = {
        index: tmp_path / f"{number}.toml" for number, index in enumerate([", index = 0", ", index = 1", ""])
    }
    for index, file in files.items():
        file.write_text(TANK.replace("screening", f'write.C = {{ node = "ns=2;s=out"{index} }}\nscreening'))
    first, second, whole = files.values()
    run(python, script, first, second)
    with pytest.raises(AssertionError, match="writes the same tag"):
        run(python, script, second, whole)


def test_the_systemd_unit_is_valid(tmp_path):
    unit = tmp_path / "stirsense.service"
    text = (ROOT / "deploy/systemd/stirsense.service").read_text()
    unit.write_text(text.replace("/opt/stirsense/venv", sys.prefix))
    run("systemd-analyze", "verify", "--recursive-errors=no", unit)
    assert "\nRestartPreventExitStatus=2\n" in text  # the exit code of a refused start
