"""The running server: its parts, and what it does between packets."""

import asyncio
import math
import os
import secrets
import time
from collections.abc import Callable
from time import perf_counter

from spikeband.decoders.decoder import Decoder
from spikeband.engine import changes
from spikeband.engine.engine import Engine
from spikeband.engine.update import Update
from spikeband.service import adaptation_alerts, status, task_alerts
from spikeband.service.alerts import Alerts
from spikeband.service.control.decoders import Decoders
from spikeband.service.control.external_fits import ExternalFits
from spikeband.service.control.markers import Markers
from spikeband.service.control.operations import operations
from spikeband.service.control.requests import ControlSocket, Reply
from spikeband.service.control.screen import ScreenWatch
from spikeband.service.control.task_owner import TaskOwner
from spikeband.service.control.task_relay import TaskRelay
from spikeband.service.control.trainer import Trainer
from spikeband.service.data.forward import Forwarder
from spikeband.service.data.ingest import Ingest
from spikeband.service.data.pipeline import Pipeline
from spikeband.service.data.publisher import Publisher
from spikeband.service.data.timing import percentiles_us
from spikeband.service.loop_alerts import LoopAlerts
from spikeband.service.rig_alerts import RigAlerts
from spikeband.service.system.announcer import Announcer
from spikeband.service.system.sockets import Sockets
from spikeband.service.system.watchdog import Watchdog
from spikeband.settings.server import ServerSettings
from spikeband.store.session.background import BackgroundWriter
from spikeband.store.session.log import SessionLog
from spikeband.store.session.raw import RawRecorder
from spikeband.store.session.resume import ResumeState

TICK_S, CALM_TICK_S = 0.02, 0.09
STATUS_S = 1.0


class Server:
    def __init__(
        self,
        settings: ServerSettings,
        decoder: Decoder | None,
        sockets: Sockets,
        log: SessionLog,
        raw: RawRecorder | None,
        announcer: Announcer,
        resumed: ResumeState | None = None,
    ) -> None:
        self.run_id = secrets.token_hex(8)
        self._sockets, self._log, self.announcer = sockets, log, announcer
        watchdog = Watchdog(settings.patience_s)
        self.engine = engine = Engine(settings, None if resumed else decoder, log.event, watchdog)
        self._loop = loop = engine.loop
        self._alerts = Alerts(lambda kind, detail: log.event(kind, loop.seq, detail), announcer)

        # From samples to updates.
        self._publisher = publisher = Publisher(sockets.updates, sockets.departures(sockets.updates))
        self.pipeline = pipeline = Pipeline(engine, publisher, log, raw)
        self._ingest = Ingest(sockets.ingest, sockets.updates, pipeline)
        self._forwarder = Forwarder(sockets.context, settings.forward, settings) if settings.forward else None
        if self._forwarder:
            pipeline.followers.append(self._forward)

        # Control.
        self._trainer = Trainer(lambda: log.folder)
        self.decoders = Decoders(engine, log, self._trainer.run, asyncio.to_thread)
        self._fits = ExternalFits(publisher.send)
        self._jobs: asyncio.Task | None = None
        self.task = TaskRelay(loop, self.decoders.library, publisher.send, log, self._awake_s)
        departures = sockets.departures(sockets.control)
        self._task_owner = TaskOwner(self.task, lambda: self._control.peer, departures)
        self._screen = ScreenWatch(lambda: self._control.peer, departures, lambda: self.task.is_at_work, self._awake_s)
        self._markers = Markers(engine, publisher.send, log, self._awake_s)
        parts = self._ingest, pipeline, self.decoders, self.task, self._task_owner, self._markers, self._screen
        answers = operations(
            *parts, self._trainer, self._fits, self._alerts.take, log, self.status, self._publish_status
        )
        self._control: ControlSocket = ControlSocket(sockets.control, answers, lambda: self.decoders.channels or 0)

        # Alerts and the status.
        writers: dict[str, BackgroundWriter] = {"session log": log}
        if raw:
            writers["raw recording"] = raw
        self._loop_alerts = LoopAlerts(pipeline, lambda: watchdog.last_fault)
        self._rig_alerts = RigAlerts(self._ingest, pipeline, writers, log)
        self._status_sent = 0.0
        self._summary: tuple = ()
        self._latency_us: dict[str, float] | None = None

        if resumed:
            self._resume(resumed, decoder)
        else:
            self.decoders.begin()

    async def run(self, is_stopping: Callable[[], bool]) -> None:
        events = asyncio.get_running_loop()
        readers = {self._sockets.ingest: self._ingest.drain, self._sockets.control: self._control.drain}
        for socket, drain in readers.items():
            events.add_reader(socket.fileno(), drain)
            drain()
        try:
            while not is_stopping():
                self._tick(perf_counter())
                await self._pause()
            for drain in readers.values():
                drain()
        finally:
            for socket in readers:
                events.remove_reader(socket.fileno())
            if self._jobs:
                self._jobs.cancel()
            self._ingest.close()
            self._control.close()
            self._markers.review(is_stopping=True)
            self._trainer.close()
            self.decoders.close()
            self._alerts.close()
            self._log.event("stop", self._loop.seq, self._counters())

    def status(self) -> Reply:
        self._ingest.settle()
        now = perf_counter()
        self._review_alerts(now)
        return {
            "state": self.pipeline.state(now),
            **self._counters(),
            **status.of_input(self.pipeline),
            **status.of_loop(self._loop, self.decoders.library),
            **status.of_alerts(self._alerts.current),
            "backlog_s": self._ingest.backlog_s(now),
            "latency_us": self._latency_us,
            "rewards": self._markers.rewards,
            "rewards_not_given": self._markers.rewards_not_given,
            "training": self.decoders.is_training,
            "external_fits": sorted(self._fits.names & self.decoders.library.external.keys()),
            "task": self.task.current,
            "task_blocks": list(self.task.blocks)[-1000:],
            "progress": self.task.progress,
            "lost_task": self.task.lost,
            "screen_lost": self._screen.is_lost,
            "history": len(self._log.history),
            "session": str(self._log.folder.absolute()),
            "free_disk_bytes": self._rig_alerts.free_disk_bytes,
            "run": self.run_id,
            "pid": os.getpid(),
            "sent_ns": time.perf_counter_ns(),
        }

    def _resume(self, resumed: ResumeState, decoder: Decoder | None) -> None:
        history = resumed.history
        self._log.history += [each for each in resumed.events if each.is_history]
        self.engine.resume(history.of(history.parts), resumed.change(self.engine.settings), resumed.session.streams())
        self.decoders.resume(resumed, decoder)
        self.task.resume(resumed)
        self._alerts.resume(resumed.events)
        self._markers.resume(resumed.events)
        self.pipeline.gate.barred = dict.fromkeys(resumed.barred, -math.inf)
        for reason in history.lost:
            self.announcer.say(f"warning: {reason}")
        self._loop_alerts.has_restarted = True

    def _awake_s(self) -> float:
        return self.pipeline.awake.at(perf_counter())

    def _counters(self) -> dict[str, int]:
        pipeline, engine = self.pipeline, self.engine
        late_bins = engine.join.dropped_bins if engine.join else 0
        unforwarded_bins = self._forwarder.dropped_bins if self._forwarder else 0
        return {
            "blocks": pipeline.blocks,
            "samples": pipeline.samples,
            "bins": self._loop.seq,
            "fast_path_bins": pipeline.fast_bins,
            "missing_samples": engine.missing_samples,
            "rejected_blocks": pipeline.rejected_blocks,
            "dropped_bins": late_bins + unforwarded_bins,
        }

    async def _pause(self) -> None:
        """While samples flow, a tick costs as much as many packets. The next one is then due when a stall would be."""
        pause_s, heard, settings = TICK_S, self.pipeline.heard, self.engine.settings
        if heard is not None and self.pipeline.gate.is_calm:
            # The fast path lets one stream's bin wait for the others' until the next tick at most.
            pause_s = max(min(heard + settings.stall_s - perf_counter(), settings.join_wait_s, CALM_TICK_S), TICK_S)
        if not settings.busy_poll:
            await asyncio.sleep(pause_s)
            return
        until = perf_counter() + pause_s
        while perf_counter() < until:
            await asyncio.sleep(0)
            self._ingest.drain()

    def _forward(self, update: Update) -> None:
        assert self._forwarder
        name, stream = next(iter(self.engine.streams.items()))
        self._forwarder.send(update, name, stream.drift)

    def _tick(self, now: float) -> None:
        self._ingest.review()
        if self.pipeline.state(now) == "stalled" and self._loop.snapshot().is_pressed:
            self._loop.apply(changes.Release())
        self._control.drain()
        self._task_owner.review()
        self.task.review()
        self._markers.review()
        if self._jobs is None or self._jobs.done():
            work = self.decoders.due_jobs()
            self._jobs = asyncio.create_task(work) if work else None
        self._review_alerts(now)
        is_due = now - self._status_sent >= STATUS_S
        if is_due:
            self._latency_us = percentiles_us(self.pipeline.stage_times.last(100)).get("total")
            asyncio.get_running_loop().run_in_executor(None, self._rig_alerts.measure_disk)
            self._status_sent = now
        summary = self._summarised(now)
        if self._publisher.has_newcomers() or is_due or summary != self._summary:
            self._summary = summary
            self._publish_status()

    def _summarised(self, now: float) -> tuple:
        """What subscribers should hear of at once."""
        state, library = self._loop.snapshot(), self.decoders.library
        return (
            (self.pipeline.state(now), self.engine.epoch, self.task.current is None, self._markers.rewards),
            (state.chosen.id, state.left_out, state.is_frozen, len(self._log.history), state.click),
            (self.decoders.is_training, len(library.decoders), len(library.external)),
            [(alert.key, alert.level, alert.choices) for alert in self._alerts.current],
        )

    def _publish_status(self) -> None:
        self._publisher.send("status", self.status())

    def _review_alerts(self, now: float) -> None:
        doorkeeper = self._sockets.doorkeeper
        counted = {
            "dropped": (self._counters()["dropped_bins"], "bins came too late to join, or could not be forwarded"),
            "peers": (doorkeeper.refused_peers if doorkeeper else 0, "connections with an unlisted key refused"),
            "rewards": (self._markers.rewards_not_given, "rewards were not given; check the device and its bridge"),
            "tasks": (self._task_owner.refused_reports, "reports of a second task client turned away"),
        }
        of_loop = self._loop_alerts.found(now, self.task, self.decoders.job_error)
        of_adaptation = adaptation_alerts.found(self._loop, self.task)
        of_task = task_alerts.found(self.task, self._screen, self._loop.snapshot())
        self._alerts.review([*of_loop, *of_adaptation, *self._rig_alerts.found(now, counted), *of_task], now)
