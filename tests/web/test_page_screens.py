"""The page on a wall, in a hidden tab, on a small screen and by keyboard, in a real Chromium."""

import csv
import itertools
from dataclasses import replace

import pytest

from stirsense.estimation.estimate import Quantity
from stirsense.supervision.verdicts import Cause
from tests.support.browser import checked_page, chromium, expect
from tests.web.scripted import START, Entry, ScriptedBatch, ScriptedLearner, ScriptedUnit

CA = "#process [data-state=Ca] .estimate"
CUT_OFF = """() => [...document.querySelectorAll('html, main, main :not(.canvas, .canvas *, input, select)')]
  .filter((each) => each.clientWidth && each.scrollWidth > each.clientWidth + 1)
  .map((each) => each.id || each.outerHTML.slice(0, 60))"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def test_seven_windows_of_one_browser_are_all_live(serve, browser):
    units = [ScriptedUnit(f"r{k}") for k in range(7)]
    service = serve(units)
    with browser.new_context(viewport={"width": 400, "height": 300}) as wall:
        pages = [wall.new_page() for _ in units]
        for page, unit in zip(pages, units, strict=True):
            service.call(unit.step)
            page.goto(f"{service.url}/#{unit.layout.unit}")
            expect(page.locator(CA)).to_have_text("0.412")
        for unit in units:
            service.call(unit.step, 0.7)
        for page in pages:
            expect(page.locator(CA)).to_have_text("0.700")
            expect(page.locator("#alerts")).to_be_empty()


def test_a_result_in_a_sample_that_the_page_has_skipped_is_shown(serve, browser):
    unit = ScriptedUnit()
    wired = unit.config.sensors["lab"].model_copy(update={"node": "ns=2;s=gc"})
    unit.config = unit.config.model_copy(update={"sensors": unit.config.sensors | {"lab": wired}})
    unit.step()
    service = serve([unit])

    def step_thrice():
        for result in (float("nan"), 0.43, float("nan")):
            unit.readings = 6.0, 350.3, result
            unit.step()

    with checked_page(browser, service.url) as page:
        expect(page.locator("#events li").first).to_be_visible()
        page.route("**/history?*", lambda route: route.abort())
        service.call(step_thrice)
        expect(page.locator("#clock")).to_contain_text("11:00:03")
        page.unroute("**/history?*")
        expect(page.locator("[data-state=Ca] .measured")).to_have_text("0.43")


def test_a_hidden_tab_has_the_quality_in_its_title(service, unit, browser):
    hide = """(value) => {
      Object.defineProperty(document, 'hidden', { value, configurable: true });
      document.dispatchEvent(new Event('visibilitychange'));
    }"""
    with checked_page(browser, service.url) as page:
        expect(page).to_have_title("r1: good – stirsense")
        page.evaluate(hide, True)
        assert page.title() == "r1: good – stirsense"
        service.call(unit.step, 0.7, Cause.UNEXPLAINED)
        expect(page).to_have_title("r1: ▲ uncertain – stirsense")
        service.stop()
        expect(page).to_have_title("r1: ✖ no contact – stirsense")
        service.start()
        page.evaluate(hide, False)
        expect(page.locator(CA)).to_have_text("0.700")


def test_a_second_enter_resets_nothing_and_a_second_person_is_told(service, unit, browser):
    with checked_page(browser, service.url) as page:
        dialog = page.locator("#dialog")
        expect(page.locator("#reset")).to_be_visible()
        page.press("#reset", "Enter")
        expect(dialog).to_be_visible()
        page.keyboard.press("Enter")
        expect(dialog).to_be_hidden()
        expect(page.locator("#reset")).to_be_focused()
        page.keyboard.press("Enter")
        page.locator("#dialog-send").dispatch_event("click", {"detail": 2})
        page.click("#dialog-cancel")

        page.click("#take-out")
        service.client.put("/units/r1/sensors/T", json={"in_service": False})
        page.click("#dialog-send")
        expect(page.locator("#chore-answer")).to_contain_text("T of r1 was out of service already")
        assert unit.resets == []


def test_the_address_holds_the_span_and_the_keyboard_keeps_its_place(serve, browser):
    unit = ScriptedUnit("line 1")
    for _ in range(241):
        unit.step()
    service = serve([ScriptedUnit(), unit])
    with checked_page(
        browser, f"{service.url}/#line%201?from=2026-01-05T10:00Z&to=2026-01-05T14:00Z"
    ) as page:
        shown = page.locator("#span-shown")
        expect(shown).to_have_text("2026-01-05 11:00:00 to 15:00:00")
        page.click("#span-in")
        expect(shown).to_have_text("2026-01-05 11:01:00 to 11:03:00")
        page.get_by_role("button", name="Inputs").click()
        page.reload()
        expect(shown).to_have_text("2026-01-05 11:01:00 to 11:03:00")
        expect(page.locator("#trends b")).to_have_text("q")
        assert page.url.endswith("#line%201?from=2026-01-05T10:01:00Z&to=2026-01-05T10:03:00Z&show=Inputs")

        page.press("#span-back", "Enter")
        expect(page.locator("#looking-back")).to_be_hidden()
        expect(page.locator("#span-choose")).to_be_focused()
        page.select_option("#window", label="8 h")
        page.click("#span-all")
        page.reload()
        expect(shown).to_have_text("2026-01-05 11:00:00 to 11:04:00")
        expect(page.locator("#window")).to_have_value("28800")
        page.goto(f"{service.url}/#line%201?from=noon&to=1e99&last=5")
        expect(page.locator("#looking-back")).to_be_hidden()

        oldest = page.locator("#events button").last
        oldest.focus()
        service.call(unit.note, "edit", "something new")
        expect(page.locator("#events")).to_contain_text("something new")
        expect(oldest).to_be_focused()


@pytest.mark.parametrize("width", [1280, 320])
def test_nothing_is_cut_off_and_no_name_of_a_run_covers_a_trend_or_another_name(serve, browser, width):
    batch, column = ScriptedBatch("r1"), ScriptedLearner("r2", "FC_101_reflux_flow_to_the_top_tray")
    for run, second in itertools.product(range(13), range(10)):
        batch.step(1 - second / 20, run=f"B-2026-{run:04}", dose=second == 5)
    column.step()
    for unit in (batch, column):
        unit.score(START, 0.9)
    screen = {"width": width, "has_touch": width < 400}
    with checked_page(browser, serve([batch, column]).url, **screen) as page:
        expect(page.locator("#run option")).to_have_count(14)
        expect(page.locator("#weight-span")).to_have_text("Last 2 min")
        page.locator("#trends figure").first.scroll_into_view_if_needed()
        names = page.evaluate("""() => new Promise((resolve) => {
          const canvas = document.querySelector('#trends canvas'), names = [];
          const context = canvas.getContext('2d'), { fillText } = context;
          context.fillText = (text, x, y) => {
            const { offsetTop } = document.querySelector('#trends .u-over');
            if (text.startsWith('B-')) names.push([x, x + context.measureText(text).width, y < offsetTop]);
            if (names.length) setTimeout(() => resolve([...names]));
            fillText.call(context, text, x, y);
          };
        })""")
        names = sorted(set(map(tuple, names)))
        assert len(names) >= 2 and all(is_above for _, _, is_above in names)
        assert all(one[1] < other[0] for one, other in itertools.pairwise(names))
        area = page.locator("#trends .u-over").first
        area.hover(position={"x": area.bounding_box()["width"] * 65 / (129 * 1.2), "y": 30})
        expect(page.locator("#tip")).to_contain_text("Run B-2026-0006")

        page.select_option("#run", index=3)
        page.click("#span-choose")
        area.hover()
        expect(page.locator("#trends figcaption").first).to_contain_text("conversion %11:01:4")
        expect(page.locator("#trends .readout").first).to_contain_text("± 2.2")
        assert page.evaluate(CUT_OFF) == []
        page.click("#units >> text=r2")
        expect(page.locator("#influences")).to_be_visible()
        assert page.evaluate(CUT_OFF) == []


def test_a_download_tells_idle_from_faulty_and_is_named_by_its_span(serve, browser):
    unit = ScriptedBatch("r1")
    unit.step()
    unit.step(cause=Cause.DIVERGED)
    unit.step(run=None)
    with checked_page(browser, serve([unit]).url) as page:
        with page.expect_download() as download:
            page.click("#span-csv")
        assert download.value.suggested_filename == "r1_2026-01-05T10-00-00Z_2026-01-05T10-00-02Z.csv"
        good, faulty, idle = csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())
        assert (good["reason"], idle["reason"]) == ("", "not running")
        assert faulty["quality"] == idle["quality"] and faulty["reason"] == unit.past[1].reason


def of_kind(unit, **model):
    unit.config = unit.config.model_copy(update={"model": unit.config.model.model_copy(update=model)})
    return unit


def test_a_tank_and_its_results_fit_a_phone_with_their_names_whole(serve, browser):
    unit = of_kind(ScriptedUnit(lab="titration"), kind="cstr_train", reactors=1)
    states = tuple(Quantity(name, "mol/L", 0, 1, 0, 999) for name in ("CA1", "Tj1"))
    feed, *sensors = unit.layout.channels
    sensors = [each._replace(state=state) for each, state in zip(sensors, ("Tj1", "CA1"), strict=True)]
    unit.layout = replace(unit.layout, states=states, channels=(feed, *sensors))
    unit.lab = [Entry(START, {"titration": 0.41235}, record_only=True)]
    unit.step(sds=[0.004, 0.01, 1])
    lines_of_first_word = """(cells) => cells.map(({ firstChild: text }) => {
      const range = new Range();
      range.setStart(text, 0);
      range.setEnd(text, text.data.split(' ')[0].length);
      return range.getClientRects().length;
    })"""
    with checked_page(browser, serve([unit]).url, 320, has_touch=True) as page:
        names = page.locator(".tank tbody th, #lab-results th")
        expect(names).to_have_count(3)
        assert names.evaluate_all(lines_of_first_word) == [1, 1, 1]
        assert page.evaluate(CUT_OFF) == []


def test_a_unit_with_no_equations_shows_nothing_about_equations(serve, browser):
    unit = of_kind(ScriptedLearner(), kind="regression")
    outputs = tuple(Quantity(name, "%", 0, 1, 0, 100) for name in ("C3", "C4", "C5"))
    unit.layout = replace(unit.layout, states=(), parameters=(), outputs=outputs)
    unit.ignored_inputs, unit.corrections = ["q", "coolant"], ((), ())
    unit.step()
    with checked_page(browser, serve([unit, ScriptedUnit("r2")]).url) as page:
        expect(page.locator("#explanations [aria-current=true]")).to_have_text("Learnt from the tags60%")
        expect(page.locator("#groups button").first).to_have_text("Outputs")
        shown = page.inner_text("main").lower()
        assert "equation" not in shown and "observer" not in shown
        page.click("#units >> text=r2")
        expect(page.locator("#observers")).to_be_visible()
