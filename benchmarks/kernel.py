"""Spiking-band power on 1 ms blocks, called from Python: each vector path against SciPy."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import signal
from timing import in_turns

from spikeband import SpikeBandPower
from spikeband_clients.progress import print_table
from spikeband_kernels.accumulator import PATHS

RATE_HZ = 30_000


def scipy_job(block: np.ndarray) -> Callable[[], object]:
    sections = signal.butter(2, (300, 1000), "bandpass", fs=RATE_HZ, output="sos")
    state, total = np.zeros((2, 2, block.shape[1])), np.zeros(block.shape[1])

    def job() -> None:
        filtered, state[:] = signal.sosfilt(sections, block, axis=0, zi=state)
        total[:] += np.abs(filtered).sum(axis=0)

    return job


def main() -> None:
    rows = []
    for channels in (96, 1024):
        for dtype in ("int16", "float32"):
            block = np.random.default_rng(0).normal(0, 100, (30, channels)).astype(dtype)
            jobs = {path: partial(SpikeBandPower(channels, RATE_HZ, kernel=path).process, block) for path in PATHS}
            flat = SpikeBandPower(channels, RATE_HZ)
            flat.process(block)
            seconds = in_turns({"scipy": scipy_job(block), "flat": partial(flat.process, 0 * block), **jobs})
            for path in PATHS:
                rows.append([channels, dtype, path, seconds[path] * 1e6, seconds["scipy"] / seconds[path]])
            rows.append(
                [channels, dtype, f"{PATHS[0]}, flat input", seconds["flat"] * 1e6, seconds["scipy"] / seconds["flat"]]
            )
    print_table("Kernel, one 1 ms block", ["channels", "input", "path", "µs", "× SciPy"], rows, 1)


if __name__ == "__main__":
    main()
