"""Blackrock Cerebus and Gemini systems, through pycbsdk."""

import queue
import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError, require
from spikeband_clients.recordings.columns import BAND_RATE_HZ, Columns, electrodes, unit_sizes
from spikeband_clients.rigs.pulses import Port, check_numbered
from spikeband_clients.rigs.rig import DIGITAL, IDLE_S, Chunks, Request, RigLostError, split

DEVICES = ("legacy-nsp", "nsp", "hub1", "hub2", "hub3", "nplay")
GROUPS = {"30k": ("SR_30kHz", 30_000), "raw": ("SR_RAW", 30_000), "10k": ("SR_10kHz", 10_000), "2k": ("SR_2kHz", 2000)}
QUEUED_BATCHES = 2000  # about two seconds
SILENCE_S = 5.0
NANOSECONDS = 10**9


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
            batches.put_nowait((samples, stamps, time.monotonic_ns()))

    def receive_word(header: Any, payload: Any) -> None:
        words.append((int(header.time), int.from_bytes(bytes(payload)[:4], "little")))

    check_numbered(settings)
    with _session(pycbsdk, device) as session, request.driving(_port(session)):
        if DIGITAL in settings.inputs:
            session.on_event(pycbsdk.ChannelType.DIGITAL_IN)(receive_word)
        columns, clock, heard = _columns(session, group, rate_hz), Clock(rate_hz), time.monotonic()
        session.on_group_batch(group)(receive)
        while time.monotonic() - heard < SILENCE_S:
            try:
                samples, stamps, arrived_ns = batches.get(timeout=IDLE_S)
            except queue.Empty:
                yield None
                continue
            heard, width = time.monotonic(), len(columns.names)
            # An odd number of channels comes with a column of padding.
            if samples.shape[1] not in (width, width + width % 2):
                raise RigLostError("the channels of the sample group have changed")
            if len(stamps):
                yield from split(columns, clock.numbers(stamps), samples[:, :width], arrived_ns)
                while words:
                    stamp, value = words.popleft()
                    request.on_input(clock.number_at(stamp), {"line": DIGITAL, "value": value})
    raise RigLostError(f"{device} has sent nothing for {SILENCE_S:g} s")


def _port(session: Any) -> Port:
    """A line is a digital output's channel id. A comment holds 127 bytes."""
    return Port(
        set_line=lambda line, is_high: session.set_digital_output(int(line), int(is_high)),
        comment=lambda text: session.send_comment(text.encode()[:127].decode(errors="ignore")),
    )


def _session(pycbsdk: Any, device: str) -> Any:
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


def _columns(session: Any, group: Any, rate_hz: int) -> Columns:
    if not (ids := list(session.get_group_channels(group))):
        raise SpikebandError("the device has no channels in that sample group; set them in Central, or change --group")
    names = [session.get_channel_label(id) or f"chan{id}" for id in ids]
    maps = [session.get_channel_conversion(id) or {"scale": np.nan, "offset": 0, "unit": ""} for id in ids]
    unit = unit_sizes(each["unit"] for each in maps)
    gain, offset = (np.array([each[key] for each in maps]) * unit for key in ("scale", "offset"))
    return Columns(rate_hz, "int16", names, gain, offset_uv=offset, is_neural=electrodes(names, unit))


class Clock:
    """Sample numbers from nanoseconds.

    The first comes from the device's time and the rest from steps, because PTP time drifts against the
    sample clock, and rounding each stamp would then skip or repeat a number now and then.
    """

    def __init__(self, rate_hz: int) -> None:
        self._rate_hz = rate_hz
        self._last: tuple[int, int] | None = None

    def number_at(self, stamp: int) -> int:
        last_stamp, last_number = self._last or (0, 0)
        return max(0, last_number + round((stamp - last_stamp) * self._rate_hz / NANOSECONDS))

    def numbers(self, stamps: np.ndarray) -> np.ndarray:
        stamps = stamps.astype(np.int64)
        last_stamp, last_number = self._last or (stamps[0], 0)
        steps = np.rint(np.diff(stamps, prepend=last_stamp) * (self._rate_hz / NANOSECONDS)).astype(np.int64)
        is_start = steps < -1
        is_start[0] |= self._last is None
        numbers = last_number + np.cumsum(np.maximum(steps, 1))
        for row in np.flatnonzero(is_start):
            # In Python's integers: a float does not hold PTP's nanoseconds since 1970.
            numbers[row:] += (int(stamps[row]) * self._rate_hz + NANOSECONDS // 2) // NANOSECONDS - numbers[row]
        self._last = int(stamps[-1]), int(numbers[-1])
        return numbers
