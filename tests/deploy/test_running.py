"""The Compose stack and a Kubernetes area, run as local processes. One test each, as the start is slow."""

import json
import math
import re
import shlex
import time
from contextlib import closing

import pytest
import yaml

from tests.deploy.local import COMPOSE, ROOT, Machine, dockerfile, image_command, run, tool

pytestmark = pytest.mark.timeout(900)
SERVE = image_command("ENTRYPOINT") + image_command("CMD")


@pytest.fixture
def machine(tmp_path):
    with closing(Machine(tmp_path)) as made:
        yield made


def test_the_compose_stack(machine):
    tool("prometheus")
    build_image(machine)
    compose_up(machine)
    assert "compiling" not in machine.log("stirsense")
    run("promtool", "check", "metrics", input=machine.client.get("/metrics").text)
    check_page(machine)
    for path in (ROOT / "deploy/grafana/dashboards").iterdir():
        check_dashboard(machine, json.loads(path.read_text()))
    check_alerts(machine)

    results = machine.client.get("/lab").json()
    assert machine.stop("stirsense") == 0
    machine.start("stirsense", SERVE)
    machine.wait(lambda: machine.client.get("/readyz").is_success)
    assert machine.client.get("/lab").json() == results != []


def build_image(machine):
    """The step that compiles the kernels, for the image's CPU level and into the image's folder."""
    machine.use_image_environment()
    machine.mount(ROOT / "deploy/compose/stirsense.toml", "stirsense.toml")
    (step,) = (shlex.split(each) for each in dockerfile("RUN") if "Estimator" in each)
    machine.start("build", step)
    assert machine.processes.pop("build").wait() == 0, machine.log("build")
    assert "compiling" in machine.log("build")
    assert any(machine.path("/opt/stirsense/cache").iterdir())


def compose_up(machine):
    for name in ("stirsense", "prometheus"):
        for source, inside, *_ in (each.split(":") for each in COMPOSE[name]["volumes"]):
            if source.startswith("."):
                machine.mount(ROOT / source, inside)
            else:
                machine.path(inside).mkdir(parents=True)
    plant, prometheus = COMPOSE["plant"], COMPOSE["prometheus"]
    assert not machine.succeeds(image_command("HEALTHCHECK"))
    machine.start("plant", plant["entrypoint"] + plant["command"])
    machine.start("prometheus", ["prometheus", *prometheus["command"]])
    machine.wait(lambda: machine.succeeds(plant["healthcheck"]["test"][1:]))
    machine.start("stirsense", SERVE)
    machine.wait(lambda: machine.succeeds(image_command("HEALTHCHECK")))
    machine.wait(lambda: machine.client.get(machine.local(prometheus["healthcheck"]["test"][-1])).is_success)
    machine.wait(lambda: machine.client.get("/readyz").is_success)
    assert machine.client.get("/metrics", headers={"Host": "stirsense:8000"}).is_success


def check_page(machine):
    from tests.support.browser import checked_page, chromium, expect, ink_on

    with chromium() as browser, checked_page(browser, str(machine.client.base_url)) as page:
        expect(page.locator(".tank")).to_have_count(3)
        expect(page.locator("#trends figure")).to_have_count(9)
        expect(page.locator("#truth-key")).to_be_visible()
        expect(page.locator("[data-state=T2] .measured")).to_have_text(re.compile(r"\d{3}\.\d\d"))
        page.wait_for_function(ink_on("figure[data-name=CA1] canvas"))
        page.fill("#lab-value", page.inner_text("[data-state=CA1] .estimate"))
        page.press("#lab-value", "Enter")
        expect(page.locator("#lab-answer")).to_contain_text("Accepted")
        page.click("#units >> text=train3")
        expect(page.locator(".tank")).to_have_count(1)


def ask_prometheus(machine, path, **query):
    response = machine.client.get(machine.local(f"http://127.0.0.1:9090/api/v1/{path}"), params=query)
    assert response.is_success, response.text
    return response.json()["data"]


def check_dashboard(machine, dashboard):
    """Fills in the variables as Grafana would, and runs every query."""
    chosen = {"__rate_interval": "20s"}

    def filled(query):
        return re.sub(r"\$(\w+)", lambda match: chosen[match[1]], query)

    def choices(variable):
        if query := re.fullmatch(r"query_result\((.*)\)", variable["query"]):
            found = ask_prometheus(machine, "query", query=query[1])["result"]
            lines = [", ".join(f'{key}="{value}"' for key, value in each["metric"].items()) for each in found]
            return [re.search(variable["regex"].strip("/"), line)[1] for line in lines]
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", filled(variable["query"])).groups()
        return ask_prometheus(machine, f"label/{label}/values", **{"match[]": selector})

    def has_data(panel, target):
        now = time.time()
        span = {"query": filled(target["expr"]), "start": now - 60, "end": now, "step": 5}
        found = ask_prometheus(machine, "query_range", **span)["result"]
        for label in re.findall(r"{{(\w+)}}", target["legendFormat"]):
            assert all(label in each["metric"] for each in found), panel["title"]
        shows_nan = '"match": "nan"' in json.dumps(panel["fieldConfig"])
        return found and all(shows_nan or math.isfinite(float(each["values"][-1][1])) for each in found)

    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            values = machine.wait(lambda variable=variable: choices(variable))
            everything = variable.get("allValue", f"({'|'.join(values)})")
            chosen[variable["name"]] = everything if variable.get("multi") else values[0]
    assert "unit" in chosen
    for panel in (each for each in dashboard["panels"] if each["type"] != "row"):
        assert panel["targets"]
        for target in panel["targets"]:
            print(panel["title"], target["expr"])
            machine.wait(lambda panel=panel, target=target: has_data(panel, target))


def check_alerts(machine):
    """The rules' own tests feed made-up series, so they would not notice a metric's changed name."""
    rules = ask_prometheus(machine, "rules")["groups"][0]["rules"]
    metrics = machine.client.get("/metrics").text
    for rule in rules:
        assert (rule["health"], rule.get("state") == "firing") == ("ok", False), rule
        assert all(f"# TYPE {name} " in metrics for name in re.findall(r"stirsense_\w+", rule["query"]))


def test_a_kubernetes_area_with_its_secrets(machine):
    resources = {
        each["kind"]: each
        for each in yaml.safe_load_all(run("kubectl", "kustomize", "deploy/kubernetes/areas/north"))
    }
    (container,) = resources["StatefulSet"]["spec"]["template"]["spec"]["containers"]
    mounts = {each["name"]: each["mountPath"] for each in container["volumeMounts"]}
    for name, text in resources["ConfigMap"]["data"].items():
        machine.write(f"{mounts['config']}/{name}", text)
    secrets, token = machine.path(mounts["credentials"]), "a-long-enough-token"
    machine.write(f"{mounts['credentials']}/token", token + "\n")
    machine.write(f"{mounts['credentials']}/password", "sesame")
    for name in ("stirsense", "plant"):
        run("stirsense", "certificate", name, cwd=secrets)
    for name in ("store", "clients"):
        machine.path(mounts[name]).mkdir(parents=True)
    machine.path(f"{mounts['clients']}/dcs.der").write_bytes((secrets / "plant.der").read_bytes())
    for path in secrets.iterdir():
        path.chmod(0o440)

    def passes(probe):
        return machine.client.get(container[probe]["httpGet"]["path"]).is_success

    machine.start("stirsense", image_command("ENTRYPOINT") + container["args"])
    machine.wait(lambda: passes("startupProbe"))
    assert (passes("livenessProbe"), passes("readinessProbe")) == (True, False)
    inside = mounts["credentials"]
    identity = ["--certificate", f"{inside}/plant.der", "--private-key", f"{inside}/plant.key.pem"]
    access = ["--trusted", f"{inside}/stirsense.der", "--user", "stirsense"]
    machine.start("plant", ["plant-sim", "--port", "4840", *identity, *access], PLANT_SIM_PASSWORD="sesame")
    machine.wait(lambda: passes("readinessProbe"))

    estimate = machine.client.get("/estimate", headers={"Host": "stirsense.stirsense-north.svc"}).json()
    result = {"time": estimate["time"], "values": {"lab": estimate["states"]["CA1"]["value"]}}
    assert machine.client.post("/lab", json=result).status_code == 401
    response = machine.client.post("/lab", json=result, headers={"Authorization": f"Bearer {token}"})
    assert response.is_success, response.text
    assert 'role="opcua_server"' in machine.client.get("/metrics").text
