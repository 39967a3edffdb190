"""Every command reads the configuration as `serve` does."""

import os
from pathlib import Path

import pytest
from typer.testing import CliRunner

from stirsense import StirsenseError
from stirsense.cli import app
from stirsense.examples import example_text
from stirsense.offline.equations import as_equations


def test_equations_are_printed_from_a_pipe():
    reader, writer = os.pipe()
    with os.fdopen(reader, "rb"):
        with os.fdopen(writer, "w", encoding="utf-8") as pipe:
            pipe.write(example_text("case1"))
        assert 'kind = "equations"' in as_equations(Path(f"/dev/fd/{reader}"), None)


@pytest.mark.parametrize("command", ["replay", "fit", "validate"])
def test_no_output_replaces_the_store_of_a_mounted_configuration(tmp_path, command):
    (tmp_path / "version").mkdir()
    (tmp_path / "version/a.toml").write_text(f'store.path = "plant.db"\n{example_text("case1")}', "utf-8")
    (tmp_path / "..data").symlink_to("version")
    (tmp_path / "a.toml").symlink_to("..data/a.toml")
    words = [command, tmp_path / "a.toml", tmp_path / "data.csv", "-o", tmp_path / "plant.db"]
    with pytest.raises(StirsenseError, match="would destroy"):
        CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
