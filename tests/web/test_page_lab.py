"""A technician at the lab form, in a real Chromium. A real estimator and store give the answers."""

from datetime import datetime, timedelta
from types import SimpleNamespace

import pytest

from stirsense.store.store import Store
from tests.store.tank import TANK, Tank
from tests.support.browser import checked_page, chromium, expect
from tests.web.scripted import START, Entry, ScriptedUnit

WIRED = (
    TANK.replace("screening = false", "")
    .replace("T = { sd", 'T = { node = "ns=2;s=T", sd')
    .replace("sd = 0.02,", "sd = 0.02, range = [0, 20], tag_uom = 'cmol/L',")
    .replace("noise = 0.01 }", "noise = 0.01, uom = 'mol/L' }")
)


class RealLab(ScriptedUnit):
    """Has run from 11:00 to 11:20, with C near 1 and a `late_window` of ten minutes."""

    def __init__(self, store):
        super().__init__("tank")
        self.tank = Tank(store, WIRED)
        self.layout, self.config = self.tank.estimator.layout, self.tank.estimator.config
        self.influences = {name: [] for name in self.layout.sampled}
        self.tank.estimator.step(START, {"T": 300, "lab": 1.0})
        self.latest = self.tank.run(1200)

    @property
    def agreement(self):
        return self.tank.kept.scores.agreement

    async def lab_results(self):
        return self.tank.kept.lab_results()

    async def expect_lab(self, *given):
        return self.tank.kept.expect_lab(*given)

    async def add_lab(self, *given):
        return self.tank.kept.add_lab(*given)

    async def withdraw_lab(self, *given):
        return self.tank.kept.withdraw_lab(*given)


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def desk(serve, browser):
    with Store(None) as store:
        unit = RealLab(store)
        service = serve([unit])

        def run(seconds):
            unit.latest = service.call(unit.tank.run, seconds)

        with checked_page(browser, service.url) as page:
            expect(page.locator("#lab-time")).to_have_value("2026-01-05T11:20")
            drawn, answer = page.locator("#lab-time"), page.locator("#lab-answer")
            stored = unit.tank.kept.lab_results
            yield SimpleNamespace(page=page, unit=unit, run=run, drawn=drawn, answer=answer, stored=stored)
        service.stop()


def enter(page, **values):
    for name, typed in values.items():
        page.get_by_label(f"{name} (C)").fill(typed)
    page.keyboard.press("Enter")


def withdraw(page, text):
    page.locator("#lab-results tr", has_text=text).get_by_role("button").click()
    page.click("#dialog-send")


def test_a_sample_keeps_its_time_and_an_empty_form_follows_the_clock(desk):
    page, drawn, answer = desk.page, desk.drawn, desk.answer
    page.click("#lab-time", position={"x": 12, "y": 12})
    page.click("#lab-value")
    page.keyboard.type("1")
    page.keyboard.press("Backspace")
    desk.run(60)
    expect(drawn).to_have_value("2026-01-05T11:21")
    expect(page.locator("#lab-value")).to_be_focused()

    enter(page, lab="0.97")
    expect(answer).to_have_text("Accepted for tank at 2026-01-05 11:21:00 UTC+1: lab = 0.97 mol/L.")
    desk.run(60)
    expect(page.locator("#lab-age")).to_have_text("60 s ago")
    enter(page, titration="96")
    expect(drawn).to_have_value("2026-01-05T11:22")  # that sample is complete

    drawn.fill("2026-01-05T11:15")
    enter(page, lab="0.98", titration="97")
    expect(answer).to_contain_text("11:15:00 UTC+1: lab = 0.98 mol/L, titration = 97 cmol/L.")
    assert [(each.time - START, each.values) for each in desk.stored()] == [
        (900, {"lab": 0.98, "titration": 97}),
        (1260, {"lab": 0.97, "titration": 96}),
    ]
    expect(drawn).to_have_value("2026-01-05T11:15")
    page.click("#lab-now")
    expect(drawn).to_have_value("2026-01-05T11:22")

    drawn.fill("2026-01-05T11:16")
    page.clock.set_system_time(datetime.now() + timedelta(hours=1))
    expect(drawn).to_have_value("2026-01-05T11:22")


def test_an_answer_or_a_question_belongs_to_its_own_value(desk):
    page, answer = desk.page, desk.answer
    enter(page, lab="0.97")
    expect(answer).to_contain_text("Accepted")
    page.keyboard.press("Enter")
    expect(answer).to_contain_text("Accepted")
    page.get_by_label("titration (C)").fill("970")
    expect(answer).to_be_empty()
    page.keyboard.press("Enter")
    expect(answer).to_contain_text("Not sent: titration = 970 is far from the expected 9")

    withdraw(page, "0.97")
    expect(page.locator("#withdraw-answer")).to_contain_text(
        "Withdrawn: lab = 0.97 mol/L of 2026-01-05 11:20"
    )
    expect(page.locator("#lab-list")).to_be_focused()
    page.fill("#lab-note", "measured twice")
    expect(answer).to_contain_text("titration = 970 is far")
    page.get_by_role("button", name="Send as confirmed").click()
    expect(answer).to_contain_text("Accepted")
    assert [tuple(each) for each in desk.stored()] == [(START + 1200, {"titration": 970}, True, False)]
    assert desk.unit.tank.kept.events(START, 2 * START, ["lab"], 1)[0].text.endswith("measured twice")
    withdraw(page, "970")
    expect(answer).to_be_empty()


def test_refusals_are_in_plain_words_and_an_old_slip_is_questioned(desk):
    page, answer = desk.page, desk.answer
    kept = desk.unit.tank.kept
    from_tag = kept.scores.assess(START, {"lab": 1.0}, "tag")
    with kept.saver.changing(), kept.saver.saving() as db:
        kept.scores.append(db, from_tag)
    for time, name, typed, words in [
        ("11:15", "lab", "1e999", "lab: 1e999 is too large to be right."),
        ("11:15", "lab", ">5", "can only be below a limit"),
        ("11:15", "lab", "1,234", "Type 1.234 or 1234."),
        ("11:15", "lab", "1e30", "lab = 1e+30 mol/L is too high to be right."),
        ("11:15", "titration", "-5", "is too low to be right. The lowest allowed is 0 cmol/L."),
        ("11:15", "titration", "2500", "is too high to be right. The highest allowed is 2000"),
        ("11:05", "titration", "2500", "is too high to be right."),
        ("11:00", "lab", "0.9", "The plant has sent its own result of lab for the time under Drawn."),
        ("11:25", "lab", "1", "The time under Drawn is in the future"),
        ("10:00", "lab", "1", "there is no estimate of that time to check it against"),
        ("11:05", "lab", "0.99", "Not sent: The sample was drawn 15 min ago, and only the last 10 min can"),
        ("11:05", "lab", "9.9", "Not sent: lab = 9.9 is far from the expected 0.99"),
    ]:
        desk.drawn.fill(f"2026-01-05T{time}")
        enter(page, **{"lab": "", "titration": "", name: typed})
        expect(answer).to_contain_text(words)
    assert desk.stored() == []
    page.get_by_role("button", name="It is right: record only").click()
    expect(answer).to_contain_text("Recorded, but not applied")
    assert [tuple(each) for each in desk.stored()] == [(START + 300, {"lab": 9.9}, False, True)]
    enter(page, lab="0.99")
    expect(answer).to_contain_text("lab has another result for the time under Drawn. If this is a new sample")


def test_the_reset_advised_after_a_late_withdrawal_keeps_nothing(desk):
    page = desk.page
    desk.unit.tank.kept.add_lab(START + 1200, {"lab": 9.7}, True)
    desk.run(900)
    page.reload()
    withdraw(page, "9.7")
    expect(page.locator("#withdraw-answer")).to_contain_text("too late to undo")
    page.click("#withdraw-reset")
    page.click("#dialog-send")
    expect(page.locator("#withdraw-reset")).to_be_hidden()
    assert desk.unit.resets == [False]


def test_the_oldest_of_many_results_can_be_withdrawn(service, unit, browser):
    unit.lab = [Entry(START - second, {"lab": second / 1000}) for second in range(1, 209)]
    with checked_page(browser, service.url) as page:
        expect(page.locator("#lab-count")).to_have_text("The newest 200 results")
        page.click("#lab-all")
        withdraw(page, "0.208")
        expect(page.locator("#lab-count")).to_have_text("207 results")
        assert min(each.time for each in unit.lab) == START - 207
