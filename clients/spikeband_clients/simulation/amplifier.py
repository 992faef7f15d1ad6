"""From simulated voltages to the counts that a rig would send."""

import numpy as np

from spikeband.protocol.wire import Block, StreamFormat
from spikeband_clients.simulation.neurons import MICROVOLTS_PER_COUNT, RATE_HZ

BAND_DECIMATION = 15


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
