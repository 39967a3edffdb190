"""A limit on a length is refused in plain words, whichever key has it."""

import pytest

from stirsense.config import parse_config
from stirsense.errors import ConfigError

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
