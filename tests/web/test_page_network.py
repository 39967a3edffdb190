"""A network's diagram, in a real Chromium."""

from dataclasses import replace

import pytest

from stirsense.config import parse_config
from stirsense.estimation.estimate import Quantity
from tests.support.browser import checked_page, chromium, expect
from tests.web.scripted import ScriptedUnit

NETWORK = """
[units.u.model]
kind = "reactions"
time_unit = "min"
species = ["A"]
vessels = { last.volume = 1, first.volume = 1 }
streams.feed = { to = "first", flow = "q" }
streams.bypass = { to = "last", flow = 1 }
streams.forward = { from = "first", to = "last", flow = "q + 2", volume = 5 }
streams.recycle = { from = "last", to = "first", flow = 2 }
streams.product = { from = "last", flow = "q + 1" }
"""


@pytest.mark.parametrize(("width", "holder"), [(1600, ".vessel"), (400, ".states")])
def test_streams_join_their_vessels_and_each_has_its_estimates(serve, width, holder):
    unit = ScriptedUnit()
    unit.config = unit.config.model_copy(update={"model": parse_config(NETWORK).units["u"].model})
    states = tuple(Quantity(name, "mol/L", 0, 1, 0, 9) for name in ("A_first", "A_last"))
    unit.layout = replace(unit.layout, states=states)
    unit.step()
    with chromium() as browser, checked_page(browser, serve([unit]).url, width) as page:
        expect(page.locator(".network h2")).to_have_text(["first", "last"])
        expect(page.locator(f"{holder}:has(h2:text('first')) .estimate")).to_have_text("0.412")
        first, last = (each.bounding_box() for each in page.locator(".vessel").all())
        forward, bypass, recycle = (
            page.locator(f".stream[title^={name}]").bounding_box()
            for name in ("forward", "bypass", "recycle")
        )
        assert (forward["x"], forward["x"] + forward["width"]) == pytest.approx(
            (first["x"] + first["width"], last["x"]), abs=1
        )
        assert bypass["y"] < last["y"] < recycle["y"] and bypass["x"] > last["x"]
        assert recycle["x"] < forward["x"] and recycle["x"] + recycle["width"] > last["x"]
        expect(page.locator(".stream.pipe")).to_have_text("forward")
