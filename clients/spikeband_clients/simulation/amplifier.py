"""From simulated voltages to the counts that a rig would send."""

import numpy as np

from spikeband.features.bin_clock import BinClock
from spikeband.protocol.wire import Block, StreamFormat
from spikeband_clients.simulation.neurons import MICROVOLTS_PER_COUNT, RATE_HZ

BAND_DECIMATION = 15
CARRIER_BINS = 23


class Amplifier:
    """30 kSps as it is, or band-limited to 300-1,000 Hz and cut to 2 kSps as the paper's rig did."""

    def __init__(self, channels: int, kind: str) -> None:
        self._step = BAND_DECIMATION if kind == "band" else 1
        self.format = StreamFormat("neural", kind, RATE_HZ / self._step, channels, "int16", MICROVOLTS_PER_COUNT)
        self._state = np.zeros((2, 2, channels))
        self._sections: np.ndarray | None = None

    def block(self, first_sample: int, microvolts: np.ndarray) -> Block:
        if self._step > 1:
            from scipy import signal

            if self._sections is None:
                self._sections = signal.butter(2, (300, 1000), "bandpass", fs=RATE_HZ, output="sos")
            microvolts, self._state = signal.sosfilt(self._sections, microvolts, axis=0, zi=self._state)
            microvolts = microvolts[-first_sample % self._step :: self._step]
        counts = microvolts * np.float32(1 / MICROVOLTS_PER_COUNT)
        np.clip(np.rint(counts, out=counts), -32767, 32767, out=counts)
        return Block(self.format, -(-first_sample // self._step), np.ascontiguousarray(counts, "<i2"))


class Carrier:
    """Noise whose spiking-band power in each bin is what is asked for."""

    def __init__(self, channels: int, clock: BinClock, rng: np.random.Generator) -> None:
        from scipy import signal

        noise = rng.standard_normal((CARRIER_BINS * (clock.start(1) + 1), channels), np.float32)
        band = signal.sosfilt(signal.butter(2, (300, 1000), "bandpass", fs=RATE_HZ, output="sos"), noise, axis=0)
        self._noise = noise.reshape(CARRIER_BINS, -1, channels)
        self._noise /= np.abs(band.reshape(self._noise.shape)).mean(axis=1, keepdims=True)
        self._bin = 0

    def microvolts(self, power_uv: np.ndarray, samples: int) -> np.ndarray:
        self._bin += 1
        return self._noise[self._bin % CARRIER_BINS, :samples] * np.abs(power_uv, dtype=np.float32)
