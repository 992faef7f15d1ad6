"""Spiking-band power on 1 ms blocks, called from Python: each vector path against SciPy and ezmsg-sigproc."""

from collections.abc import Callable
from functools import partial

import numpy as np
from ezmsg.sigproc.butterworthfilter import ButterworthFilterSettings, ButterworthFilterTransformer
from ezmsg.util.messages.axisarray import AxisArray
from scipy import signal
from timing import in_turns

from spikeband import SpikeBandPower
from spikeband_clients.display.progress import print_table
from spikeband_kernels.accumulator import PATHS

RATE_HZ = 30_000


def scipy_job(block: np.ndarray) -> Callable[[], object]:
    sections = signal.butter(2, (300, 1000), "bandpass", fs=RATE_HZ, output="sos")
    state, total = np.zeros((2, 2, block.shape[1])), np.zeros(block.shape[1])

    def job() -> None:
        filtered, state[:] = signal.sosfilt(sections, block, axis=0, zi=state)
        total[:] += np.abs(filtered).sum(axis=0)

    return job


def ezmsg_job(block: np.ndarray) -> Callable[[], object]:
    """Only its filter; rectifying and summing are left to NumPy, which is faster than two more of its stages."""
    design = ButterworthFilterSettings(order=2, cuton=300, cutoff=1000, coef_type="sos")
    transformer, total = ButterworthFilterTransformer(design), np.zeros(block.shape[1])
    message = AxisArray(block, dims=["time", "ch"], axes={"time": AxisArray.TimeAxis(fs=RATE_HZ)})
    return lambda: np.add(total, np.abs(transformer(message).data).sum(axis=0), out=total)


def main() -> None:
    rows = []
    for channels in (96, 1024):
        for dtype in ("int16", "float32"):
            block = np.random.default_rng(0).normal(0, 100, (30, channels)).astype(dtype)
            flat = SpikeBandPower(channels, RATE_HZ)
            flat.process(block)
            jobs = {path: partial(SpikeBandPower(channels, RATE_HZ, kernel=path).process, block) for path in PATHS}
            jobs[f"{PATHS[0]}, flat input"] = partial(flat.process, 0 * block)
            seconds = in_turns({"scipy": scipy_job(block), "ezmsg": ezmsg_job(block), **jobs})
            for name in jobs:
                ratios = [seconds[peer] / seconds[name] for peer in ("scipy", "ezmsg")]
                rows.append([channels, dtype, name, seconds[name] * 1e6, *ratios])
    print_table("Kernel, one 1 ms block", ["channels", "input", "path", "µs", "× SciPy", "× ezmsg-sigproc"], rows, 1)


if __name__ == "__main__":
    main()
