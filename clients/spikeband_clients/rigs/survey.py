"""What a few seconds of a bridge's samples show of its rig, for `spikeband check`."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from spikeband.engine.input.streams import rail_of
from spikeband.protocol.wire import UNNUMBERED, Block
from spikeband_clients.rigs import serial
from spikeband_clients.rigs.bridge import Bridge, rig_named
from spikeband_clients.rigs.pulses import PULSE_S, Port, wiring
from spikeband_clients.rigs.rig import Request
from spikeband_clients.rigs.settings import RigSettings

FIRST_SAMPLES_S, SILENCE_S = 10.0, 1.0
KEPT_S = 1.0  # a whole number of periods of either mains frequency
MAINS_HZ = (50, 60)
NOISE_BAND_HZ = (300, 5000)


class Stream:
    """One stream's arrivals, and its last unbroken second."""

    def __init__(self, first: Block) -> None:
        self.format = first.format
        self._blocks: deque[Block] = deque()
        self._rows = 0
        self._lags: list[tuple[float, float]] = []  # when each packet came, and by how much after its last sample

    def add(self, block: Block) -> None:
        now, end, last = time.perf_counter(), block.first_sample + len(block.samples), self._last_end()
        if block.first_sample != UNNUMBERED:
            if block.first_sample != last:
                self._blocks, self._rows = deque(), 0
            if block.first_sample < last:
                self._lags = []
            self._lags.append((now, now - end / self.format.rate_hz))
        self._blocks.append(block._replace(samples=block.samples.copy()))
        self._rows += len(block.samples)
        while self._rows - len(self._blocks[0].samples) >= KEPT_S * self.format.rate_hz:
            self._rows -= len(self._blocks.popleft().samples)

    def described(self) -> dict[str, Any]:
        counts = np.concatenate([each.samples for each in self._blocks])[-round(KEPT_S * self.format.rate_hz) :]
        values = counts * np.float32(self.format.scale)
        found = self.format.describe() | {"drift_ppm": self._drift_ppm()}
        if self.format.kind == "hand":
            return found | {"positions": values.mean(axis=0).tolist()}
        is_railed = ~(np.abs(counts.astype(np.float32)).max(axis=0) < rail_of(self.format))
        return found | _spectrum(np.nan_to_num(values), self.format.rate_hz) | {"railed": _listed(is_railed)}

    def _last_end(self) -> int:
        return self._blocks[-1].first_sample + len(self._blocks[-1].samples) if self._blocks else 0

    def _drift_ppm(self) -> float | None:
        """How much faster the rig's clock runs than this machine's, by the promptest packet of each third."""
        if len(self._lags) < 6:
            return None
        third = len(self._lags) // 3
        early, late = (min(part, key=lambda each: each[1]) for part in (self._lags[:third], self._lags[-third:]))
        return 1e6 * (early[1] - late[1]) / max(late[0] - early[0], 1e-6)


def _spectrum(microvolts: np.ndarray, rate_hz: float) -> dict[str, Any]:
    """Each figure is an RMS, and the median over the channels."""
    window = np.hanning(len(microvolts) + 2)[1:-1, None].astype(np.float32)
    spectrum = np.fft.rfft((microvolts - microvolts.mean(axis=0)) * window, axis=0)
    power = 2 * np.abs(spectrum) ** 2 / (len(window) * (window**2).sum())
    hz = np.fft.rfftfreq(len(window), 1 / rate_hz)

    def rms(low_hz: float, high_hz: float) -> np.ndarray:
        return np.sqrt(power[(low_hz <= hz) & (hz <= high_hz)].sum(axis=0))

    noise, hums = rms(*NOISE_BAND_HZ), {each: float(np.median(rms(each - 2, each + 2))) for each in MAINS_HZ}
    mains_hz = max(hums, key=hums.__getitem__)
    flat = _listed(np.ptp(microvolts, axis=0) == 0)
    return {"noise_uv": float(np.median(noise)), "hum_uv": hums[mains_hz], "hum_hz": mains_hz, "flat": flat}


def _listed(is_so: np.ndarray) -> list[int]:
    return np.flatnonzero(is_so).tolist()


class Survey:
    """Takes the server's place beside a bridge. No line is touched unless it `pulses`."""

    endpoint, dropped_samples = "the check", 0

    def __init__(self, rig: str, settings: RigSettings, own_settings: Any, pulses: bool) -> None:
        self._rig, self._settings, self._pulses = rig, settings, pulses
        self._streams: dict[str, Stream] = {}
        self._alerts: dict[str, str | None] = {}
        self._warnings: dict[str, None] = {}
        self._pulsed: list[str] = []
        self._heard = 0.0
        request = Request(settings, self._warnings.setdefault, self._driving, own_settings=own_settings)
        self._bridge = Bridge(rig_named(rig), request, self, lambda line: None, self._alerts.__setitem__)

    def send_block(self, block: Block) -> bool:
        if block.refused:
            self._alerts["held back"] = block.refused
        else:
            self._streams.setdefault(block.format.stream, Stream(block)).add(block)
            self._heard = time.perf_counter()
        return True

    def run(self, seconds: float) -> dict[str, Any]:
        if self._rig == "serial" and not self._pulses:  # even opening it can pulse DTR and RTS
            self._alerts["rig"] = serial.absence(self._settings)
        else:
            self._listen(seconds)
        counts = self._bridge.counts
        return {
            "streams": [each.described() for each in self._streams.values()],
            "about": self._bridge.known,
            "missing_samples": counts.missing_samples,
            "restarts": counts.restarts + counts.reconnections,
            "outputs": list(self._settings.pulses),
            "pulsed": self._pulsed,
            "troubles": list(filter(None, self._alerts.values())),
            "warnings": list(self._warnings),
        }

    def _listen(self, seconds: float) -> None:
        end = time.perf_counter() + FIRST_SAMPLES_S
        has_begun = False
        with closing(self._bridge.steps()) as steps:
            for _ in steps:
                if not has_begun and (self._streams or (self._rig == "serial" and self._pulsed)):
                    has_begun, end = True, time.perf_counter() + seconds * bool(self._streams)
                if time.perf_counter() >= end:
                    break
        if self._rig != "serial" and not self._alerts.get("rig") and time.perf_counter() - self._heard > SILENCE_S:
            self._alerts["rig"] = "the samples stopped coming" if self._streams else "no samples came"

    @contextmanager
    def _driving(self, port: Port) -> Iterator[None]:
        for _, line, length in wiring(self._settings) if self._pulses and not self._pulsed else ():
            try:
                _pulse(port, line, length or PULSE_S)
                self._pulsed.append(line)
            except Exception as error:
                self._alerts[f"line {line}"] = f"the pulse on line {line} failed: {error}"
        yield


def _pulse(port: Port, line: str, length_s: float) -> None:
    if port.pulse:
        port.pulse(line, length_s)
    elif port.set_line:
        try:
            port.set_line(line, True)
            time.sleep(length_s)
        finally:
            port.set_line(line, False)
