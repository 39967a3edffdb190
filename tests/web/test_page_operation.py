"""The page's chores, events, lab scores and looking back, in a real Chromium against a scripted backend."""

import csv
import math

import pytest

from stirsense.estimation.estimate import degrade
from stirsense.supervision.verdicts import Cause, Health
from tests.support.browser import checked_page, chromium, expect
from tests.web.scripted import START, Entry, ScriptedLearner, ScriptedUnit

MARKUP = "<b id=made>R&D</b>"
TREND = "figure[data-name=Ca]"
WHITE = [255, 255, 255]


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def stepped(name, ca=0.412):
    unit = ScriptedUnit(name)
    unit.step(ca)
    return unit


def troubled():
    """Two hours from 11:00: T is frozen for ten minutes from 11:20 and two seconds at 11:40, and the link is
    down from 12:00 to 12:20. Ca is not estimated in the first ten minutes, as if an edit had added it."""
    unit = ScriptedUnit()
    for second in [*range(3601), *range(4800, 7201)]:
        fault = 1200 <= second < 1800 or 2401 <= second < 2403
        ca = math.nan if second < 600 else second / 10_000
        unit.step(ca, Cause.SUSPECT_SENSOR * fault, (0, Health.FROZEN * fault, 0), at=START + second)
        if second == 3600:
            unit.publish(degrade(unit.latest, Cause.LINK_DOWN, f"the link to {MARKUP} is down"))
    return unit


def spot(page, share):
    """The place on the screen that is this share of the way along the trend."""
    page.locator(TREND).scroll_into_view_if_needed()
    box = page.locator(f"{TREND} .u-over").bounding_box()
    return box["x"] + share * box["width"], box["y"] + box["height"] / 2


def column(page, share):
    """The commonest colour of the trend there, and whether a dark line crosses it."""
    script = """(figure, share) => {
      const [canvas, area] = ['canvas', '.u-over'].map((each) => figure.querySelector(each));
      const { offsetLeft, offsetTop, offsetWidth, offsetHeight } = area;
      const box = [offsetLeft + share * offsetWidth, offsetTop + 6, 3, offsetHeight - 6];
      const { data } = canvas.getContext('2d').getImageData(...box);
      return Array.from({ length: data.length / 4 }, (_, k) => [...data.slice(4 * k, 4 * k + 4)]);
    }"""
    pixels = page.locator(TREND).evaluate(script, share)
    return max(pixels, key=pixels.count)[:3], any(red < 150 and alpha > 150 for red, _, _, alpha in pixels)


def show(page, start, end):
    page.click("#span-choose")
    page.fill("#span-from", f"2026-01-05T{start}")
    page.fill("#span-to", f"2026-01-05T{end}")
    page.press("#span-to", "Enter")
    expect(page.locator("#span-shown")).to_contain_text(start)
    expect(page.locator("#span-state")).to_be_empty()


def confirm(page, by=None, note=""):
    if by:
        page.fill("#dialog-by", by)
    page.fill("#dialog-note", note)
    page.click("#dialog-send")


def test_looking_back_gives_reasons_outages_finer_data_and_every_row(serve, browser):
    with checked_page(browser, serve([troubled()]).url) as page:
        tip, shown, readout = map(page.locator, ["#tip", "#span-shown", f"{TREND} .readout"])
        expect(readout).to_have_text("0.720 ± 0.022")
        page.click("#span-all")
        expect(shown).to_contain_text("to 13:00:00")
        expect(page.locator("#span-state")).to_be_empty()
        expect(shown).to_contain_text("2026-01-05 11:00:0")

        show(page, "11:00", "13:00")
        assert column(page, 0.04) == (WHITE, False)
        assert column(page, 0.4) == (WHITE, True)
        colour, has_line = column(page, 0.6)
        assert colour[0] > colour[1] + 20 and not has_line
        for share, words in [
            (0.2, "▲ Uncertain 2026-01-05 11:20:00 to 11:30:00 (10 min)sensor T is frozen and is ignored"),
            (0.335, "11:40:01 to 11:40:03 (2 s)"),  # between two of the thinned estimates
            (0.6, f"✖ Outage 2026-01-05 12:00:00 to 12:20:00 (20 min)the link to {MARKUP} is down"),
        ]:
            page.mouse.move(*spot(page, share))
            expect(tip).to_contain_text(words)
        expect(readout).to_be_empty()
        page.mouse.move(*spot(page, 0.9))
        expect(tip).to_be_hidden()

        page.focus("#span-live")
        for key, words in [("Tab", "Outage"), ("ArrowLeft", "11:40:01"), ("ArrowLeft", "11:20:00")]:
            page.keyboard.press(key)
            expect(tip).to_contain_text(words)

        page.mouse.move(*spot(page, 0.35))
        page.mouse.down()
        page.mouse.move(*spot(page, 0.4))
        page.mouse.up()
        expect(shown).to_contain_text(" to 11:4")
        expect(page.locator("#span-state")).to_be_empty()
        page.click("#span-back")
        expect(shown).to_have_text("2026-01-05 11:00:00 to 13:00:00")

        show(page, "11:50", "11:51")
        page.mouse.move(*spot(page, 7.5 / 60))
        expect(readout).to_have_text("11:50:07  0.301 ± 0.022")
        page.click("#span-earlier")
        expect(shown).to_have_text("2026-01-05 11:49:30 to 11:50:30")
        with page.expect_download() as download:
            page.click("#span-csv")
        rows = list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))
        assert download.value.suggested_filename == "r1_2026-01-05T10-49-30Z_2026-01-05T10-50-30Z.csv"
        assert rows[0]["reason"] == ""
        assert [float(row["Ca"]) for row in rows] == pytest.approx([k / 10_000 for k in range(2970, 3031)])

        show(page, "12:05", "12:10")  # no row and no event falls in it
        page.mouse.move(*spot(page, 0.5))
        expect(tip).to_contain_text(f"the link to {MARKUP} is down")
        show(page, "09:00", "10:00")
        expect(page.locator("#no-history")).to_be_visible()
        expect(page.locator("#event-remark")).to_have_text("None.")

        page.click("#span-live")
        expect(readout).to_have_text("0.720 ± 0.022")
        page.click("#events li:has-text('outage of 20 min') button")
        expect(shown).to_have_text("2026-01-05 11:50:00 to 12:30:00")
        expect(page.locator("#events")).not_to_contain_text("frozen")
        expect(page.locator("#made")).to_have_count(0)


def test_on_a_phone_a_finger_points_and_zooms_and_the_lab_form_is_at_hand(serve, browser):
    unit = ScriptedUnit()
    for second in range(101):
        unit.step(cause=Cause.UNEXPLAINED * (20 <= second < 40))
    service = serve([unit])
    phone = {"viewport": {"width": 360, "height": 640}, "has_touch": True, "is_mobile": True}
    with checked_page(browser, service.url, **phone) as page:
        page.tap("#to-lab")
        expect(page.locator("#lab-value")).to_be_focused()
        expect(page.locator("#lab-enter")).to_be_in_viewport()
        expect(page.locator("#weight-span")).to_have_text("Last 2 min")
        page.touchscreen.tap(*spot(page, 0.25))
        expect(page.locator("#tip")).to_contain_text(unit.past[30].reason)

        screen = page.context.new_cdp_session(page)
        places = [dict(zip("xy", spot(page, share), strict=True)) for share in (0.1, 0.3, 0.5)]
        for kind, touches in [
            ("Start", places[:1]),
            ("Move", places[1:2]),
            ("Move", places[2:]),
            ("End", []),
        ]:
            screen.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": touches})
        expect(page.locator("#span-shown")).to_contain_text("11:00:1")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.tap("#span-live")
        expect(page.locator("#looking-back")).to_be_hidden()

        # An outage shows while it goes on.
        unit.stepped_at -= 100
        expect(page.locator("#clock")).to_contain_text("min old")
        service.call(unit.publish, degrade(unit.latest, Cause.LINK_DOWN, "the link is down"))
        expect(page.locator("#outage-key")).to_be_visible()
        page.touchscreen.tap(*spot(page, 0.6))
        expect(page.locator("#tip")).to_contain_text("the link is down")


def test_chores_are_asked_about_signed_and_listed_and_a_reload_is_followed(serve, browser, monkeypatch):
    monkeypatch.setenv("LAB_TOKEN", "a-long-enough-token")
    unit = stepped("r1")
    service = serve([unit, stepped("r2")], token_env="LAB_TOKEN")
    with checked_page(browser, service.url) as page:
        dialog = page.locator("#dialog")
        page.select_option("#chore-sensor", "T")
        page.click("#take-out")
        confirm(page, MARKUP, f"calibration {MARKUP}")
        expect(dialog).to_contain_text("Enter the token")
        page.fill("#dialog-token", "a-long-enough-token")
        page.click("#dialog-send")
        expect(page.locator("#events")).to_contain_text(f"out of service: calibration {MARKUP} by {MARKUP}")
        assert unit.out_of_service == {"T"}
        page.get_by_role("button", name="Put back…").click()
        confirm(page, "Ada")
        expect(page.locator("#out-of-service")).to_be_empty()
        assert unit.out_of_service == set()

        page.click("#reset")
        page.click("#dialog-cancel")
        for keeps in (True, False):
            page.click("#reset")
            page.get_by_label("Keep what was learnt about the constants").set_checked(keeps)
            confirm(page, note="cleaned")
            expect(dialog).to_be_hidden()
        assert unit.resets == [True, False]
        page.select_option("#event-kinds", label="Maintenance")
        expect(page.locator("#events")).to_contain_text("reset: cleaned by Ada")

        service.file_problem = f"line 3: {MARKUP} is no key"
        page.click("#reload")
        confirm(page)
        expect(page.locator("#dialog-answer")).to_contain_text(service.file_problem)
        expect(page.locator("#alerts")).to_contain_text(f"{MARKUP} is no key")
        expect(page.locator("#made")).to_have_count(0)
        service.file_problem = None
        confirm(page, note="a new name")
        expect(page.locator("#reload-answer")).to_have_text("No unit has changed.")
        expect(page.locator("#alerts")).to_be_empty()
        expect(page.locator("#events")).to_contain_text("reloaded: a new name by Ada")

        # The lab is renamed and a unit is added, while a result is half typed.
        page.fill("#lab-value", "0.4")
        edited = ScriptedUnit("r1", lab="gc")
        edited.step(0.6)
        service.units = {**service.units, "r1": edited, "r3": stepped("r3")}
        expect(page.locator("#sensors th")).to_have_text(["T", "gc", "q"])
        expect(page.locator("#units .name")).to_have_text(["r1", "r2", "r3"])
        expect(page.get_by_label("lab (removed)")).to_have_value("0.4")
        expect(page.get_by_label("gc (Ca)")).to_have_value("")

        service.units = {"r2": service.units["r2"]}
        expect(page.locator("#alerts")).to_have_text("✖ The configuration has no unit r1.")
        expect(page.locator("main")).to_be_hidden()


def test_results_stand_beside_what_was_expected_and_an_old_one_is_recorded(serve, browser):
    unit = stepped("r1")
    for hours, value in [(-6, 0.40), (-5, 0.42), (-4, 0.50)]:
        unit.score(START + 3600 * hours, value, expected=0.41, sd=0.02)
    service = serve([unit])
    with checked_page(browser, service.url) as page:
        rows = page.locator("#agreement-results tbody tr")
        expect(rows).to_have_text(
            [
                "01-05 07:000.5000.410 ± 0.039▲ -0.090",
                "01-05 06:000.4200.410 ± 0.039-0.010",
                "01-05 05:000.4000.410 ± 0.039+0.010",
            ]
        )
        # The errors are 0.01, -0.01 and -0.09. Holding the last result has none, -0.02 and -0.08.
        figures = page.locator("#agreement-figures td:nth-child(2)")
        expect(figures).to_have_text(["3", "67%", "-0.030", "0.053", "0.058", "0.064"])
        amber = """(canvas) => {
          const { data } = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
          const at = data.findIndex((red, k) => k % 4 == 0 && red == 255 && data[k + 2] == 51) / 4;
          return [(at % canvas.width) / canvas.width, at / canvas.width / canvas.height];
        }"""
        right, down = page.locator("#error-chart canvas").evaluate(amber)
        assert right > 0.85 and down > 0.7

        page.fill("#lab-time", "2026-01-05T08:00")
        page.fill("#lab-value", "0.43")
        page.fill("#lab-by", "Ada")
        page.fill("#lab-note", "found late")
        page.press("#lab-value", "Enter")
        expect(page.locator("#lab-answer")).to_contain_text("Not sent: that sample is too old")
        expect(page.locator("#lab-value")).to_have_value("0.43")
        assert unit.lab == []
        page.get_by_role("button", name="Record only").click()
        expect(page.locator("#lab-results")).to_contain_text("0.43 mol/Lrecorded only")
        expect(rows.first).to_contain_text("recorded only")
        expect(page.locator("#events")).to_contain_text("found late by Ada")
        assert unit.lab == [Entry(START - 3 * 3600, {"lab": 0.43}, record_only=True)]

        for minute in range(30):
            service.call(unit.score, START - 3600 + 60 * minute, 0.9)
        page.select_option("#event-kinds", label="Lab results")  # which has the page ask at once
        expect(page.locator("#agreement-remark")).to_have_text(
            "▲ The estimate has stopped agreeing with lab."
        )


def test_no_slow_answer_shows_under_another_unit(serve, browser):
    first, second = stepped("r1", 0.111), stepped("r2", 0.222)
    first.score(START, 0.111)
    first.lab.append(Entry(START - 5, {"lab": 0.111}))
    first.note("edit", "only of r1")
    with checked_page(browser, f"{serve([first, second]).url}/#r2") as page:
        expect(page.locator("#quality")).to_have_text("good")
        held = []

        def hold(route):
            request = route.request
            is_slow = request.method != "GET" or ("unit=r1" in request.url and "/latest" not in request.url)
            held.append(route) if is_slow else route.continue_()

        page.route("**/*", hold)
        page.click("#units >> text=r1")
        expect(page.locator("[data-state=Ca] .estimate")).to_have_text("0.111")
        page.fill("#lab-value", "4.3")
        page.press("#lab-value", "Enter")
        page.click("#reset")
        confirm(page)
        page.go_back()
        expect(page.locator("[data-state=Ca] .estimate")).to_have_text("0.222")
        expect(page.locator("#dialog")).to_be_hidden()
        page.fill("#lab-value", "0.2")
        paths = {route.request.url.split("?")[0].rsplit("/", 1)[1] for route in held}
        assert paths >= {"lab", "reset", "history", "events", "validation", "forecast"}
        for route in held:
            route.continue_()

        expect(page.locator("#units li:has-text('r1') .waiting")).to_be_visible()
        for empty in ["#lab-answer", "#chore-answer", "#lab-results"]:
            expect(page.locator(empty)).to_have_text("")
        for hidden in ["#lab-choice", "#agreement"]:
            expect(page.locator(hidden)).to_be_hidden()
        expect(page.locator("#events")).not_to_contain_text("r1")
        expect(page.locator("#lab-value")).to_have_value("0.2")

        page.unroute("**/*")
        page.go_forward()
        expect(page.locator("#chore-answer")).to_contain_text("r1 was reset")
        expect(page.locator("#lab-value")).to_have_value("4.3")
        page.get_by_role("button", name="Send as confirmed").click()
        expect(page.locator("#lab-answer")).to_contain_text("Accepted for r1")
        assert (first.lab[-1], second.lab, second.resets) == (Entry(START, {"lab": 4.3}, True), [], [])


def test_the_tags_that_matter_stand_beside_the_agreement_as_text(serve, browser):
    units = [ScriptedLearner("r1", MARKUP), ScriptedUnit("r2")]
    for unit in units:
        unit.step()
        unit.score(START, 0.4)
    with checked_page(browser, serve(units).url) as page:
        expect(page.locator("#explanations [aria-current=true]")).to_have_text("Learnt from the tags60%")
        expect(page.locator("#influences tbody tr")).to_have_text([f"{MARKUP}-0.04020 min", "T+0.0120 s"])
        expect(page.locator("#learnt-words")).to_contain_text(f"they ignore {MARKUP}, and use T but")
        expect(page.locator(".inputs h2")).to_have_text(["Inputs", "Not in the equations"])
        expect(page.locator(".inputs th")).to_have_text(["q", MARKUP])
        expect(page.locator("#sensors th")).to_have_text(["T", "lab", "q", MARKUP])
        assert page.locator("#made").count() == 0

        page.click("#units >> text=r2")
        expect(page.locator("#learnt-words")).to_have_text("No tag adds clearly to the estimate of lab.")
        expect(page.locator("#influences")).to_be_hidden()
        expect(page.locator(".inputs h2")).to_have_text(["Inputs"])
