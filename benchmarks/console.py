"""How the operator's page responds in headless Chromium, during a block of trials with a simulated subject.

python benchmarks/console.py
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, expect, sync_playwright

from spikeband_clients.api.processes import child, first_line, local_server
from spikeband_clients.display.progress import print_table

CHANNELS = (96, 1024)
OFFLINE = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
# The mark comes from the server's status, so a key press is timed through the console and the server, and back.
MEASURE = """async () => {
    const frame = () => new Promise(requestAnimationFrame), frames = [], presses = [];
    while (frames.length <= 1200) frames.push(await frame());
    const press = (key) => document.activeElement.dispatchEvent(new KeyboardEvent("keydown", { key }));
    while (presses.length < 40) {
        const began = performance.now(), expected = `${presses.length + 1} masked`;
        press("ArrowRight"), press("Enter");
        while (document.querySelector("#marks span").textContent !== expected) await frame();
        presses.push(performance.now() - began);
    }
    return [frames.slice(1).map((time, at) => time - frames[at]), presses];
}"""


def measure(browser: Browser, channels: int) -> tuple[list[float], list[float]]:
    """Milliseconds between frames, and from a key press to the channel's mark."""
    subject = ["--set", f"subject.channels={channels}", "--set", "subject.kind=band"]
    with (
        tempfile.TemporaryDirectory() as folder,
        local_server("--session", Path(folder) / "session", stderr=subprocess.DEVNULL) as server,
        child(["simulate", *subject, "--ingest", server["ingest"], "--updates", server["updates"]]),
        child(
            ["console", "--port", 0, "--updates", server["updates"], "--control", server["control"]],
            stderr=subprocess.DEVNULL,
        ) as console,
        browser.new_page(viewport={"width": 1366, "height": 768}) as page,
    ):
        page.goto(first_line(console, "console").strip())
        page.get_by_role("button", name="Run whole protocol").click()
        expect(page.locator("#task-state")).to_contain_text("trial", timeout=30_000)
        page.locator("#array").focus()
        return page.evaluate(MEASURE)


def main() -> None:
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        raise SystemExit("this needs Chromium: apt install chromium")
    rows = []
    with sync_playwright() as driver, driver.chromium.launch(executable_path=chromium, args=OFFLINE) as browser:
        for channels in CHANNELS:
            for what, times in zip(("between frames", "from key to mark"), measure(browser, channels), strict=True):
                figures = (round(each) for each in np.percentile(times, [50, 99, 100]))
                rows.append([f"{channels:,} channels, {what}", *figures])
    print_table("The operator's page, in ms", ["", "median", "99%", "longest"], rows)


if __name__ == "__main__":
    main()
