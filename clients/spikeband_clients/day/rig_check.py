"""Tries each part of a rig for some seconds, with no server and no session."""

import json
import shutil
import subprocess
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

from spikeband.errors import SpikebandError
from spikeband.protocol.wire import DRIFT
from spikeband.settings import Settings
from spikeband.store.decoder_files import Decoder
from spikeband.store.session.place import danger_of, nearest_present
from spikeband.store.versions import versions
from spikeband_clients.api.processes import as_arguments, child
from spikeband_clients.day import checks
from spikeband_clients.day.programs import last_words_in
from spikeband_clients.day.settings import RunSettings
from spikeband_clients.day.supervisor import dated_folder, sources
from spikeband_clients.recordings.choices import abridged
from spikeband_clients.rigs.bridge import OUTPUTS

LOUD_HUM = 5  # times the noise
TASK_EVENTS = ("target", "success", "failure", "reward")
PATIENCE_S = 60
Report = dict[str, Any]


def check(settings: Settings, seconds: float, pulses: bool) -> Report:
    """Each bridge runs as `spikeband run` would start it, and all at once."""
    commands = sources(settings)
    tried = {name: each for name, each in commands.items() if each[0] == "bridge" and each[1] not in OUTPUTS}
    shared = as_arguments(settings, "session", "decoder")
    own = ["--survey", "pulsing" if pulses else "quiet", "--seconds", seconds]
    with ExitStack() as stack:
        running = {}
        for name, (verb, *arguments) in tried.items():
            errors = stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))
            running[name] = stack.enter_context(child([verb, *shared, *arguments, *own], stderr=errors)), errors
        bridges = {name: _outcome(process, errors, seconds) for name, (process, errors) in running.items()}
    streams = [stream for each in bridges.values() for stream in each.get("streams", ())]
    disk = _disk(settings, streams)
    problems = [f"{name}: {text}" for name, each in bridges.items() for text in _problems(each)]
    warnings = [f"{name}: {text}" for name, each in bridges.items() for text in _warnings(each)]
    if not commands:
        problems.append("run.bridges names no bridge, so there is nothing to check")
    problems += _misfits(settings, streams)
    problems += disk.pop("problems")
    if disk["hours"] < RunSettings.of(settings).hours:
        problems.append(f"disk: there is room for {disk['hours']:.1f} hours, and run.hours asks for more")
    return {
        "ok": not problems,
        "problems": problems,
        "warnings": warnings + disk.pop("warnings"),
        "bridges": bridges,
        "not_checked": [name for name in commands if name not in tried],
        "disk": disk,
        "versions": versions(),
    }


def _outcome(process: "subprocess.Popen[str]", errors: IO[str], seconds: float) -> Report:
    assert process.stdout
    timer = threading.Timer(seconds + PATIENCE_S, process.kill)
    timer.start()
    try:
        printed = process.stdout.read()
    finally:
        timer.cancel()
    if not process.wait():
        return json.loads(printed.splitlines()[-1])
    return {"troubles": [last_words_in(errors)]}


def _disk(settings: Settings, streams: list[Report]) -> Report:
    folder = (settings.session or dated_folder(settings)).absolute()
    present = nearest_present(folder)
    neural = [each for each in streams if each["kind"] != "hand"]
    features = _features(settings, streams)
    free = shutil.disk_usage(present).free
    found = {"folder": str(folder.parent), "free_bytes": free, "hours": checks.hours(settings, free, features, neural)}
    try:
        tempfile.TemporaryFile(dir=present).close()
        problems = []
    except OSError as error:
        problems = [f"disk: nothing can be written in {present} ({error.strerror})"]
    return found | {"problems": problems, "warnings": [f"disk: {each}" for each in [danger_of(folder)] if each]}


def _misfits(settings: Settings, streams: list[Report]) -> Iterator[str]:
    """Between the bridges, and between them and the server's settings."""
    names = Counter(each["stream"] for each in streams)
    yield from (
        f"{count} bridges send the stream {name!r}; give each a --name" for name, count in names.items() if count > 1
    )
    neural = {each["stream"] for each in streams if each["kind"] != "hand"}
    try:
        decoder = Decoder.load(settings.decoder) if settings.decoder else None
        settings = decoder.adopted_by(settings) if decoder else settings
        if neural and neural != set(settings.streams or sorted(neural)[:1]):
            raise SpikebandError(
                f"the bridges send {sorted(neural)}, but the setting streams is {list(settings.streams)}"
            )
        if decoder and neural:
            decoder.check_width(_features(settings, streams))
    except (SpikebandError, OSError) as error:
        yield f"server: {error}"


def _features(settings: Settings, streams: list[Report]) -> int:
    channels = sum(each["channels"] for each in streams if each["kind"] != "hand")
    return channels * len(settings.features) * settings.values_per_channel


def _problems(bridge: Report) -> Iterator[str]:
    yield from bridge["troubles"]
    if bridge.get("missing_samples"):
        yield f"{bridge['missing_samples']:,} samples were lost on the way from the rig"
    if bridge.get("restarts"):
        yield "the rig's samples stopped and began again"
    for stream in bridge.get("streams", ()):
        if abs(drift := (stream["drift_ppm"] or 0) / 1e6) > checks.RATE_ERROR:
            yield f"samples come at {1 + drift:.2f} times the rate that the rig states"
        if stream["kind"] != "hand" and not checks.SBP_UV[0] <= stream["noise_uv"] <= checks.SBP_UV[1]:
            yield f"the typical channel has {stream['noise_uv']:.3g} µV, which no electrode gives; check rig.scale"


def _warnings(bridge: Report) -> Iterator[str]:
    yield from bridge.get("warnings", ())
    for event in (each.partition(":")[0] for each in bridge.get("outputs", ())):
        if event not in TASK_EVENTS:
            yield f"the task sends no event {event!r}; it sends {', '.join(TASK_EVENTS)}"
    for stream in bridge.get("streams", ()):
        if DRIFT < abs(stream["drift_ppm"] or 0) / 1e6 <= checks.RATE_ERROR:
            yield "the rig's clock seems to drift, which would make its samples stale; check again for longer"
        if stream["kind"] == "hand":
            if not all(-0.1 <= each <= 1.1 for each in stream["positions"]):
                yield "the hand is outside 0 to 1; check its readings in rig.hand"
            continue
        if stream["hum_uv"] > LOUD_HUM * stream["noise_uv"]:
            yield "the mains hum is strong; check the ground and the reference"
        for fault in ("flat", "railed"):
            if stream[fault]:
                yield f"these channels are {fault}: {abridged(list(map(str, stream[fault])))}"


def lines(report: Report) -> Iterator[str]:
    """For people."""
    yield ", ".join(f"{name} {version}" for name, version in report["versions"].items())
    for name, bridge in report["bridges"].items():
        yield f"\n{name}"
        yield from (f"  {key}: {value}" for key, value in bridge.get("about", {}).items())
        for stream in bridge.get("streams", ()):
            yield from _stream_lines(stream)
        if bridge.get("streams"):
            yield f"  gaps: {bridge['missing_samples']:,} samples missing"
        if bridge.get("outputs"):
            done = (
                f"pulsed {', '.join(bridge['pulsed'])}" if bridge["pulsed"] else "none was pulsed; --pulse tries each"
            )
            yield f"  outputs: {', '.join(bridge['outputs'])}; {done}"
    yield from (f"\n{name}: not checked, since it reads no rig" for name in report["not_checked"])
    disk = report["disk"]
    yield f"\ndisk: {disk['free_bytes'] / 1e9:,.1f} GB free in {disk['folder']}, for {disk['hours']:,.0f} hours\n"
    yield from (f"warning: {each}" for each in report["warnings"])
    yield from (f"PROBLEM: {each}" for each in report["problems"])
    yield "Mend those problems before a session." if report["problems"] else "No problem was found."


def _stream_lines(stream: Report) -> Iterator[str]:
    shape = f"channels {stream['channels']:,}, {stream['dtype']}, rate {stream['rate_hz']:,.6g} Hz"
    yield f"  stream {stream['stream']!r}: {shape}"
    if stream["kind"] == "hand":
        yield f"  positions: {', '.join(f'{each:.2f}' for each in stream['positions'])}"
    else:
        yield f"  scale: {stream['scale']:.4g} µV a unit"
        yield f"  noise: {stream['noise_uv']:.3g} µV RMS from 300 to 5,000 Hz, on the median channel"
        yield f"  mains hum: {stream['hum_uv']:.3g} µV RMS at {stream['hum_hz']} Hz"
    if stream["drift_ppm"] is not None:
        yield f"  clock drift: {stream['drift_ppm']:+,.0f} parts in a million, against this machine"
