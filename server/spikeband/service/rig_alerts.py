"""Alerts about what surrounds the closed loop: the input, the disk and the server's peers."""

import shutil
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

from spikeband.protocol import limits
from spikeband.service.alerts import Alert, Choice, alarm, warning
from spikeband.service.data.ingest import Ingest
from spikeband.service.data.pipeline import Pipeline
from spikeband.store.session.background import BackgroundWriter
from spikeband.store.session.log import SessionLog
from spikeband.store.session.place import danger_of

RECENT_S = 5.0  # how long a counted fault or a barred sender stays on show
HELD_BACK_S = 2.0  # a source repeats its reason more often than this
LOW_DISK_BYTES = 1024 * limits.MIB
BACKLOG_S = 0.25
RESTARTS, RESTARTS_S = 3, 2.5  # more than so many within so long are no restarts


class RigAlerts:
    def __init__(
        self, ingest: Ingest, pipeline: Pipeline, writers: dict[str, BackgroundWriter], log: SessionLog
    ) -> None:
        self.free_disk_bytes = shutil.disk_usage(log.folder).free
        self._ingest, self._pipeline, self._engine = ingest, pipeline, pipeline.engine
        self._writers, self._log, self._danger = writers, log, danger_of(log.folder)
        self._counts: dict[str, tuple[int, float]] = {}  # each with when it last rose
        self._epochs: deque[tuple[float, int]] = deque()  # as they were at these moments

    def measure_disk(self) -> None:
        """It may block, so the event loop calls it in a thread."""
        with suppress(OSError):  # the log finds that out too
            self.free_disk_bytes = shutil.disk_usage(self._log.folder).free

    def found(self, now: float, counted: dict[str, tuple[int, str]]) -> Iterator[Alert]:
        """`counted` holds further fault counters by key, each with its text."""
        pipeline = self._pipeline
        yield from self._input(now)
        yield from self._streams(now)
        yield from self._disk()
        yield from self._barred(now)
        counted = counted | {"missing": (self._engine.missing_samples, "samples are missing")}
        refusals = pipeline.rejected_blocks - pipeline.gate.turned_away  # those have the alarm of their sender
        counted["rejected"] = refusals, f"packets refused, the last because {pipeline.last_rejection}"
        for key, (count, text) in counted.items():
            before, rose = self._counts.get(key, (0, -RECENT_S))
            self._counts[key] = count, now if count > before else rose
            if now - self._counts[key][1] < RECENT_S:
                yield warning(key, f"{count:,} {text}")

    def _input(self, now: float) -> Iterator[Alert]:
        held_back = self._pipeline.held_back
        if held_back and now - held_back[1] < HELD_BACK_S:
            yield alarm("held back", held_back[0])
        elif self._pipeline.state(now) == "stalled":
            yield alarm("stalled", "no samples are arriving; the position holds still")
        if self._ingest.backlog_s(now) > BACKLOG_S:
            yield warning("backlog", "input arrives faster than the server takes it")
        self._epochs.append((now, self._engine.epoch))
        while len(self._epochs) > 1 and now - self._epochs[1][0] > RESTARTS_S:
            self._epochs.popleft()
        if self._engine.epoch - self._epochs[0][1] > RESTARTS:
            yield alarm("restarts", "the sample numbers keep jumping back; are two sources sending under one name?")

    def _streams(self, now: float) -> Iterator[Alert]:
        engine, join = self._engine, self._engine.join
        if engine.hand and engine.hand.offset_s is not None:
            way = "ahead of" if engine.hand.offset_s > 0 else "behind"
            text = f"the hand's sample numbers are {abs(engine.hand.offset_s):.1f} s {way} the neural ones, "
            yield alarm("hand", text + "so it is ignored. A hand on its own clock must be sent without sample numbers")
        if join and self._pipeline.state(now) != "waiting":
            if join.absent:
                yield alarm("streams", f"waiting for stream {', '.join(join.absent)}")
            elif join.late:
                yield alarm("streams", f"going on without stream {', '.join(join.late)}")
        for name, stream in engine.streams.items():
            rows = stream.binner.clock.samples_per_bin
            if stream.format.kind == "features" and rows < 10 and rows % 1:
                text = f"stream {name!r} has bins of {1 / stream.format.rate_hz:g} s, which fall unevenly into "
                yield warning("uneven", text + f"the {engine.settings.bin_s:g} s bins in use here")

    def _disk(self) -> Iterator[Alert]:
        if self._log.moved:
            yield alarm("folder", self._log.moved)
        elif self._danger:
            yield warning("folder", self._danger)
        troubles = []
        for what, writer in self._writers.items():
            if writer.error:
                troubles.append(f"the {what} cannot be written to disk ({writer.error})")
            elif writer.dropped:
                troubles.append(f"the {what} has lost {writer.dropped:,} records to a full or slow disk")
        low = f"only {self.free_disk_bytes // limits.MIB:,} MB of disk are free"
        is_low = self.free_disk_bytes < LOW_DISK_BYTES
        if troubles:
            yield alarm("recording", "; ".join([*troubles, *[low] * is_low, "decoding goes on"]))
        elif is_low:
            yield warning("disk", f"{low}; make room before the session fills it")

    def _barred(self, now: float) -> Iterator[Alert]:
        awake = self._pipeline.awake.at(now)
        barred = self._pipeline.gate.barred
        senders = list(dict.fromkeys(sender for (_, sender), heard in barred.items() if awake - heard < RECENT_S))
        if not senders:
            return
        text = "a second sender is barred, also if the first one stops. Stop it, or admit it in the first one's place"
        choices = [Choice(f"Admit {sender[:60]}", {"op": "admit", "sender": sender}) for sender in senders[:4]]
        yield alarm("barred", text, *choices)
