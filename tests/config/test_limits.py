"""Loading a configuration: its limits are told in plain words, and its paths start where they should."""

import shutil
import tomllib
from random import Random

import pytest

from stirsense.config import load_config, parse_config
from stirsense.config.loading import MAX_LATE_SAMPLES
from stirsense.errors import ConfigError
from stirsense.estimation.history import MAX_ROWS
from tests.store.tank import TANK

TABLE = "units.r.model.tables.t"


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("units = {}", "units: must not be empty"),
        ('http.host = ""', "http.host: must not be empty"),
        (f'opcua_server.host = "{"a" * 254}"', "opcua_server.host: may have up to 253 characters, not 254"),
        (f"{TABLE}.x = [1]", f"{TABLE}.x: needs at least 2 entries, not 1"),
        (
            "\n".join(f"units.r.inputs.u{n}.value = 1" for n in range(301)),
            "units.r.inputs: may have up to 300 entries, not 301",
        ),
    ],
    ids=range(5),
)
def test_a_limit_is_refused_in_plain_words(text, line):
    with pytest.raises(ConfigError) as refusal:
        parse_config(text)
    assert f"configuration: {line}" in str(refusal.value).splitlines()


def test_a_list_with_a_bad_entry_is_not_called_short():
    with pytest.raises(ConfigError, match=r"x\.1: must be a number") as refusal:
        parse_config(f'{TABLE}.x = [1, "two"]')
    assert "at least" not in str(refusal.value)


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "x = [{{ {} = 1 }}]"])
def test_a_deeply_dotted_key_is_refused_and_no_string_or_comment_passes_for_one(form):
    chance, dots = Random(form), ".".join("a" * 30)
    harmless = [
        f'# "{dots}',
        f"= '{dots}\\'",
        f'= "\\"{dots}#"',
        f'= """\n{dots}\\\n""{dots}""""',
        f"= '''{dots}\n''''",
    ]
    for count in (16, 17, 15_000):
        lines = [
            f"k{n} {each}" if each[0] == "=" else each for n, each in enumerate(chance.sample(harmless, 5))
        ]
        before = "\n".join([*lines, ""])
        assert len(tomllib.loads(before)) == 4
        key = chance.choice([".", " .\t"]).join(chance.choices(["a", "1", '"b.#"', "'c\"'", '""'], k=count))
        with pytest.raises(ConfigError) as refusal:
            parse_config(before + form.format(key))
        assert ("line 9: a key may have up to 16 parts" in str(refusal.value)) == (count > 16)


@pytest.mark.parametrize(("window", "is_cut"), [("250000s", False), ("7d", True)])
def test_a_late_window_past_its_limit_is_warned_of(tmp_path, caplog, window, is_cut):
    (tmp_path / "a.toml").write_text(TANK.replace("10min", window))
    load_config(tmp_path / "a.toml")
    assert ("units.tank.late_window is cut to" in caplog.text) == is_cut and MAX_LATE_SAMPLES == MAX_ROWS


@pytest.mark.parametrize("link", ["..data", "current"])
def test_relative_paths_outlast_an_update_of_the_folder(tmp_path, link):
    def deploy(version):
        (tmp_path / version).mkdir()
        (tmp_path / version / "a.toml").write_text(f'http.token_file = "token"\n{TANK}')
        (tmp_path / version / "token").write_text(version)
        (tmp_path / link).unlink(missing_ok=True)
        (tmp_path / link).symlink_to(version)

    deploy("first")
    for name in ("a.toml", "token") if link == "..data" else ("a.toml",):
        (tmp_path / name).symlink_to(f"{link}/{name}")
    config = load_config(tmp_path / "a.toml")
    deploy("second")
    shutil.rmtree(tmp_path / "first")
    assert config.http.token_file.read_text() == "second"
    assert load_config(tmp_path / "a.toml").http == config.http
