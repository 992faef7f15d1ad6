"""The running server: its parts, its status, and what it does between blocks."""

import asyncio
import dataclasses
import math
import os
import secrets
import time
from collections.abc import Callable
from time import perf_counter

from spikeband import registry
from spikeband.decoders.decoder import Decoder
from spikeband.decoders.training.channels import listed
from spikeband.engine.engine import Engine
from spikeband.engine.update import Update
from spikeband.service.alerts import Conditions
from spikeband.service.control.decoders import Decoders
from spikeband.service.control.markers import Markers
from spikeband.service.control.operations import operations
from spikeband.service.control.requests import ControlSocket, Reply
from spikeband.service.control.task_owner import TaskOwner
from spikeband.service.control.task_relay import TaskRelay
from spikeband.service.control.trainer import Trainer
from spikeband.service.data.forward import Forwarder
from spikeband.service.data.ingest import Ingest
from spikeband.service.data.pipeline import Pipeline
from spikeband.service.data.publisher import Publisher
from spikeband.service.data.timing import percentiles_us
from spikeband.service.system.announcer import Announcer
from spikeband.service.system.sockets import Sockets
from spikeband.service.system.watchdog import Watchdog
from spikeband.settings import live
from spikeband.settings.server import ServerSettings
from spikeband.store.session.background import BackgroundWriter
from spikeband.store.session.log import SessionLog
from spikeband.store.session.raw import RawRecorder
from spikeband.store.session.resume import ResumeState

TICK_S, CALM_TICK_S = 0.02, 0.09
REVIEW_S = 0.25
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
        """With `resumed`, it goes on with a session."""
        self.run_id = secrets.token_hex(8)
        self._sockets, self._log, self.announcer = sockets, log, announcer
        self.engine = engine = Engine(settings, None if resumed else decoder, log.event, Watchdog(settings.patience_s))
        if resumed:
            engine.resume(resumed.epoch, resumed.seq, resumed.position, resumed.streams)
            log.event("resume", resumed.seq, resumed.resumed_with(settings))
        self._trainer = Trainer(log.folder)
        self.decoders = Decoders(engine, log, self._trainer.run, asyncio.to_thread)
        self._upkeep_task: asyncio.Task | None = None
        self._publisher = Publisher(sockets.updates, sockets.departures(sockets.updates))
        self.pipeline = Pipeline(engine, self._publisher, log, raw)
        self.decoders.outside = self.pipeline.answers.known
        self._ingest = Ingest(sockets.ingest, sockets.updates, self.pipeline)
        self.task = TaskRelay(
            engine.driver,
            self.decoders.upkeep,
            self._publisher.send,
            log,
            lambda: self.pipeline.awake.at(perf_counter()),
        )
        self._task_owner = TaskOwner(self.task, lambda: self._control.peer, sockets.departures(sockets.control))
        self._markers = Markers(engine, self._publisher.send, log)
        if resumed:
            self._markers.rewards = resumed.rewards
            engine.driver.changed = {
                key: each for key, each in live.values(settings).items() if key in resumed.ever_set
            }
            self.decoders.resume(resumed, decoder)
            self.task.resume(resumed)
            self.pipeline.gate.barred = dict.fromkeys(resumed.barred, -math.inf)
        if settings.adapt.recalibration_half_life_s:
            self.pipeline.followers.append(self.decoders.upkeep.on_update)
        writers: dict[str, BackgroundWriter] = {"session log": log}
        self._conditions = Conditions(
            self._ingest, self.pipeline, writers | ({"raw recording": raw} if raw else {}), log.folder
        )
        self._control: ControlSocket = ControlSocket(
            sockets.control,
            operations(
                self._ingest,
                self.pipeline,
                self.decoders,
                self.task,
                self._task_owner,
                self._markers,
                log,
                self.status,
                self._publish_status,
            ),
            lambda: self.decoders.channels or 0,
        )
        self._forwarder = Forwarder(sockets.context, settings.forward, settings) if settings.forward else None
        if self._forwarder:
            self.pipeline.followers.append(self._forward)
        self._reviewed = self._status_sent = 0.0
        self._summary: tuple = ()
        self._latency_us: dict[str, float] | None = None

    async def run(self, is_stopping: Callable[[], bool]) -> None:
        loop = asyncio.get_running_loop()
        readers = {self._sockets.ingest: self._ingest.drain, self._sockets.control: self._control.drain}
        for socket, drain in readers.items():
            loop.add_reader(socket.fileno(), drain)
            drain()
        try:
            while not is_stopping():
                self._tick(perf_counter())
                until = perf_counter() + (pause_s := self._pause_s())
                await asyncio.sleep(0 if self.engine.settings.busy_poll else pause_s)
                while self.engine.settings.busy_poll and perf_counter() < until:
                    self._ingest.drain()
                    await asyncio.sleep(0)
            for drain in readers.values():
                drain()
        finally:
            for socket in readers:
                loop.remove_reader(socket.fileno())
            self._ingest.close()
            self._control.close()
            self._trainer.close()
            self._log.event("stop", self.engine.driver.seq, self._counters())

    def status(self) -> Reply:
        engine, driver, conditions = self.engine, self.engine.driver, self._conditions
        self._ingest.settle()
        conditions.review_state(now := perf_counter())
        if conditions.doubts.has_news:
            self._review(now)
        streams = [stream.format for stream in engine.streams.values()] + ([engine.hand.format] if engine.hand else [])
        return {
            "state": conditions.state,
            **self._counters(),
            "last_rejection": self.pipeline.last_rejection,
            "senders": {str(sender): dataclasses.asdict(each) for sender, each in self.pipeline.receipts.items()},
            "barred_senders": [{"stream": stream, "sender": sender} for stream, sender in self.pipeline.gate.barred],
            "backlog_s": conditions.backlog_s(now),
            "latency_us": self._latency_us,
            "alarms": list(conditions.alarms.values()),
            "warnings": list(conditions.warnings.values()),
            "choices": conditions.doubts.choices(now) + self._way_back(),
            "settings": live.values(driver.settings),
            "changed_settings": driver.changed,
            "rewards": self._markers.rewards,
            "has_hand": driver.has_hand,
            "band_hz": engine.settings.band_hz,
            "sent_ns": time.perf_counter_ns(),
            "epoch": engine.epoch,
            "bin_s": engine.settings.bin_s,
            "channels": self.decoders.channels if engine.width else None,
            "fingers": driver.fingers,
            "lookahead_s": engine.settings.lookahead_s,
            "features": engine.settings.features,
            "values_per_channel": engine.settings.values_per_channel,
            "streams": [format.describe() for format in streams],
            "source": driver.source,
            "decoders": [*self.decoders.by_id, *self.decoders.outside],
            "methods": registry.names("decoders"),
            "decoder_notes": driver.decoder.notes if driver.decoder else (),
            "decoder_ancestors": driver.decoder.ancestors if driver.decoder else (),
            "fit": driver.fit and driver.fit.score,
            "training": self.decoders.is_training,
            "masked": self.decoders.left_out.masked,
            "excluded_channels": self.decoders.left_out.excluded,
            "dropped_channels": self.decoders.dropped,
            "untrained_channels": self.decoders.untrained,
            "flat_channels": self.decoders.upkeep.health.flat,
            "noisy_channels": self.decoders.upkeep.health.noisy,
            "frozen": driver.is_frozen,
            "task": self.task.current,
            "task_blocks": list(self.task.blocks)[-1000:],
            "progress": self.task.progress,
            "session": str(self._log.folder.absolute()),
            "free_disk_bytes": conditions.free_disk_bytes,
            "run": self.run_id,
            "pid": os.getpid(),
        }

    def _counters(self) -> dict[str, int]:
        pipeline, engine = self.pipeline, self.engine
        return {
            "blocks": pipeline.blocks,
            "samples": pipeline.samples,
            "bins": engine.driver.seq,
            "missing_samples": engine.missing_samples,
            "rejected_blocks": pipeline.rejected_blocks,
            "dropped_bins": (engine.join.dropped_bins if engine.join else 0)
            + (self._forwarder.dropped_bins if self._forwarder else 0),
        }

    def _pause_s(self) -> float:
        """While samples flow, a tick costs as much as many blocks. The next one is then due when a stall would be."""
        heard = self.pipeline.heard
        if heard is None or not self.pipeline.is_plain:
            return TICK_S
        return min(max(heard + self.engine.settings.stall_s - perf_counter(), TICK_S), CALM_TICK_S)

    def _way_back(self) -> list[Reply]:
        swap = self.task.bad_swap
        return [{"label": f"Go back to {swap.old}", "request": {"op": "use", "source": swap.old}}] if swap else []

    def _forward(self, update: Update) -> None:
        assert self._forwarder
        name, stream = next(iter(self.engine.streams.items()))
        self._forwarder.send(update, name, stream.drift)

    def _tick(self, now: float) -> None:
        conditions, driver = self._conditions, self.engine.driver
        self._ingest.review()
        self._control.drain()
        self._task_owner.review()
        self.task.review()
        if (not self._upkeep_task or self._upkeep_task.done()) and (work := self.decoders.due_upkeep()):
            self._upkeep_task = asyncio.create_task(work)
        state = conditions.state
        conditions.review_state(now)
        if now - self._reviewed >= REVIEW_S or conditions.state != state or conditions.doubts.has_news:
            self._review(now)
        summary = (
            *(conditions.state, *conditions.alarms, *conditions.warnings, self.engine.epoch, self.task.current is None),
            *(driver.source, driver.masked, driver.is_frozen, self.decoders.is_training, len(self.decoders.by_id)),
            self._markers.rewards,
            len(self.decoders.outside),
        )
        is_due = now - self._status_sent >= STATUS_S
        if is_due:
            self._latency_us = percentiles_us(self.pipeline.stage_times.last(100)).get("total")
            asyncio.get_running_loop().run_in_executor(None, conditions.measure_disk)
            self._status_sent = now
        if self._publisher.has_newcomers() or is_due or summary != self._summary:
            self._summary = summary
            self._publish_status()

    def _publish_status(self) -> None:
        self._publisher.send("status", self.status())

    def _review(self, now: float) -> None:
        conditions, doorkeeper = self._conditions, self._sockets.doorkeeper
        before = conditions.alarms | conditions.warnings
        counted = {
            "dropped": (self._counters()["dropped_bins"], "bins came too late to join, or could not be forwarded"),
            "peers": (doorkeeper.refused_peers if doorkeeper else 0, "connections with an unlisted key refused"),
            "tasks": (self._task_owner.refused_reports, "reports of a second task client turned away"),
        }
        conditions.review(now, counted)
        if self.decoders.upkeep_error:
            conditions.warnings["upkeep"] = f"the decoder could not be adapted: {self.decoders.upkeep_error}"
        if self.decoders.dropped:
            conditions.warnings["health"] = (
                f"decoding leaves out {listed(self.decoders.dropped)}: flat, railed or noisy"
            )
        if self.task.bad_swap:
            conditions.warnings["swap"] = f"the new decoder is clearly worse: {self.task.bad_swap}"
        self._reviewed = now
        for level, present in (("ALARM", conditions.alarms), ("warning", conditions.warnings)):
            for key, message in present.items():
                if self.announcer.say_sparingly(key, f"{level}: {message}", now):
                    self._log.event(level.lower(), self.engine.driver.seq, {"condition": key, "message": message})
        for key in before.keys() - conditions.alarms.keys() - conditions.warnings.keys():
            self.announcer.forget(key)
