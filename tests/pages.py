"""Headless Chromium, and what the tests do on the operator's page."""

import shutil
from urllib.parse import urlsplit

import pytest

from rig import TIMEOUT_S

playwright = pytest.importorskip("playwright.sync_api", reason="the browser tests need Playwright")
expect = playwright.expect
expect.set_options(timeout=TIMEOUT_S * 1000)

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="the browser tests need Chromium (apt install chromium)")

OFFLINE = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield (browser := driver.chromium.launch(executable_path=CHROMIUM, args=OFFLINE))
        browser.close()


@pytest.fixture
def open_page(browser):
    """A script error, or a request to anywhere but the console, fails the test."""
    context, errors, hosts = browser.new_context(viewport={"width": 1366, "height": 768}), [], set()
    context.on("weberror", lambda error: errors.append(error.error))
    context.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))

    def open(address):
        page = context.new_page()
        page.goto(address)
        return page

    yield open
    context.close()
    assert not errors
    assert hosts == {"127.0.0.1"}


def click(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def cells(page, block):
    return page.locator("#blocks tr").filter(has=page.get_by_role("cell", name=block, exact=True)).locator("td")


def run_block(page, name, trials):
    page.get_by_label("Trials", exact=True).fill(str(trials))
    click(page, "Start block")
    expect(cells(page, name).nth(1)).to_have_text(str(trials))
