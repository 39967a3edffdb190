import asyncio
import re
import socket

import pytest
from asyncua import Server, ua

from stirsense import ConfigError
from stirsense.config import parse_config
from stirsense.historian.options import ReadOptions
from stirsense.offline.check import check_config
from stirsense.offline.console import open_and_report

TANK = """
[units.u]
observers = ["ekf"]
inputs.q = { uom = "L/min" }
sensors.T = { sd = 0.1 }
[units.u.model]
kind = "equations"
time_unit = "min"
states.T = { rate = "0.01 * q * (330 - T)", initial = 330, initial_sd = 1, noise = 0.1, uom = "K" }
"""


def tank(q="", T="", more=""):
    text = TANK.replace('"L/min"', f'"L/min"{q and ", "}{q}').replace(
        "sd = 0.1 }", f"sd = 0.1{T and ', '}{T} }}"
    )
    return text.replace("observers", f"{more}\nobservers")


def test_tag_uom_stands_for_scale_and_offset():
    writes = 'write = { T = { node = "i=1", tag_uom = "°F" }, "T.sd" = { node = "i=2", tag_uom = "°F" } }'
    unit = parse_config(tank('tag_uom = "m3/h"', 'tag_uom = "°C"', writes)).units["u"]
    found = [
        each for tag in (*unit.sources.values(), *unit.write.values()) for each in (tag.scale, tag.offset)
    ]
    assert found == pytest.approx([1000 / 60, 0, 1, 273.15, 5 / 9, 273.15 - 32 / 1.8, 5 / 9, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (tank('tag_uom = "kg/h"'), "inputs.q.tag_uom: kg/h and L/min measure different things"),
        (tank('tag_uom = "Nm3/h"'), "measure different things"),
        (tank('tag_uom = "drums/h"'), "'drums/h' is not a unit"),
        (tank('tag_uom = "m3/h", scale = 2'), "inputs.q.scale: cannot go with `tag_uom`"),
        (tank('tag_uom = "m3/h", value = 2'), "cannot go with `value`"),
        (tank(T='measures = "2 * T", tag_uom = "°C"'), "sensors.T.tag_uom: needs a `uom`"),
        (tank(T='uom = "mol%", tag_uom = "wt%"'), "measure different things"),
    ],
)
def test_a_conversion_that_cannot_be_made_is_refused(text, message):
    with pytest.raises(ConfigError, match=message):
        parse_config(text)


@pytest.fixture
def read(tmp_path, capsys):
    def read(text, table):
        (tmp_path / "a.csv").write_text(table, encoding="utf-8")
        with open_and_report([tmp_path / "a.csv"], parse_config(text).units["u"], ReadOptions()):
            return [line for line in capsys.readouterr().err.splitlines() if line.startswith("Warning")]

    return read


ROWS = "\n0,3,57\n1,3,58\n2,3,59\n"


@pytest.mark.parametrize(
    "table",
    [
        "time,q [m3/h],T [°C]" + ROWS,
        "time,q (m³/h),T °C" + ROWS,
        "time,q,T\ns,m3/h,degC" + ROWS,
        "time,q,T\n0,3 m3/h,57 °C\n1,3 m3/h,58 °C\n",
        "time,tag,value,unit\n0,q,3,m3/h\n0,T,57,°C\n1,q,3,m3/h\n1,T,58,°C\n",
    ],
)
def test_a_files_units_are_compared_with_the_models(read, table):
    flow, temperature = read(TANK, table)
    assert re.search(r"inputs.q: .* is in m./h, but the model is in L/min.* scale = 16.6667", flow)
    assert re.search(r"sensors.T: .* offset = 273.15", temperature)
    assert read(tank('tag_uom = "m3/h"', 'tag_uom = "°C"'), table) == []
    assert read(tank("scale = 16.9", "offset = 272.5"), table) == []  # with a calibration
    with pytest.raises(ConfigError, match=r"inputs\.q: the column"):
        read(tank(more="strict_units = true"), table)


@pytest.mark.parametrize(
    ("text", "header", "message"),
    [
        (TANK, "q [l/min],T [K]", None),
        (TANK, "q (A),T (1)", None),
        (tank("scale = 0.02", "offset = -0.4"), "q [kg/h],T [K]", None),
        (TANK, "q [kg/h],T", "measures something else"),
        (tank(T="offset = 273.15"), "q,T [K]", "with scale = 1 and offset = 273.15"),
        (tank('tag_uom = "m3/h"'), "q [gpm],T", "but `tag_uom` is m3/h"),
    ],
)
def test_a_header_is_judged_with_the_conversion(read, text, header, message):
    assert [message in each for each in read(text, f"time,{header}{ROWS}")] == [True] * bool(message)


def test_check_compares_a_tags_engineering_units(capsys):
    with socket.create_server(("127.0.0.1", 0)) as free:
        endpoint = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"
    text = f'plant.endpoint = "{endpoint}"' + tank('node = "ns=1;s=q"', 'node = "ns=1;s=T"')

    async def check():
        server = Server()
        await server.init()
        server.set_endpoint(endpoint)
        for name, uom in (("q", "l/min"), ("T", "°C")):
            tag = await server.nodes.objects.add_variable(f"ns=1;s={name}", name, 50.0)
            units = ua.EUInformation(DisplayName=ua.LocalizedText(uom))
            await tag.add_property(f"ns=1;s={name}.units", "0:EngineeringUnits", units)
        async with server:
            await asyncio.to_thread(check_config, parse_config(text), None, [], True)

    asyncio.run(check())
    (warning,) = re.findall("warning: units.*", capsys.readouterr().out)
    assert warning.startswith("warning: units.u.sensors.T: its tag is in °C") and 'tag_uom = "°C"' in warning
