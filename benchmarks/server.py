"""The whole server against a compiled relay: 30 kSps in 1 ms blocks, decoding, with the guard and the log on."""

import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from spikeband import train
from spikeband.settings import Settings
from spikeband.settings.files import load_settings
from spikeband_clients.api.processes import child, first_line, local_server
from spikeband_clients.display.progress import print_table
from spikeband_clients.loadtest.generator import Load
from spikeband_clients.loadtest.measure import Company, Report, measure
from spikeband_clients.loadtest.targets import table_like

SECONDS = 15
DAY = Load(256, SECONDS, keep_awake=True)
HUMAN = Path(__file__).parents[1] / "configs" / "human-array.toml"
READ_A_PAGE = """
import asyncio, sys, aiohttp
async def read():
    async with aiohttp.ClientSession() as session, session.ws_connect(sys.argv[1], origin=sys.argv[2]) as page:
        async for _ in page:
            await page.send_str("")
asyncio.run(read())
"""
WATCH_A_CHANNEL = """
import sys
from spikeband_clients import Control, Feed
with Control(sys.argv[1]) as control, Feed("signal", endpoint=sys.argv[2]) as feed:
    while True:
        control.request("watch", channel=7)
        for _ in range(4):
            feed.get(0.25)
"""


def script(stack: ExitStack, text: str, *arguments: str) -> None:
    stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", text, *arguments])).terminate)


def scope(stack: ExitStack, server: dict[str, Any], relay: dict[str, Any]) -> None:
    script(stack, WATCH_A_CHANNEL, server["control"], server["updates"])


def listeners(stack: ExitStack, server: dict[str, Any], relay: dict[str, Any]) -> None:
    """A task and a console with a page open. The relay's report to a server that has no input."""
    for updates, control in ((server, server), (relay, stack.enter_context(local_server(stderr=subprocess.DEVNULL)))):
        flags = ["--updates", updates["updates"], "--control", control["control"]]
        stack.enter_context(child(["task", "--trials", 1000, *flags], stderr=subprocess.DEVNULL))
        console = stack.enter_context(child(["console", "--port", 0, *flags], stderr=subprocess.DEVNULL))
        origin, _, token = first_line(console, "console").strip().partition("/?")
        script(stack, READ_A_PAGE, f"{origin}/updates/operator?{token}", origin)


def busy_with(session: Path) -> Company:
    """A training, a `tune` and a report, one after the other for as long as the test runs."""
    commands = [
        ["train", session, "--method", "refit", "--out", session / "d.npz"],
        ["tune", session],
        ["report", session],
    ]

    def begin(stack: ExitStack, server: dict[str, Any], relay: dict[str, Any]) -> None:
        def work() -> None:
            while not is_over.is_set():
                for each in commands:
                    subprocess.run(
                        [sys.executable, "-m", "spikeband", *map(str, each)], capture_output=True, check=True
                    )

        is_over, thread = threading.Event(), threading.Thread(target=work)
        thread.start()
        stack.callback(thread.join)
        stack.callback(is_over.set)

    return begin


def days(folder: Path) -> dict[str, Callable[[], Report]]:
    def network() -> Report:
        train(table_like(DAY, Settings()), "network").save(folder / "network.npz")
        return measure(DAY, Settings(decoder=folder / "network.npz").replace(adapt={"align": True}))

    def beside_analyses() -> Report:
        demo = [sys.executable, "-m", "spikeband", "demo", "--set", "subject.kind=features", "--out", folder / "demo"]
        subprocess.run(list(map(str, demo)), capture_output=True, check=True)
        return measure(Load(96, SECONDS), Settings(), company=busy_with(folder / "demo"))

    return {
        "one stream": lambda: measure(DAY, Settings()),
        "with a hand": lambda: measure(replace(DAY, has_hand=True), Settings()),
        "with the scope": lambda: measure(DAY, Settings(), company=scope),
        "with raw recording": lambda: measure(DAY, Settings(record_raw=True)),
        "a network, aligned": network,
        "two joined arrays": lambda: measure(replace(DAY, arrays=2), Settings()),
        "with blanking": lambda: measure(DAY, Settings().replace(blank={"above_uv": 800})),
        "human-array.toml": lambda: measure(DAY, load_settings(HUMAN)),
        "96 channels": lambda: measure(replace(DAY, channels=96), Settings()),
        "1,024 channels": lambda: measure(replace(DAY, channels=1024), Settings()),
        "8,192 channels": lambda: measure(Load(8192, SECONDS), Settings()),
        "32,768 channels": lambda: measure(Load(32_768, SECONDS), Settings()),
        "96, with a task and a console": lambda: measure(replace(DAY, channels=96), Settings(), company=listeners),
        "96, beside train, tune and report": beside_analyses,
    }


def row(title: str, side: Report) -> list[object]:
    latency, late = side["latency_us"], int((side["latencies_us"] > 5000).sum())
    times = [round(latency["p50"]), side.get("latency_ratio", ""), round(latency["p99"])]
    counts = [side["bins"], late, side["missing_samples"], round(side["memory_mb"])]
    return [title, *times, side["cpu_cores"], side.get("cpu_ratio", ""), *counts]


def main() -> None:
    """Arguments choose the days whose titles contain them."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for title, run in days(Path(folder)).items():
            if any(each in title for each in sys.argv[1:] or [title]):
                report = run()
                rows += [row(title, report), row("  its relay", report["relay"])]
    columns = ["", "p50 µs", "× relay", "p99 µs", "cores", "× relay", "bins", "over 5 ms", "missing", "MB"]
    print_table("Server: 256 channels, unless the title says otherwise", columns, rows, 3)


if __name__ == "__main__":
    main()
