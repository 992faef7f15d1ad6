"""Peak memory of `train` and `export`, on a session and on one ten times as long."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from spikeband.engine.update import HAND, Update
from spikeband.protocol.messages import Trial
from spikeband.protocol.quality import OK
from spikeband.settings import Settings
from spikeband.store.session.log import SessionLog
from spikeband_clients.display.progress import print_table

CHANNELS, HOURS, TRIAL_BINS = 96, 2, 40


def write_session(folder: Path, hours: int) -> None:
    log, rng = SessionLog(folder, Settings()), np.random.default_rng(0)
    tuning = rng.normal(size=(2, CHANNELS))
    for first in range(0, hours * 72_000, TRIAL_BINS):
        seqs = np.arange(first, first + TRIAL_BINS)
        hands = 0.5 + 0.4 * np.sin(seqs[:, None] * [0.11, 0.17])
        features = (20 + hands @ tuning + rng.normal(size=(TRIAL_BINS, CHANNELS))).astype(np.float32)
        for seq, hand, row in zip(seqs.tolist(), hands.tolist(), features, strict=True):
            log.bin(Update(seq, 0, seq, (seq + 1) / 20, OK, row, None, HAND, hand, [0.0, 0.0], hand, None), 100.0)
        extent = {"start_seq": first, "end_seq": seq, "start_t": (first + 1) / 20, "end_t": (seq + 1) / 20, "epoch": 0}
        labels = {"block": "hand", "trial": first // TRIAL_BINS, "outcome": "success", "source": HAND, "hold_s": 0.5}
        log.trial(Trial.model_validate(extent | labels | {"start": hand, "target": hand, "radius": 0.075}))
        while log.is_crowded:
            time.sleep(0.01)
    log.close()


def peak_mb(*arguments: object) -> float:
    with subprocess.Popen(
        [sys.executable, "-m", "spikeband", *map(str, arguments)], stdout=subprocess.DEVNULL
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"spikeband {arguments[0]} failed")
    return usage.ru_maxrss / 1024


def main() -> None:
    peaks: dict[str, list[float]] = {"train": [], "export": []}
    for hours in (HOURS, 10 * HOURS):
        with tempfile.TemporaryDirectory() as folder:
            # In a process of its own, since a child's peak starts from its parent's.
            subprocess.run([sys.executable, __file__, Path(folder, "session"), str(hours)], check=True)
            for command, out in (("train", "decoder.npz"), ("export", "session.nwb")):
                peaks[command].append(peak_mb(command, Path(folder, "session"), "--out", Path(folder, out)))
    rows = [[command, round(short), round(long), long / short] for command, (short, long) in peaks.items()]
    print_table(
        f"Peak MB with {CHANNELS} channels", ["command", f"{HOURS} hours", f"{10 * HOURS} hours", "ratio"], rows
    )


if __name__ == "__main__":
    write_session(Path(sys.argv[1]), int(sys.argv[2])) if sys.argv[1:] else main()
