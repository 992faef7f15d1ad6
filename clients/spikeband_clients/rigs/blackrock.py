"""Blackrock Cerebus and Gemini systems, through pycbsdk."""

import math
import queue
import signal
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError, require
from spikeband.service.system.children import STOP_SIGNALS
from spikeband_clients.recordings.columns import BAND_RATE_HZ, Columns, electrodes, unit_sizes
from spikeband_clients.rigs.device_clock import DeviceClock
from spikeband_clients.rigs.pulses import Port, check_numbered
from spikeband_clients.rigs.rig import DIGITAL, IDLE_S, Chunk, Chunks, Request, RigLostError

DEVICES = ("legacy-nsp", "nsp", "hub1", "hub2", "hub3", "nplay")
GROUPS = {"30k": ("SR_30kHz", 30_000), "raw": ("SR_RAW", 30_000), "10k": ("SR_10kHz", 10_000), "2k": ("SR_2kHz", 2000)}
QUEUED_BATCHES = 2000  # about two seconds
SILENCE_S = 5.0
FILTERS_S = 0.25
OVERTAKEN_S, OVERTAKING_BATCHES = 0.002, 4


def chunks(request: Request) -> Chunks:
    settings = request.settings
    device, (group_name, rate_hz) = (settings.device or "").casefold().replace("_", "-"), GROUPS[settings.group]
    if device not in DEVICES:
        raise SpikebandError(
            f"name the device with --device, from {', '.join(DEVICES)}. There is no default, because connecting "
            "resets a device that is not running"
        )
    if settings.address:
        raise SpikebandError("pycbsdk takes no address: each --device has a fixed one")
    if rate_hz <= BAND_RATE_HZ and not (settings.kind or settings.hand_only):
        raise SpikebandError("is the 2k group filtered to 300-1,000 Hz on the device? Then give --kind band")
    pycbsdk = require("pycbsdk", "blackrock")
    group, batches = pycbsdk.SampleRate[group_name], queue.Queue[tuple[np.ndarray, np.ndarray, int]](QUEUED_BATCHES)

    words: deque[tuple[int, int]] = deque(maxlen=1000)

    def receive(samples: np.ndarray, stamps: np.ndarray) -> None:
        """On the library's thread, which must not wait. A batch that is dropped shows as a gap."""
        with suppress(queue.Full):
            batches.put_nowait((samples, stamps, time.perf_counter_ns()))

    def receive_word(header: Any, payload: Any) -> None:
        words.append((int(header.time), int.from_bytes(bytes(payload)[:4], "little")))

    check_numbered(settings)
    with _session(pycbsdk, device) as session, request.driving(_port(session)):
        if DIGITAL in settings.inputs:
            session.on_event(pycbsdk.ChannelType.DIGITAL_IN)(receive_word)
        setup, clock, heard = _Setup(session, group, rate_hz, request), DeviceClock(rate_hz), time.perf_counter()
        session.on_group_batch(group)(receive)
        while True:
            try:
                samples, stamps, arrived_ns = _next_batch(batches, clock)
            except queue.Empty:
                if time.perf_counter() - heard > SILENCE_S:
                    silent = f"{device} has sent nothing for {SILENCE_S:g} s, at run level {session.runlevel}"
                    if settings.reset:
                        raise RigLostError(silent) from None
                    request.warn(f"{silent}; waiting. With --reset the bridge would connect again, which resets it")
                yield Chunk(setup.now(), 0, np.empty(0))
                continue
            heard, columns = time.perf_counter(), setup.now()
            # An odd number of channels comes with a column of padding. Any other width is from before a change.
            if samples.shape[1] in (width := len(columns.names), width + width % 2):
                yield from clock.chunks(columns, stamps, samples[:, :width], arrived_ns)
            while words:
                stamp, value = words.popleft()
                request.on_input(clock.number_at(stamp), {"line": DIGITAL, "value": value})
            yield Chunk(columns, 0, np.empty(0))


def _next_batch(batches: queue.Queue, clock: DeviceClock) -> tuple[np.ndarray, np.ndarray, int]:
    """After a gap it waits a moment, for a packet that was overtaken on the network."""
    samples, stamps, arrived_ns = batches.get(timeout=IDLE_S)
    with suppress(queue.Empty):
        for _ in range(OVERTAKING_BATCHES):
            if not (len(stamps) and clock.has_gap(stamps)):
                break
            more, later, _ = batches.get(timeout=OVERTAKEN_S)
            if more.shape[1] == samples.shape[1]:
                samples, stamps = np.concatenate([samples, more]), np.concatenate([stamps, later])
    return samples, stamps, arrived_ns


class _Setup:
    """The group as the operator has it set up now. Its channels are checked for each batch, and their filters often."""

    def __init__(self, session: Any, group: Any, rate_hz: int, request: Request) -> None:
        self._session, self._group, self._rate_hz, self._request = session, group, rate_hz, request
        self._ids: list[int] | None = None
        self._filters: list[int] = []
        self._due = 0.0
        if objection := self.now().objection:
            raise SpikebandError(objection)

    def now(self) -> Columns:
        session, ids = self._session, list(self._session.get_group_channels(self._group))
        if ids != self._ids or time.perf_counter() > self._due:
            is_raw, self._due = self._request.settings.group == "raw", time.perf_counter() + FILTERS_S
            filters = [0 if is_raw else session.get_channel_smpfilter(id) for id in ids]
            if (ids, filters) != (self._ids, self._filters):
                self._ids, self._filters, self._columns = ids, filters, _columns(session, ids, self._rate_hz)
                self._request.describe({}, {"filters": ", ".join(map(str, sorted(set(filters))))})
                self._columns.objection = self._objection()
        return self._columns

    def _objection(self) -> str | None:
        settings = self._request.settings
        if not self._ids:
            return "the device has no channels in that sample group; set them in Central, or change --group"
        if settings.hand_only or settings.kind == "broadband":
            return None
        try:
            used = {self._filters[column]: column for column in self._columns.neural(self._request.choices)}
        except SpikebandError as error:
            return str(error)
        for id, column in used.items():
            info = (id and self._session.get_filter_info(id)) or {"hpfreq": 0, "lpfreq": 0}
            low_hz, high_hz = info["hpfreq"] / 1000, info["lpfreq"] / 1000 or math.inf
            if low_hz >= 1000 or high_hz < 700 or (settings.kind == "band" and id and low_hz < 100):
                return (
                    f"the device filters {self._columns.names[column]} to {low_hz:g}-{high_hz:g} Hz, which is not the "
                    "spiking band. Change that filter, read --group raw, or give --kind broadband if it is meant"
                )
        return None


def _port(session: Any) -> Port:
    """A line is a digital output's channel id. A comment holds 127 bytes."""
    return Port(
        set_line=lambda line, is_high: session.set_digital_output(int(line), int(is_high)),
        comment=lambda text: session.send_comment(text.encode()[:127].decode(errors="ignore")),
    )


def _session(pycbsdk: Any, device: str) -> Any:
    """The library installs signal handlers of its own, under which Ctrl-C ends in a crash, so ours are put back."""
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS if is_main}
    try:
        return pycbsdk.Session(pycbsdk.DeviceType[device.upper().replace("-", "_")])
    except OSError as error:
        raise SpikebandError(
            f"pycbsdk cannot load its native library ({error}). Its Linux wheels need glibc 2.39, and on an older "
            "system pip installs it without the library; use a newer system, or build CereLink"
        ) from None
    except RuntimeError as error:
        if "buffer size" in str(error).casefold():
            raise SpikebandError(f"{error}. Raise the limit: sudo sysctl -w net.core.rmem_max=8388608") from None
        raise RigLostError(f"{device}: {error}") from None
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _columns(session: Any, ids: list[int], rate_hz: int) -> Columns:
    names = [session.get_channel_label(id) or f"chan{id}" for id in ids]
    maps = [session.get_channel_conversion(id) or {"scale": np.nan, "offset": 0, "unit": ""} for id in ids]
    unit = unit_sizes(each["unit"] for each in maps)
    gain, offset = (np.array([each[key] for each in maps]) * unit for key in ("scale", "offset"))
    return Columns(rate_hz, "int16", names, gain, offset_uv=offset, is_neural=electrodes(names, unit))
