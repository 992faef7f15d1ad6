"""Peak memory of `spikeband replay` on a recording, and on one ten times as long, in each raw format.

python benchmarks/replay_memory.py
"""

import importlib
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from spikeband_clients.api.processes import local_server

CHANNELS, SAMPLES = 64, 256 * 600  # about 5 s and 20 MB
sys.path.append(str(Path(__file__).parents[1] / "tests"))
writers = importlib.import_module("file_writers")


def flat(folder: Path, counts: np.ndarray) -> Path:
    (folder / "a.json").write_text(f'{{"rate_hz": 30000, "channels": {CHANNELS}, "scale": 0.25}}')
    counts.tofile(folder / "a.bin")
    return folder / "a.bin"


def numbers(counts: np.ndarray) -> np.ndarray:
    return np.arange(len(counts))


FORMATS: dict[str, Callable[[Path, np.ndarray], Path]] = {
    "flat binary": flat,
    "NSx 2.3": lambda folder, counts: writers.write_nsx(folder / "a.ns5", [(0, counts)]),
    "NSx PTP": lambda folder, counts: writers.write_ptp(folder / "a.ns6", counts, writers.ptp_stamps(numbers(counts))),
    "SpikeGLX": lambda folder, counts: writers.write_spikeglx(folder / "a_g0_t0.imec0.ap.bin", counts),
    "Open Ephys": lambda folder, counts: writers.write_open_ephys(folder, counts, numbers(counts)),
    "Intan": lambda folder, counts: writers.write_rhd(folder / "a.rhd", counts, numbers(counts)),
    "TDT": lambda folder, counts: writers.write_tdt(folder / "block", counts, numbers(counts)),
    "TDT .sev": lambda folder, counts: writers.write_sev(folder / "block", counts),
    "NWB": lambda folder, counts: writers.write_raw_nwb(folder / "a.nwb", counts, timestamps=numbers(counts) / 30_000),
}
# A child's peak starts at its parent's size, so a small process stands between this one and the replay.
MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def peak_mib(path: Path) -> float:
    """With a hand on one channel, which has the file read twice."""
    with local_server("--session", path.parent / "session", stderr=subprocess.DEVNULL) as server:
        replay = [
            "replay",
            path,
            "--speed",
            "max",
            "--scale",
            0.25,
            "--hand",
            "0:-500:500",
            "--ingest",
            server["ingest"],
        ]
        command = [sys.executable, "-c", MEASURE, sys.executable, "-m", "spikeband", *map(str, replay)]
        return int(subprocess.check_output(command)) / 1024


def main() -> None:
    counts = np.random.default_rng(0).integers(-500, 500, (10 * SAMPLES, CHANNELS), np.int16)
    print(f"{'MiB':12}{'short':>8}{'10 × long':>12}")
    for name, write in FORMATS.items():
        peaks = []
        for length in (SAMPLES, 10 * SAMPLES):
            with tempfile.TemporaryDirectory() as folder:
                peaks.append(peak_mib(write(Path(folder), counts[:length])))
        print(f"{name:12}{peaks[0]:8.0f}{peaks[1]:12.0f}", flush=True)


if __name__ == "__main__":
    main()
