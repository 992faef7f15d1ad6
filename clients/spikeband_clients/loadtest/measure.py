"""One load test: the server and a bare relay take turns under the same load."""

import dataclasses
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import psutil
import zmq

from spikeband.errors import SpikebandError
from spikeband.protocol import access, limits
from spikeband.settings import Settings
from spikeband_clients.api.control import Control
from spikeband_clients.loadtest import targets
from spikeband_clients.loadtest.generator import Generator, Load

TURN_S = 1.0
WARM_UP_S = 0.4
SETTLING_TURNS = 4
Report = dict[str, Any]
Company = Callable[[ExitStack, dict[str, Any], dict[str, Any]], None]


class _Side:
    """The server or the relay, with what was measured of it."""

    def __init__(self, generator: Generator, pid: int | None) -> None:
        self.generator = generator
        self._process = psutil.Process(pid) if pid and psutil.pid_exists(pid) else None
        self._cpu_s = self._seconds = 0.0
        self._memory_mb: list[float] = []

    def take_turn(self, seconds: float) -> None:
        try:
            before = _cpu_s(self._process) if self._process else 0.0
            self.generator.run(seconds)
            self._seconds += seconds
            if self._process:
                self._cpu_s += _cpu_s(self._process) - before
                self._memory_mb.append(self._process.memory_info().rss / 1e6)
        except psutil.Error:
            raise SpikebandError("the process under test ended") from None

    def report(self, deadline_s: float) -> Report:
        generator = self.generator
        return {
            "latency_us": percentiles(generator.from_sent_ns),
            "latency_from_due_us": percentiles(generator.from_due_ns),
            "generator_delay_us": percentiles(generator.send_delay_ns),
            "bins": generator.bins,
            "flagged_bins": generator.flagged_bins,
            # A bin that never came has missed its deadline too.
            "missed_deadlines": generator.bins - sum(each <= deadline_s * 1e9 for each in generator.from_due_ns),
            "missing_samples": generator.dropped_samples,
            "cpu_cores": self._cpu_s / self._seconds if self._process else None,
            "memory_mb": max(self._memory_mb, default=None),
            "memory_growth_mb": self._memory_mb[-1] - self._memory_mb[len(self._memory_mb) // 10]
            if self._memory_mb
            else None,
            "latencies_us": np.array(generator.from_due_ns) / 1000,
        }


def _cpu_s(process: psutil.Process) -> float:
    """From the process's own clock on Linux, since the usual count goes in ticks of 10 ms."""
    if sys.platform == "linux" and process.is_running():
        return time.clock_gettime(~process.pid << 3 | 2)
    return sum(process.cpu_times()[:2])


def percentiles(nanoseconds: list[int]) -> dict[str, float]:
    values = np.percentile(nanoseconds, [50, 99, 99.9, 100], method="higher") / 1000 if nanoseconds else [math.nan] * 4
    return dict(zip(("p50", "p99", "p99.9", "max"), map(float, values), strict=True))


def measure(
    load: Load,
    settings: Settings,
    on_turn: Callable[[float], object] = lambda seconds: None,
    company: Company | None = None,
) -> Report:
    """It starts a server of its own unless the settings name one. `latencies_us` holds every bin's, from due.

    `company` gets the endpoints of the server and the relay, and may start more processes beside them.
    """
    endpoints = {name: getattr(settings, name) for name in ("ingest", "updates", "control")}
    named = endpoints.keys() & settings.model_fields_set
    if named and len(named) < len(endpoints):
        raise SpikebandError("to test a running server, name all of --ingest, --updates and --control")
    with ExitStack() as stack:
        server: dict[str, Any] = endpoints if named else targets.own_server(stack, load, settings)
        keys = settings.keys if named else None
        control = stack.enter_context(Control(server["control"], keys=keys))
        status = control.status()
        if any(stream["stream"] not in load.streams for stream in status["streams"]):
            raise SpikebandError("that server has had other input; a load test would put noise into its session")
        bin_s, topic = status["bin_s"], "features" if status["source"] == "hand" else "position"
        relay, context = targets.relay(stack, status, load), zmq.Context()
        stack.callback(context.destroy, 0)
        if load.subscribers > 1:
            its_keys = keys.model_dump_json() if keys else "{}"
            targets.stand_in(stack, "subscribers", load.subscribers - 1, its_keys, server["updates"], relay["updates"])
        if load.keep_awake:
            targets.keep_awake(stack)
        pid = status["pid"] if access.is_local(server["control"]) else None
        sides = [
            _Side(Generator(context, load, status, server, topic, keys), pid),
            _Side(Generator(context, load, status, relay, topic), relay["pid"]),
        ]
        for side in sides:
            stack.callback(side.generator.close)
            side.generator.run(max(WARM_UP_S, 2 * bin_s))
            side.generator.reset()
            if (before := control.status())["rejected_blocks"] > status["rejected_blocks"]:
                raise SpikebandError(f"the server refused the load: {before['last_rejection']}")
        if company:
            company(stack, server, relay)
            for side in sides * SETTLING_TURNS:
                side.generator.run(TURN_S)
                side.generator.reset()
        control.request("timing", reset=True)
        turns = max(1, round(load.seconds / max(TURN_S, 4 * bin_s)))
        for _ in range(turns):
            for side in sides:
                side.take_turn(max(load.seconds / turns, bin_s))
            on_turn(load.seconds / turns)
        report, floor = (side.report(bin_s) for side in sides)
        missing = control.status()["missing_samples"] - before["missing_samples"]
        report["missing_samples"] = max(report["missing_samples"], missing)
        report["stages_us"] = control.request("timing")["stages_us"]
        lines = server["log"].read_text().splitlines() if "log" in server else []
    delay = report["generator_delay_us"]["p99"]
    return (
        dataclasses.asdict(load)
        | report
        | {
            "bin_s": bin_s,
            "lookahead_s": status.get("lookahead_s", 0.0),
            "timed_topic": topic,
            "relay": floor,
            "latency_ratio": report["latency_us"]["p50"] / floor["latency_us"]["p50"],
            "cpu_ratio": report["cpu_cores"] / floor["cpu_cores"]
            if report["cpu_cores"] and floor["cpu_cores"]
            else None,
            "real_time": not report["missing_samples"] and report["missed_deadlines"] <= report["bins"] // 100,
            "generator_limited": delay > 1000 and delay > report["latency_us"]["p99"],
            "warnings": [line.removeprefix("warning: ") for line in lines if line.startswith("warning: cannot")],
        }
    )


def sweep(load: Load, run: Callable[[Load], Report]) -> Iterator[Report]:
    """Doubles the channels until real time is lost, then halves the interval to within an eighth."""
    most = min(limits.CHANNELS, limits.PAYLOAD_BYTES // (2 * load.block_samples))
    kept, lost, channels = 0, most + 1, load.channels
    while kept < most and lost - kept > max(1, kept // 8):
        yield (report := run(dataclasses.replace(load, channels=channels)))
        kept, lost = (channels, lost) if report["real_time"] else (kept, channels)
        channels = min(2 * kept, most) if lost > most else (kept + lost) // 2
