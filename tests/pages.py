"""Headless Chromium, and what the tests do on the operator's page."""

import json
import shutil
import threading
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest

from rig import TIMEOUT_S
from spikeband_clients import Source
from spikeband_clients.api.pacing import Pacer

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
    context, errors, hosts = browser.new_context(viewport={"width": 1280, "height": 720}), [], set()
    context.on("weberror", lambda error: errors.append(error.error))
    context.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))

    def open(address):
        page = context.new_page()
        page.goto(address)
        return page

    yield open
    context.close()
    assert not errors, [each.stack for each in errors]
    assert hosts == {"127.0.0.1"}


def start_console(server, *arguments):
    process = server.child("console", "--port", 0, *server.flags("updates", "control"), *arguments)
    return process, process.stdout.readline().strip()


def simulate(server, speed):
    subject = ["--set", "subject.channels=32", "--set", "subject.kind=band", "--set", "subject.tuning=2"]
    return server.child("simulate", "--speed", speed, *subject, *server.flags("ingest", "updates"))


@contextmanager
def streaming(server, channels=8):
    """Features in real time. Yields the hand's position, to be changed in place."""
    hand, is_done = [0.5, 0.5], threading.Event()

    def send():
        rng, pacer = np.random.default_rng(0), Pacer(1)
        with Source(20, kind="features", endpoint=server.endpoints["ingest"]) as source:
            while not is_done.is_set():
                source.send_hand(list(hand))
                source.send(rng.uniform(2, 6, (1, channels)))
                pacer.wait_until(source.next_sample / 20)

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield hand
    finally:
        is_done.set()
        thread.join()


def click(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def cells(page, block):
    return (
        page.locator("#blocks tr")
        .filter(has=page.locator(f"td:first-child:text-is({json.dumps(block)})"))
        .locator("td")
    )


def run_block(page, name, trials):
    page.get_by_label("Trials", exact=True).fill(str(trials))
    click(page, "Start block")
    expect(cells(page, name).nth(2)).to_have_text(str(trials))
