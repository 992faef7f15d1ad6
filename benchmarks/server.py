"""The whole server against a compiled relay: 30 kSps in 1 ms blocks, decoding, with the guard and the log on."""

import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from spikeband.settings import Settings
from spikeband.settings.files import load_settings
from spikeband_clients.api.processes import child, first_line, local_server
from spikeband_clients.display.progress import print_table
from spikeband_clients.loadtest.generator import Load
from spikeband_clients.loadtest.measure import Company, Report, measure

RUNS = [(96, 15), (1024, 15), (8192, 5), (32_768, 5)]
HUMAN = Path(__file__).parents[1] / "configs" / "human-array.toml"
READ_A_PAGE = """
import asyncio, sys, aiohttp
async def read():
    async with aiohttp.ClientSession() as session, session.ws_connect(sys.argv[1], origin=sys.argv[2]) as page:
        async for _ in page:
            await page.send_str("")
asyncio.run(read())
"""


def listeners(stack: ExitStack, server: dict[str, Any], relay: dict[str, Any]) -> None:
    """A task and a console with a page open. The relay's report to a server that has no input."""
    for updates, control in ((server, server), (relay, stack.enter_context(local_server(stderr=subprocess.DEVNULL)))):
        flags = ["--updates", updates["updates"], "--control", control["control"]]
        stack.enter_context(child(["task", "--trials", 1000, *flags], stderr=subprocess.DEVNULL))
        console = stack.enter_context(child(["console", "--port", 0, *flags], stderr=subprocess.DEVNULL))
        origin, _, token = first_line(console, "console").strip().partition("/?")
        page = stack.enter_context(
            subprocess.Popen([sys.executable, "-c", READ_A_PAGE, f"{origin}/updates/operator?{token}", origin])
        )
        stack.callback(page.terminate)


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


def reports(folder: Path) -> Iterator[tuple[str, Callable[[], Report]]]:
    def run(load: Load, company: Company | None = None, settings: Settings | None = None) -> Callable[[], Report]:
        return lambda: measure(load, settings or Settings(), company=company)

    for channels, seconds in RUNS:
        yield f"{channels:,}", run(Load(channels, seconds, keep_awake=channels <= 1024))
    yield "96, with a task and a console", run(Load(96, 15, keep_awake=True), listeners)
    demo = [sys.executable, "-m", "spikeband", "demo", "--set", "subject.kind=features", "--out", str(folder)]
    subprocess.run(demo, capture_output=True, check=True)
    yield "96, beside train, tune and report", run(Load(96, 15), busy_with(folder))
    yield "256, human-array.toml", run(Load(256, 5), settings=load_settings(HUMAN))


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, run in reports(Path(folder, "session")):
            for side in (report := run(), report["relay"]):
                ratios = (report["latency_ratio"], report["cpu_ratio"]) if side is report else ("", "")
                late = int((side["latencies_us"] > 5000).sum())
                counts = (side["bins"], late, side["missing_samples"], round(side["memory_mb"]))
                p50, title = round(side["latency_us"]["p50"]), name if side is report else "  its relay"
                rows.append([title, p50, ratios[0], side["cpu_cores"], ratios[1], *counts])
    columns = ["channels", "p50 µs", "× relay", "cores", "× relay", "bins", "over 5 ms", "missing", "MB"]
    print_table("Server", columns, rows, 3)


if __name__ == "__main__":
    main()
