import re
import runpy
from pathlib import Path

import pytest

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.model.definition import define_model

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_key_reference_is_current():
    reference = runpy.run_path(str(ROOT / "docs/reference.py"))
    assert reference["page"]() == reference["PAGE"].read_text(encoding="utf-8"), "run docs/reference.py"


def test_the_reference_example_of_equations_runs():
    page = (ROOT / "docs/configuration.md").read_text("utf-8").partition("## Your own equations")[2]
    text = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    estimate = Estimator.from_config(parse_config(text)).step(0.0, {"q": 100.0, "T": 165.0})
    assert estimate.states["T"].value == pytest.approx(438.15, abs=0.01)


def test_the_example_of_a_batch_is_valid():
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/batches.md").read_text("utf-8"), re.DOTALL)[1]
    model = define_model(parse_config(text).units["r1"])
    assert model.started_at(dict.fromkeys(model.inputs, 10.0)).states[0][:3] == ("A", 5.0, 0.1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
