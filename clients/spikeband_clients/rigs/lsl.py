"""Lab Streaming Layer: samples in, and positions out."""

import json
import re
from collections.abc import Generator, Iterator
from contextlib import redirect_stdout
from io import StringIO
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError, require
from spikeband_clients.api.feed import Feed
from spikeband_clients.recordings.choices import abridged, microvolts_per
from spikeband_clients.recordings.columns import Columns, electrodes
from spikeband_clients.rigs.outputs import updates
from spikeband_clients.rigs.rig import IDLE_S, Chunk, Chunks, Request, RigLostError

TIMEOUT_S = 2.0
BUFFER_S = 2
LONGEST_PULL_S = 0.05
# Stamps that were regular for this long come from the amplifier's clock, not from the time of each push.
REGULAR_S = 0.25
SURE_S = 0.1
SET_BACK_S = 1.0
_NOT_NEURAL = re.compile(r"stim|marker|trigger|misc|aux|analog|sync", re.IGNORECASE)


def _library() -> Any:
    try:
        return require("pylsl", "lsl")
    except RuntimeError as error:
        raise SpikebandError(f"pylsl cannot load liblsl: {error}") from None


def chunks(request: Request) -> Chunks:
    if not (name := request.settings.stream):
        raise SpikebandError("name the LSL stream with --stream")
    if request.settings.address:
        raise SpikebandError("LSL finds a stream by its name; KnownPeers in lsl_api.cfg takes addresses")
    pylsl = _library()
    if not (found := pylsl.resolve_byprop("name", name, timeout=1.0)):
        others = abridged(sorted(each.name() for each in pylsl.resolve_streams(0.5))) or "none"
        raise RigLostError(f"no LSL stream is called {name!r}; --stream can choose from: {others}")
    if len({each.uid() for each in found}) > 1:
        raise SpikebandError(f"several LSL streams are called {name!r}; give each its own name")
    # Recovery would hide a restart of the source.
    inlet = pylsl.StreamInlet(found[0], max_buflen=BUFFER_S, recover=False)
    clock = None
    try:
        columns = _columns(pylsl, info := inlet.info(TIMEOUT_S))
        request.describe({"source id": info.source_id() or None, "type": info.type()}, {"host": info.hostname()})
        clock, most = Clock(columns.rate_hz, request.settings.gap_s), max(1, round(LONGEST_PULL_S * columns.rate_hz))
        inlet.open_stream(TIMEOUT_S)
        buffer = np.empty((most, len(columns.names)), columns.dtype)
        while True:
            samples, stamps = inlet.pull_chunk(IDLE_S, most, buffer, min_samples=1, as_numpy=True)
            yield from (Chunk(columns, *run) for run in clock.take(stamps, samples))
            yield None
    except (pylsl.util.LostError, pylsl.util.TimeoutError):
        yield from (Chunk(columns, *run) for run in clock.take(np.empty(0), np.empty(0))) if clock else ()
        raise RigLostError(f"the LSL stream {name!r} has gone") from None
    finally:
        inlet.close_stream()


def _columns(pylsl: Any, info: Any) -> Columns:
    dtypes = {getattr(pylsl, f"cf_{each}"): each for each in ("float32", "int8", "int16", "int32", "int64")}
    dtype, count = (dtypes | {pylsl.cf_double64: "float64"}).get(info.channel_format()), info.channel_count()
    if not dtype or info.nominal_srate() <= 0:
        raise SpikebandError(f"the LSL stream {info.name()!r} does not hold numbers at a regular rate")
    with redirect_stdout(StringIO()):  # where pylsl complains of a description with too few channels
        described = [info.get_channel_labels(), info.get_channel_units(), info.get_channel_types()]
    labels, units, types = ([*(each or []), *[None] * count][:count] for each in described)
    names = [label or str(column) for column, label in enumerate(labels)]
    unit = np.array([_microvolts(each or "") for each in units])
    is_neural = electrodes(names, unit) & [not _NOT_NEURAL.search(each or "") for each in types]
    # A unit says nothing of the size of one count.
    gain = unit if dtype.startswith("float") else np.full(count, np.nan)
    return Columns(info.nominal_srate(), dtype, names, gain, is_neural=is_neural)


def _microvolts(unit: str) -> float:
    """A unit is a word, or a power of ten of volts."""
    return 10.0 ** (int(unit) + 6) if re.fullmatch(r"-?[0-9]{1,2}", unit) else microvolts_per(unit) or np.nan


class Clock:
    """Sample numbers from 0. LSL has no counter, so a loss shows only as a step in the time stamps.

    One late stamp makes such a step too. The samples after one are therefore held, until the stamps are back in
    place or have stayed late for `SURE_S`.
    """

    def __init__(self, rate_hz: float, gap_s: float) -> None:
        self._rate_hz, self._gap = rate_hz, max(0.5, gap_s * rate_hz)
        self._stamp: float | None = None  # of the last sample that was numbered
        self._next = self._jittered = self._jitters = 0  # its number, the last one that was out of place, and how many
        self._held: list[tuple[np.ndarray, np.ndarray]] = []

    def take(self, stamps: np.ndarray, samples: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Unbroken runs with their first numbers. Without stamps, it gives up what it holds."""
        is_over = not len(stamps)
        if self._held:
            stamps, samples = map(np.concatenate, zip(*self._held, *[(stamps, samples)] * (not is_over), strict=True))
        self._held = []
        while len(stamps):
            before = stamps[0] - 1 / self._rate_hz if self._stamp is None else self._stamp
            late = (stamps - before) * self._rate_hz - np.arange(1, len(stamps) + 1)
            steps = late - np.concatenate([[0], late[:-1]])
            row = int(np.argmax(is_odd)) if (is_odd := np.abs(steps) > 0.5).any() else len(stamps)
            if row == 0:
                is_regular = self._next - self._jittered > REGULAR_S * self._rate_hz * 4 ** min(self._jitters, 4)
                window = late[: int(np.argmax(is_sure)) + 1] if (is_sure := stamps > stamps[0] + SURE_S).any() else late
                if late[0] < -SET_BACK_S * self._rate_hz:
                    self._next = self._jittered = 0
                elif window.min() <= (0.5 if is_regular else self._gap):
                    self._jittered, self._jitters = self._next, self._jitters + (late[0] > 0)
                elif is_over or is_sure.any():
                    self._next += round(window.min())
                else:
                    self._held = [(stamps, samples.copy())]
                    return
                row = int(np.argmax(is_odd[1:])) + 1 if is_odd[1:].any() else len(stamps)
            yield self._next, samples[:row]
            self._next, self._stamp, stamps, samples = self._next + row, stamps[row - 1], stamps[row:], samples[row:]


def publish_positions(feed: Feed, name: str, fingers: int) -> Generator[bool, None, None]:
    """Pushes each position, and each event as a marker, for as long as it is iterated. Yields whether one came.

    Both outlets open at once, so that a recorder can select them beforehand. `fingers` counts until the server knows.
    """
    pylsl, quality, is_pressed = _library(), "ok", False

    def outlet(count: int) -> Any:
        # No regular rate is declared, because bins can be missing and a replay has any speed.
        info = pylsl.StreamInfo(name, "Position", count, pylsl.IRREGULAR_RATE, "float32", f"spikeband {name} {count}")
        info.set_channel_labels([f"finger{number}" for number in range(count)])
        info.set_channel_units("normalized")
        return pylsl.StreamOutlet(info)

    markers = pylsl.StreamOutlet(
        pylsl.StreamInfo(f"{name}-events", "Markers", 1, pylsl.IRREGULAR_RATE, "string", f"spikeband {name} events")
    )
    feed.is_ready(TIMEOUT_S / 4)
    positions = outlet(fingers := feed.status.get("fingers") or fingers)
    for update in updates(feed):
        is_position = update.get("topic") == "position"
        if (count := len(update["position"]) if is_position else update.get("fingers")) not in (None, fingers):
            positions = outlet(fingers := count)
        if is_position:
            if update["quality"] != quality:
                markers.push_sample([f"quality {(quality := update['quality'])}"])
            if update["pressed"] != is_pressed:
                is_pressed = update["pressed"]
                markers.push_sample(["button down" if is_pressed else "button up"])
            positions.push_sample(update["position"])
        elif update.get("topic") == "event":
            markers.push_sample([update["name"] + f" {json.dumps(update['data'])}" * (update["data"] is not None)])
        yield is_position
