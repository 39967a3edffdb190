import json
import re

import pytest
from typer.testing import CliRunner

from stirsense import StirsenseError
from stirsense.cli import app
from tests.support.labs import CONFIG, record, write_files

MARKUP = "<img src=x onerror=alert(1)>$a^$"


def validate(*arguments):
    return CliRunner().invoke(app, ["validate", *map(str, arguments)], catch_exceptions=False)


def test_the_report_shows_in_a_browser_and_keeps_text_as_text(tmp_path):
    from tests.support.browser import checked_page, chromium

    rows, _ = record(("B1", MARKUP, "B3"))
    for row in rows:
        row["titre"] = None
    files = write_files(tmp_path, rows, CONFIG.replace("g/L", "</td><b>$&"))
    with (tmp_path / "r.csv").open("a", encoding="utf-8") as file:
        file.write("0,B1,6,0.2,,,\n")
    printed = validate(*files, "-o", tmp_path / "r.html", "--json", tmp_path / "r.json").stdout
    figures = json.loads((tmp_path / "r.json").read_text())["sensors"]
    assert (figures["titre"]["count"], figures["titre"]["rms"]) == (0, None)
    with chromium() as browser, checked_page(browser, (tmp_path / "r.html").as_uri()) as page:
        headlines = page.locator(".verdict h2").all_inner_texts()
        assert headlines[1] == "titre: Too few results to tell."
        assert headlines == [
            line for line in printed.splitlines() if line.startswith(("lab:", "titre:", "gc:"))
        ]
        assert printed.startswith(headlines[0])
        assert page.evaluate("[...document.images].map(each => each.naturalWidth > 0)") == [True, True]
        assert page.locator(".warning").inner_text().startswith("Warning: skipped 1 reading of B")
        assert page.locator("b, script").count() == 0
        summary, runs = (page.locator("tbody").nth(place) for place in (0, 2))
        assert summary.locator("td").all_inner_texts()[:3] == [
            "lab",
            "21",
            f"{figures['lab']['rms']:.3g}",
        ]
        assert "</td><b>$&" in page.locator("pre").first.inner_text()
        assert runs.locator("td:first-child").all_inner_texts() == ["B1", MARKUP, "B3"]
        assert runs.locator("td:nth-child(2)").all_inner_texts() == ["7"] * 3


def test_a_sound_configuration_passes_and_one_that_trusts_a_wrong_model_fails(tmp_path):
    rows, _ = record([f"B{number}" for number in range(10)])
    assert "gc: Better than all four baselines.\n" in validate(*write_files(tmp_path, rows)).stdout
    blind = CONFIG.replace("[units.r]", '[units.r]\nobservers = ["ekf"]\nscreening = false')
    blind = blind.replace("noise = 0.02", "noise = 0").replace('"0.1 * charge"', '"1e-4 * charge"')
    printed = validate(*write_files(tmp_path, rows, blind.replace("sd = 0.01,", "sd = 1e-4,"))).stdout
    assert re.search("^titre: (Worse|No better) than .*the model with a lab bias", printed, re.M), printed
    assert "No correction was estimated" in printed


def test_the_balance_that_lacks_a_term_is_named(tmp_path):
    rows, _ = record()
    config = CONFIG.replace("value = 0.05, sd", "value = 0.07, sd").replace("loss = 0.01", "loss = 0.04")
    assert "the rate of B needed +" in validate(*write_files(tmp_path, rows, config)).stdout


def test_a_unit_with_nothing_to_score_is_refused(tmp_path):
    files = write_files(tmp_path, record(["B1"])[0], CONFIG[: CONFIG.index("lab =")])
    with pytest.raises(StirsenseError, match="none has `sampled = true`"):
        validate(*files)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "r.csv"], "would destroy"),
        (["--json", "r.toml"], "would destroy"),
        (["-o", "out", "--json", "out"], "would destroy"),
        (["-o", "out", "--json", "absent/out"], "absent/out: cannot be written"),
        (["-o", "out", "--runs", "B7"], "there is no run 'B7'"),
    ],
)
def test_a_refusal_leaves_no_file(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StirsenseError, match=message):
        validate(*write_files(tmp_path, record(["B1"])[0]), *options)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["r.csv", "r.toml"]
