"""The role of a service, and the troubles of its partner and its LIMS, on the page."""

from stirsense.web.backend import Status
from tests.support.browser import checked_page, chromium, expect


def test_the_role_shows_only_in_a_pair_and_each_trouble_is_named(service):
    with chromium() as browser, checked_page(browser, service.url) as page:
        expect(page.locator("#link")).to_have_text("Plant link up")
        expect(page.locator("#role")).to_be_hidden()
        service.state = Status(writer_problem="a second writer", lims_problem="lims.db: <b>down</b>")
        expect(page.locator("#alerts p")).to_have_text(["✖ A second writer", "▲ lims.db: <b>down</b>"])
        service.state = Status(role="standby", has_partner=True)
        expect(page.locator("#role")).to_have_text("Standby: does not write")
        service.state = Status(has_partner=True, partner_problem="the partner is lost")
        expect(page.locator("#role")).to_have_text("Active: writes to the plant")
        expect(page.locator("#alerts")).to_have_text("▲ The partner is lost")
        page.set_viewport_size({"width": 320, "height": 600})
        expect(page.locator("#role")).to_be_in_viewport(ratio=1)
