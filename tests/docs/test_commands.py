"""The manual's commands, run as they are printed."""

import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from stirsense.config.store import StoreConfig
from stirsense.examples import example_text
from stirsense.store.store import Store
from tests.deploy.local import ROOT


def run_block(page, words, folder, **variables):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    (block,) = (each for each in blocks if words in each)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = f'kubectl() {{ echo kubectl "$@"; }}\n{block}'
    environment = os.environ | {"PATH": path} | variables
    return subprocess.run(["bash", "-c", script], cwd=folder, env=environment, capture_output=True, text=True)


def test_the_backup_copies_the_configured_store_or_fails(tmp_path):
    (tmp_path / "plant.toml").write_text(example_text("linear") + '\n[store]\npath = "area #1.db"\n')
    assert "there is no store" in run_block("operations.md", "backup", tmp_path).stderr
    assert not list(tmp_path.glob("*.db"))
    with Store(StoreConfig(path=tmp_path / "area #1.db")):
        assert run_block("operations.md", "backup", tmp_path).returncode == 0
    with closing(sqlite3.connect(tmp_path / "backup.db")) as backup:
        assert backup.execute("SELECT count(*) FROM lab").fetchall() == [(0,)]


def test_every_kubernetes_area_gets_secrets_of_its_own(tmp_path):
    areas = [each.name for each in (ROOT / "deploy/kubernetes/areas").iterdir()]
    for area in areas:
        (tmp_path / "secrets" / area).mkdir(parents=True)
    done = run_block("deployment.md", "create secret", ROOT, HOME=str(tmp_path))
    made = re.findall(r"kubectl -n stirsense-(\w+) create secret generic (\w+)", done.stdout)
    assert set(made) == {(area, name) for area in areas for name in ("credentials", "clients")}, done.stderr
    for name in ("token", "stirsense.der"):
        assert len({each.read_bytes() for each in tmp_path.glob(f"secrets/*/{name}")}) == len(areas)
