"""What the operator should know now. An alarm means lost data or an output that cannot be trusted."""

import shutil
from collections import deque
from pathlib import Path

import numpy as np

from spikeband.engine.loop import ClosedLoop
from spikeband.protocol import limits
from spikeband.service.data.ingest import Ingest
from spikeband.service.data.pipeline import Pipeline
from spikeband.service.doubts import Doubts
from spikeband.store.session.background import BackgroundWriter

RECENT_S = 5.0  # how long a counted fault stays on show
HELD_BACK_S = 2.0  # a source repeats its reason more often than this
LEVEL_BINS = 20
LOW_DISK_BYTES = 1024 * limits.MIB
BACKLOG_S = 0.25


def level_ratio(driver: ClosedLoop) -> float | None:
    """The typical channel's recent size, relative to the decoder's training data."""
    decoder = driver.decoder
    if decoder is None or decoder.method == "biofeedback" or len(driver.recent) < LEVEL_BINS // 4:
        return None
    decoder = driver.aligned(decoder)
    # A channel that is mostly zeros says little over so few bins.
    steady = decoder.active & (np.abs(decoder.mean) > 0.5 * decoder.spread)
    channels = np.flatnonzero(steady if steady.any() else decoder.active)
    channels = channels[:: 1 + len(channels) // 128]
    recent = np.array([each.values[channels] for each in list(driver.recent)[-LEVEL_BINS:]], float)
    trained = np.hypot(decoder.mean[channels], decoder.spread[channels])
    return float(np.sort(np.sqrt((recent**2).mean(axis=0)) / trained)[len(channels) // 2])


class Conditions:
    def __init__(self, ingest: Ingest, pipeline: Pipeline, writers: dict[str, BackgroundWriter], folder: Path) -> None:
        self.state = "waiting"
        self.alarms: dict[str, str] = {}
        self.warnings: dict[str, str] = {}
        self.free_disk_bytes = shutil.disk_usage(folder).free
        self._pipeline, self._engine, self._writers, self._folder = pipeline, pipeline.engine, writers, folder
        self._ingest, self.doubts = ingest, Doubts(pipeline)
        self._counts: dict[str, tuple[int, float]] = {}
        self._epochs: deque[int] = deque([self._engine.epoch], maxlen=10)

    def backlog_s(self, now: float) -> float:
        since = self._ingest.behind_since
        return 0.0 if since is None else now - since

    def review_state(self, now: float) -> None:
        if self._pipeline.heard is not None:
            slowest_hz = min(stream.format.rate_hz for stream in self._engine.streams.values())
            is_silent = now - self._pipeline.heard > max(self._engine.settings.stall_s, 2 / slowest_hz)
            self.state = "stalled" if is_silent else "running"

    def measure_disk(self) -> None:
        """It may block, so the event loop calls it in a thread."""
        try:
            self.free_disk_bytes = shutil.disk_usage(self._folder).free
        except OSError:
            self.free_disk_bytes = 0

    def review(self, now: float, counted: dict[str, tuple[int, str]]) -> None:
        """`counted` holds further fault counters, each with its message."""
        pipeline, engine, join = self._pipeline, self._engine, self._engine.join
        alarms, warnings = self.doubts.alarms(now), {}
        if self.state == "stalled":
            alarms["stalled"] = "no samples are arriving; the position holds still"
        if pipeline.held_back and now - pipeline.held_back[1] < HELD_BACK_S:
            alarms["held back"] = pipeline.held_back[0]
        for what, writer in self._writers.items():
            if writer.error:
                alarms[what] = f"the {what} cannot be written to disk ({writer.error}); decoding goes on"
            elif writer.dropped:
                alarms[what] = f"the {what} has lost {writer.dropped:,} records to a full or slow disk"
        if self.free_disk_bytes < LOW_DISK_BYTES:
            warnings["disk"] = f"only {self.free_disk_bytes // limits.MIB:,} MB of disk are free"
        if (ratio := level_ratio(engine.driver)) is not None and not 0.5 <= ratio <= 2:
            alarms["level"] = (
                f"feature levels are {ratio:.3g} times those that the decoder was trained on; "
                "check the units and scale of the input"
            )
        if engine.hand and (offset_s := engine.hand.offset_s) is not None:
            alarms["hand"] = (
                f"the hand's sample numbers are {abs(offset_s):.1f} s {'ahead of' if offset_s > 0 else 'behind'} the "
                "neural ones, so it is ignored. Send a hand on its own clock without first_sample"
            )
        if join and self.state != "waiting" and (names := join.absent or join.late):
            alarms["streams"] = f"{'waiting for' if join.absent else 'going on without'} stream {', '.join(names)}"
        for name, stream in engine.streams.items():
            rows = stream.binner.clock.samples_per_bin
            if stream.format.kind == "features" and rows < 10 and rows % 1:
                warnings["uneven"] = (
                    f"stream {name!r} has bins of {1 / stream.format.rate_hz:g} s, which fall unevenly into "
                    f"the {engine.settings.bin_s:g} s bins in use here"
                )
        if self.backlog_s(now) > BACKLOG_S:
            warnings["backlog"] = "input arrives faster than the server takes it"
        self._epochs.append(engine.epoch)
        if self._epochs[-1] - self._epochs[0] > 3:
            alarms["restarts"] = "the sample numbers keep jumping back; are two sources sending under one name?"
        counted = counted | {
            "rejected": (pipeline.rejected_blocks, f"blocks refused, the last because {pipeline.last_rejection}"),
            "missing": (engine.missing_samples, "samples are missing"),
        }
        for key, (count, message) in counted.items():
            if count != self._counts.get(key, (0, 0))[0]:
                self._counts[key] = count, now
            if count and now - self._counts[key][1] < RECENT_S:
                warnings[key] = f"{count:,} {message}"
        self.alarms, self.warnings = alarms, warnings
