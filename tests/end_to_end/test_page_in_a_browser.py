"""The demo's page in Chromium."""

import re
import shutil
from decimal import Decimal

import openpyxl
import pytest

from tests.support.waiting import TIMEOUT, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")]


@pytest.fixture
def playwright():
    """Imports the library only for a test that runs, since `make test` collects this file without installing it."""
    return pytest.importorskip("playwright.sync_api")


@pytest.fixture
def page(stack, playwright):
    options = ["--no-sandbox", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    chromium = stack.enter_context(playwright.sync_playwright()).chromium
    page = chromium.launch(executable_path=shutil.which("chromium"), args=options).new_page()
    page.set_default_timeout(TIMEOUT * 1000)
    playwright.expect.set_options(timeout=TIMEOUT * 1000)
    page.errors = []
    page.on("console", lambda message: page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    return page


def test_a_visit(demo, page, playwright):
    url = wait_for(lambda: re.search(r"the page is at (\S+)", demo.log.read_text()))[1]
    page.goto(url)
    counter = page.locator("#channels-well dd").nth(1)
    playwright.expect(counter).not_to_have_text(counter.inner_text())
    playwright.expect(page.locator("#channels-well dd").nth(3)).to_have_text(re.compile(r"^\d"))

    page.get_by_role("link", name="Скважина 1").click()
    titles = [page.locator(".steps strong").inner_text()]
    page.locator("#earlier").focus()
    for _ in range(2):  # the focus stays on the arrow
        with page.expect_navigation():
            page.keyboard.press("Enter")
        titles.append(page.locator(".steps strong").inner_text())
    page.get_by_role("link", name="Later").click()
    assert (len(set(titles)), page.locator(".steps strong").inner_text()) == (3, titles[1])

    with page.expect_download() as download:
        page.get_by_role("button", name="Workbook").click()
    with open(download.value.path(), "rb") as file:
        rows = [row for sheet in openpyxl.load_workbook(file) for row in sheet.values if row[0] == "Total"]
    assert [Decimal(str(row[3])) for row in rows] == [
        Decimal(text) for text in page.locator(".total").all_inner_texts()
    ]
    page.get_by_role("button", name="Page to print").click()
    playwright.expect(page.locator("h1").first).to_have_css("text-align", "center")
    page.go_back()

    page.locator("tbody a").first.click()
    playwright.expect(page.locator("#by-hour")).to_have_attribute("aria-current", "true")
    page.wait_for_load_state()
    assert page.locator("tbody tr").count() in (23, 24)
    page.set_viewport_size({"width": 360, "height": 740})
    for path in ("", "meters/well?period=month", "meters/sump"):
        page.goto(url + path)
        assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert (page.errors, page.locator("#lost").is_visible()) == ([], False)

    demo.terminate()
    playwright.expect(page.locator("#lost")).to_be_visible()
