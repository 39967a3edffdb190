"""The page in a real Chromium, against a scripted backend. tests/deploy shows it against the real one."""

import math
from contextlib import ExitStack

import pytest

from stirsense.estimation.estimate import degrade
from stirsense.supervision.verdicts import Cause, Health
from stirsense.web.backend import Status
from tests.support.browser import checked_page, chromium, expect, ink_on
from tests.web.scripted import START, Entry, ScriptedBatch, ScriptedUnit

CA = "#process [data-state=Ca] .estimate"


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def open_page(browser):
    with ExitStack() as pages:
        yield lambda url, **options: pages.enter_context(checked_page(browser, url, **options))


def stepped(name, steps=1, **kwargs):
    unit = ScriptedUnit(name)
    for _ in range(steps):
        unit.step(**kwargs)
    return unit


def test_values_trends_and_panels_follow_the_estimate(serve, open_page):
    unit = stepped("r1", 60)
    service = serve([unit])
    page = open_page(service.url)
    expect(page.locator("#process [data-state=Ca]")).to_have_text("Ca0.412± 0.022–mol/L")
    expect(page.locator("#process [data-state=T] .measured")).to_have_text("350.3")
    expect(page.locator("#parameters")).to_have_text("k07.20e10± 3.9e91/min")
    expect(page.locator("#quality")).to_have_text("good")
    expect(page.locator("#clock")).to_contain_text("Plant time 2026-01-05 11:00:59 UTC+1")
    expect(page.locator("#truth-key")).to_be_hidden()
    page.wait_for_function(ink_on("figure[data-name=Ca] canvas"))

    service.call(unit.step, 0.5, Cause.SUSPECT_SENSOR, (0, Health.FROZEN, 0), observer=2)
    expect(page.locator(CA)).to_have_text("0.500")
    expect(page.locator("#quality")).to_have_text("▲ uncertain")
    expect(page.locator("#reason")).to_have_text("sensor T is frozen and is ignored")
    expect(page.locator("#sensors [data-quality=uncertain]")).to_have_text("▲ frozen")
    expect(page.locator("#observers [aria-current=true] th")).to_have_text("adaptive")

    service.state = Status("timed out")
    service.call(unit.publish, degrade(unit.latest, Cause.LINK_DOWN, "the link is down"))
    expect(page.locator("#alerts")).to_have_text("✖ Timed out")
    expect(page.locator(CA)).to_have_css("text-decoration-line", "line-through")
    for group, name in [("Parameters", "k0"), ("Inputs", "q")]:
        page.get_by_role("button", name=group).click()
        page.wait_for_function(ink_on(f"figure[data-name={name}] canvas"))


@pytest.mark.parametrize("fault", ["stops", "freezes"])
def test_a_lost_service_is_announced_and_found_again(service, unit, open_page, fault):
    page = open_page(service.url)
    expect(page.locator("#quality")).to_have_text("good")
    resume = service.freeze() if fault == "freezes" else service.stop() or service.start
    try:
        expect(page.locator("#alerts")).to_contain_text("No contact with the service")
        expect(page.locator("#quality")).to_have_text("✖ no contact")
        expect(page.locator("#units .state")).to_have_text("✖ unknown")
        expect(page.locator(CA)).to_have_css("text-decoration-line", "line-through")
    finally:
        resume()
    service.call(unit.step, 0.7)
    expect(page.locator(CA)).to_have_text("0.700")
    expect(page.locator("#alerts")).to_be_empty()
    expect(page.locator("#quality")).to_have_text("good")


def test_before_the_first_estimate_it_says_why(serve, open_page):
    service = serve([])
    page = open_page(service.url)
    expect(page.locator("#alerts")).to_contain_text("the service is starting")
    service.units = {"r1": ScriptedUnit()}
    expect(page.locator("#reason")).to_have_text("no estimate yet: waiting for the first sample")
    service.call(service.units["r1"].step)
    expect(page.locator(CA)).to_have_text("0.412")


def test_a_lab_result_is_entered_at_plant_time_and_withdrawn(serve, open_page, monkeypatch):
    monkeypatch.setenv("LAB_TOKEN", "a-long-enough-token")
    service = serve(token_env="LAB_TOKEN")
    unit, page = service.units["r1"], open_page(service.url)
    expect(page.locator("#lab-time")).to_have_value("2026-01-05T11:00")
    for typed, answer in [("1,234", "two ways"), ("0x10", "not a number"), ("0,43", "Enter the token")]:
        page.fill("#lab-value", typed)
        page.press("#lab-value", "Enter")
        expect(page.locator("#lab-answer")).to_contain_text(answer)
    page.fill("#lab-token", "a-long-enough-token")
    page.press("#lab-value", "Enter")
    expect(page.locator("#lab-results")).to_contain_text("0.43 mol/L")
    assert unit.lab == [Entry(START, {"lab": 0.43})]

    page.fill("#lab-time", "2026-01-04T11:00")
    page.fill("#lab-value", "0.42")
    page.press("#lab-value", "Enter")
    expect(page.locator("#lab-answer")).to_contain_text("▲ Not sent: that sample is too old")

    page.get_by_role("button", name="Withdraw").click()
    page.click("#dialog-send")
    expect(page.locator("#lab-results")).to_have_text("")
    assert unit.lab == []


def test_a_surprising_lab_value_is_questioned_before_it_is_sent(service, unit, open_page):
    page = open_page(service.url)
    expect(page.locator("#lab-time")).to_have_value("2026-01-05T11:00")

    def enter_and_be_asked(typed):
        page.fill("#lab-value", typed)
        expect(page.locator("#lab-choice")).to_be_hidden()
        page.press("#lab-value", "Enter")
        expect(page.locator("#lab-answer")).to_have_text(
            f"▲ Not sent: lab = {typed} is far from the expected 0.412 ± 0.029 mol/L. Is that right?"
        )

    enter_and_be_asked("43")
    page.get_by_role("button", name="Correct it").click()
    expect(page.locator("#lab-value")).to_be_focused()
    expect(page.locator("#lab-answer")).to_be_empty()
    enter_and_be_asked("4.4")
    enter_and_be_asked("4.3")
    assert unit.lab == []
    page.get_by_role("button", name="Send as confirmed").click()
    expect(page.locator("#lab-results")).to_contain_text("4.3 mol/Lconfirmed")
    expect(page.locator("#lab-choice")).to_be_hidden()
    assert unit.lab == [Entry(START, {"lab": 4.3}, confirmed=True)]


def test_explanations_and_clear_corrections_are_put_in_words(serve, open_page):
    unit = ScriptedUnit()
    for weights, corrections in [(math.nan, (math.nan, math.nan)), (unit.weights, unit.corrections)]:
        unit.weights, unit.corrections = weights, corrections  # at first as in an older release's history
        for _ in range(30):
            unit.step()
    service = serve([unit])
    page = open_page(service.url)
    leading = page.locator("#explanations [aria-current=true]")
    expect(leading).to_have_text("Equations hold90%")
    expect(page.locator("#correction-advice")).to_have_text("No balance is clearly off.")
    expect(page.locator("#weight-span")).to_have_text("Last 59 s")
    filled = """(canvas) => [0.25, 0.75].map((at) => {
      const { data } = canvas.getContext('2d').getImageData(canvas.width * at, 0, 1, canvas.height);
      return data.filter((alpha, k) => k % 4 == 3 && alpha > 0).length / canvas.height;
    })"""
    assert leading.locator("canvas").evaluate(filled) == pytest.approx([0, 0.9], abs=0.05)

    unit.weights, unit.corrections = (0.02, 0.98, 0, 0, 0, 0, 0, 0), ((0.003, -2.7), (0.002, 0.2))
    service.call(unit.step)
    expect(leading).to_have_text("Equations lack a term98%")
    expect(page.locator("#corrections")).to_have_text("The balance of T lacks a loss of 2.70 ± 0.39 K/min.")
    expect(page.locator("#explanations tbody tr")).to_have_count(len(unit.latest.explanations))
    expect(page.locator("#explanations")).not_to_contain_text("–")


def test_the_hour_that_comes_twice_is_told_apart(serve, open_page):
    second_half_past_two = 1792891800.0  # 2026-10-25T01:30:00Z
    service = serve([stepped("r1", at=second_half_past_two)])
    page = open_page(service.url)
    expect(page.locator("#lab-zone")).to_have_value("60")
    page.fill("#lab-value", "0.4")
    page.select_option("#lab-zone", label="UTC+2")
    page.press("#lab-value", "Enter")
    expect(page.locator("#lab-answer")).to_contain_text("Accepted")
    assert service.units["r1"].lab[0].time == second_half_past_two - 3600


def test_one_of_a_hundred_units_is_easy_to_find(serve, open_page):
    units = [stepped(f"line {k}", ca=k / 100, cause=Cause.UNEXPLAINED * (k == 77)) for k in range(100)]
    page = open_page(serve(units).url)
    expect(page.locator("#tally")).to_have_text("▲ 1 uncertain of 100 units")
    page.fill("#lab-value", "0.1")
    page.check("#unit-abnormal")
    page.locator("#units a:visible").click()
    expect(page.locator("#unit-name")).to_have_text("line 77")
    expect(page.locator(CA)).to_have_text("0.770")
    expect(page.locator("#lab-value")).to_have_value("")
    page.reload()
    expect(page.locator(CA)).to_have_text("0.770")
    page.fill("#unit-search", "LINE 4")
    expect(page.locator("#units a:visible")).to_have_count(11)


def test_text_stays_text_and_a_phone_needs_no_sideways_scrolling(serve, open_page):
    unit = ScriptedUnit("Rührkessel 1", uom="<b id=made>g</b>")
    unit.step()
    page = open_page(serve([unit]).url, width=380)
    expect(page.locator("#process")).to_contain_text("<b id=made>g</b>")
    expect(page.locator("#made")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


ODD_ID = "<b id=made>B&1</b>"


def batches(*names):
    """Each lasts 40 s with a dose halfway, and Ca is a tenth of its place in the list. None is a pause."""
    unit = ScriptedBatch("r1")
    for place, name in enumerate(names, 1):
        for second in range(40):
            unit.step(place / 10, run=name, dose=bool(name) and second == 20)
    return unit


def test_between_runs_a_unit_is_idle_and_shows_no_number(serve, open_page):
    unit = batches("B1")
    service = serve([unit, stepped("r2")])
    page = open_page(service.url)
    expect(page.locator("#process .outputs tbody")).to_have_text("conversion90.0± 2.2%")
    expect(page.locator("#run-name")).to_have_text("Run B1")
    service.call(unit.step, run="B1", cause=Cause.SUSPECT_SENSOR, health=(0, 0, Health.OVERDUE))
    expect(page.locator("#reason")).to_have_text("sensor lab is overdue")
    expect(page.locator("#sensors tr:has([data-quality=uncertain])")).to_have_text("lab–mol/L▲ overdue")

    service.call(unit.step, run=None)
    expect(page.locator("#quality")).to_have_text("idle")
    expect(page.locator("#tally")).to_have_text("2 units: 1 good, 1 idle")
    expect(page.locator("#process .estimate")).to_have_text(["–"] * 3)
    expect(page.locator("#trends .readout")).to_have_text(["–"] * 3)
    expect(page.locator("#parameters .number")).to_have_text("–")
    expect(page.locator("#events [data-quality=uncertain]")).to_have_count(1)  # what is past
    expect(page.locator(":is([data-quality=bad], [data-quality=uncertain]):not(#events *)")).to_have_count(0)
    service.call(unit.publish, degrade(unit.latest, Cause.LINK_DOWN, "the link is down"))
    expect(page.locator("#quality")).to_have_text("✖ bad")


def test_runs_and_events_are_marked_one_run_can_be_shown_and_its_id_stays_text(serve, open_page):
    unit = batches(ODD_ID, None, "B2" * 24)
    service = serve([unit])
    page = open_page(service.url, width=380)
    page.evaluate("""() => {
      const { prototype } = CanvasRenderingContext2D, { fillText } = prototype;
      window.written = new Set();
      prototype.fillText = function (...given) { written.add(given[0]); fillText.apply(this, given); };
    }""")
    page.locator("#trends figure").first.scroll_into_view_if_needed()
    page.wait_for_function("(id) => written.has(id) && written.has('dose')", arg=ODD_ID)
    expect(page.locator("#run option")).to_have_text(
        ["All", f"{'B2' * 24} · 01-05 11:01", f"{ODD_ID} · 01-05 11:00"]
    )
    readout = page.locator("figure[data-name=conversion] .readout")
    page.select_option("#run", index=2)
    expect(readout).to_have_text("11:00:39  90.0 ± 2.2")
    expect(page.locator(CA)).to_have_text("0.300")
    page.select_option("#run", index=1)
    expect(readout).to_have_text("11:01:59  70.0 ± 2.2")
    service.call(unit.step, 0.5, run="B2" * 24)
    expect(readout).to_have_text("11:02:00  50.0 ± 2.2")
    service.call(unit.step, 0.6, run="B3")
    expect(page.locator("#run option")).to_have_count(4)
    expect(readout).to_have_text("11:02:00  50.0 ± 2.2")
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    page.select_option("#run", index=0)
    expect(readout).to_have_text("40.0 ± 2.2")
    expect(page.locator("#made")).to_have_count(0)


def test_a_result_below_a_limit_is_entered_for_a_run_that_has_ended(serve, open_page):
    unit = batches("B1", None)
    page = open_page(serve([unit]).url)
    expect(page.locator("#run option")).to_have_count(2)
    page.fill("#lab-time", "2026-01-05T11:00:30")
    page.fill("#lab-value", "< 0,010")
    page.press("#lab-value", "Enter")
    expect(page.locator("#lab-answer")).to_contain_text("Accepted for r1, run B1, at")
    expect(page.locator("#lab-results")).to_contain_text("<0.01 mol/L")
    expect(page.locator("#below-key")).to_be_visible()
    assert unit.lab == [Entry(START + 30, {"lab": "<0.01"})]


def test_numbers_have_the_digits_that_their_spread_can_bear(service, open_page):
    cases = [
        (0.41234, 0.011, "0.412 ± 0.022"),
        (350.256, 0.04, "350.256 ± 0.078"),
        (1.2346e-6, 2e-8, "1.235e-6 ± 3.9e-8"),
        (-0.0001, 0.1, "0.00 ± 0.20"),
        (0, 0, "0.0000 ± 0"),
        (12345.6, 400, "12350 ± 780"),
    ]
    script = """async (rows) => {
      const { withInterval } = await import('./page/display.js');
      return rows.map(([value, sd]) => withInterval({ value, sd }));
    }"""
    shown = open_page(service.url).evaluate(script, [list(case) for case in cases])
    assert [" ".join(each) for each in shown] == [case[2] for case in cases]


def test_a_page_left_open_for_days_keeps_bounded_memory_and_shows_outages(service, open_page):
    script = """async () => {
      const { UnitRecord } = await import('./page/record.js');
      const record = new UnitRecord({ sensors: {}, sample_period: 1 }, 7200);
      for (let at = 0; at < 200000; at++) {
        if (at > 198000 && at < 199000) continue;
        record.add({ time: new Date(at * 1000).toISOString(), quality: 'good', observer: `o${at % 7}` });
      }
      return [record.estimates.length, record.span, record.stretches('quality').length];
    }"""
    length, span, stretches = open_page(service.url).evaluate(script)
    assert length <= 1200
    assert (span["end"] - span["start"], stretches) == (7200, 2)


def test_the_api_docs_work_without_the_internet(service, open_page):
    routes = sum(map(len, service.client.get("/openapi.json").json()["paths"].values()))
    expect(open_page(f"{service.url}/docs").locator(".opblock")).to_have_count(routes)


def test_a_page_of_another_origin_cannot_enter_a_lab_result(serve, browser):
    ours, other = serve(), serve()
    post = "([url, text]) => fetch(url, {method: 'POST', mode: 'no-cors', body: new Blob([text])})"
    arguments = [f"{ours.url}/lab", f'{{"time": {START}, "values": {{"lab": 0.43}}}}']
    with browser.new_page() as page:
        for origin, accepted in [(other, 0), (ours, 1)]:
            page.goto(f"{origin.url}/healthz")
            page.evaluate(post, arguments)
            assert len(ours.units["r1"].lab) == accepted
