"""The files of a pair: each service must be able to call the other."""

from urllib.parse import urlsplit

import yaml

from stirsense.config import load_config
from tests.deploy.local import ROOT, run


def test_the_two_files_for_systemd_differ_only_in_the_partner():
    a, b = (load_config(ROOT / f"deploy/systemd/pair/soft-{each}.toml") for each in "ab")
    assert a.model_dump(exclude={"standby": {"partner"}}) == b.model_dump(exclude={"standby": {"partner"}})
    assert [urlsplit(each.standby.partner).hostname for each in (b, a)] == list(a.http.allowed_hosts)
    assert a.http.token_env


def test_the_pods_are_apart_and_find_each_other(tmp_path):
    built = tmp_path / "all.yaml"
    built.write_text(run("kubectl", "kustomize", "deploy/kubernetes/pair"))
    resources = list(yaml.safe_load_all(built.read_text()))
    assert run("kubernetes-validate", "--strict", built).count("passed") == len(resources)
    specs = {
        (r["kind"], r["metadata"]["name"], r["metadata"].get("namespace")): r.get("spec") for r in resources
    }
    config = load_config(ROOT / "deploy/kubernetes/pair/common/stirsense.toml")
    partner = urlsplit(config.standby.partner)
    assert partner.hostname in config.http.allowed_hosts and partner.port == config.http.port
    for own, other in (("stirsense-a", "stirsense-b"), ("stirsense-b", "stirsense-a")):
        assert specs["Service", partner.hostname, own]["externalName"].startswith(f"stirsense.{other}.svc")
        assert specs["Service", "stirsense", other]["publishNotReadyAddresses"]
        pod = specs["StatefulSet", "stirsense", own]["template"]
        (rule,) = pod["spec"]["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
        assert rule["labelSelector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
        assert rule["namespaceSelector"] == {}
