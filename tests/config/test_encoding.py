"""Configurations as editors save them."""

import pytest

from stirsense import ConfigError
from stirsense.config import load_config, parse_config
from stirsense.examples import example_text
from stirsense.historian.recording import ReadOptions
from stirsense.offline.fitting.files import fit_files
from tests.support import reactors

TEXT = example_text("van_de_vusse")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_windows_editors(tmp_path, encoding):
    (tmp_path / "plant.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert load_config(tmp_path / "plant.toml").units == parse_config(TEXT).units


def test_a_byte_pasted_into_utf_8(tmp_path):
    (tmp_path / "plant.toml").write_bytes(TEXT.encode() + "# 130 °C".encode("cp1252"))
    assert load_config(tmp_path / "plant.toml").units == parse_config(TEXT).units


@pytest.mark.parametrize(
    ("word", "encoding"), [("температура", "cp1251"), ("温度、反応", "cp932"), ("反应温度", "gbk")]
)
def test_another_code_page_is_refused_in_a_string_and_kept_in_a_comment(tmp_path, word, encoding):
    path, text = tmp_path / "plant.toml", example_text("exothermic")
    path.write_bytes(text.replace('"K"', f'"{word}"').encode(encoding))
    with pytest.raises(ConfigError, match="save it as UTF-8"):
        load_config(path)
    path.write_bytes(f"# {word}\n{text}".encode(encoding))
    data = reactors.write_csv(tmp_path / "data.csv", reactors.exothermic(0, 200)[0])
    fit_files(path, None, [data], ReadOptions(), tmp_path / "new.toml", 100)
    assert (tmp_path / "new.toml").read_text(encoding).startswith(f"# {word}\n")
