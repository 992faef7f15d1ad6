"""Draws console.png and subject-screen.png beside this file, from a short day with a simulated subject."""

import json
import shutil
import tempfile
from pathlib import Path
from urllib.parse import urljoin

from playwright.sync_api import Page, expect, sync_playwright

from spikeband_clients.api.processes import child, first_line

FOLDER = Path(__file__).parent
CONFIG = """
ingest = "tcp://127.0.0.1:*"
updates = "tcp://127.0.0.1:*"
control = "tcp://127.0.0.1:*"
console.port = 0
session = '{session}'
run = {{ simulate = true, speed = 3 }}
subject.kind = "band"
task = {{ hand_trials = 60, kalman_trials = 40, refit_trials = 50, rest_s = 25 }}
"""
OFFLINE = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


def run_until_refit(page: Page) -> None:
    page.get_by_role("button", name="Run whole protocol").click()
    expect(page.locator("#task-state")).to_contain_text("refit, trial 10", timeout=300_000)
    page.get_by_label("Note", exact=True).fill("Smoother than the first filter")
    page.get_by_role("button", name="Add note").click()
    expect(page.locator("#task-state")).to_contain_text("refit, trial 3", timeout=60_000)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        config = Path(folder, "day.toml")
        config.write_text(CONFIG.format(session=Path(folder, "monday")))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        with browser, child(["run", config, "--json"]) as day:
            address = json.loads(first_line(day, "day"))["console"]
            page = browser.new_page(viewport={"width": 1440, "height": 860})
            page.goto(address)
            run_until_refit(page)
            page.screenshot(path=FOLDER / "console.png")
            screen = browser.new_page(viewport={"width": 1100, "height": 620})
            screen.goto(urljoin(address, "subject"))
            expect(screen.get_by_role("alert")).to_be_hidden()
            screen.screenshot(path=FOLDER / "subject-screen.png")


if __name__ == "__main__":
    main()
