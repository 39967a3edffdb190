import subprocess
import sys

import pytest

from stirsense.config import parse_config
from stirsense.examples import example_names, example_text
from stirsense.offline.check import check_config
from tests.support.followers import FOLLOWER
from tests.support.plant import PlantSim

TRAIN = example_text("train")


@pytest.fixture
def check(tmp_path):
    def run(text, *arguments):
        (tmp_path / "unit.toml").write_text(text, encoding="utf-8")
        command = [sys.executable, "-m", "stirsense", "check", "unit.toml", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture
def report(capsys):
    def run(text, unit=None, at=()):
        check_config(parse_config(text), unit, at, connect=False)
        return capsys.readouterr().out

    return run


def test_warnings_do_not_fail_the_command(check):
    done = check(example_text("case1"))
    assert done.returncode == 0
    assert "rank 4 of 5 as configured. It is rank 5 of 5 in general" in done.stdout
    assert "cannot see the difference CA1 - CB1" in done.stdout


def test_a_mistake_in_a_later_unit_is_named(check):
    done = check(example_text("case1") + example_text("linear").replace("* CC1", "* CC9"))
    assert done.returncode == 2
    assert "unit.toml: units.linear.model.states.CC1.rate" in done.stderr


@pytest.mark.parametrize("name", [each for each in example_names() if each != "column"])
def test_every_example_is_judged(report, name):
    text = report(example_text(name))
    assert "Observability: rank" in text
    assert "Noise levels are judged" in text


def test_the_operating_point_and_the_risks_are_stated(report):
    text = report(TRAIN, at=["F0=7.5"])
    assert "F0 = 7.5 (from --at); T0 = 300, Tj0 = 370 (the train's usual feed)" in text
    assert "cannot tell k0_1, dH_1" in text
    assert "at risk: CA1" in text


@pytest.mark.parametrize(("at", "message"), [("F0", "like F0=6.5"), ("F0=nan", "like F0"), ("f0=1", "'F0'")])
def test_a_bad_operating_point_is_refused(report, at, message):
    with pytest.raises(ValueError, match=message):
        report(TRAIN, at=[at])


def test_alike_units_share_one_report(report):
    unit = TRAIN[TRAIN.index("[units.train1]") :]
    text = "".join(unit.replace("train1", f"line{number}") for number in range(100)) + example_text("linear")
    assert report(text).count("Observability") == 2
    assert "rank 2 of 3" not in report(text, unit="line7")


def test_a_file_that_cannot_be_served_is_said_to_be_so(report):
    text = report(TRAIN.replace('node = "nsu=urn:plant-sim;s=train1.T0"', ""))
    assert "`serve` would not start here" in text
    assert "inputs.T0" in text


def test_connect_tries_every_tag(check):
    with PlantSim() as plant:
        text = TRAIN.replace("opc.tcp://127.0.0.1:4840", plant.endpoint)
        good = check(text, "--connect")
        bad = check(text.replace("s=train1.Tj2", "s=train1.Tj9"), "--connect")
    assert good.returncode == 0, good.stderr
    assert good.stdout.count(" ok ") == text.count("node =")
    assert "(read from the plant)" in good.stdout
    assert bad.returncode == 2
    assert bad.stdout.count("FAILS") == 1
    assert "units.train1.sensors.Tj2: BadNodeIdUnknown" in bad.stderr
    gone = check(text, "--connect")
    assert gone.returncode == 2
    assert plant.endpoint in gone.stderr


def test_the_inputs_that_serve_only_the_regression_are_named(report):
    assert (
        "  Inputs that no equation uses, which serve only the regression: coolant and ambient.\n"
        in report(FOLLOWER)
    )
    unused = report(FOLLOWER.replace("[units.tank]", "[units.tank]\nlearning = false"))
    assert "warning: no equation uses coolant and ambient, and this unit has no regression" in unused
    assert "no equation uses" not in report(TRAIN)
