"""The running server: its parts, its control operations and its status."""

import asyncio
import os
import secrets
from collections.abc import Callable
from time import perf_counter

from spikeband.decoders.decoder import Decoder
from spikeband.engine.engine import Engine
from spikeband.protocol import messages
from spikeband.service.announcer import Announcer
from spikeband.service.conditions import Conditions
from spikeband.service.control import ControlSocket, Operation, Reply
from spikeband.service.decoders import Decoders
from spikeband.service.forward import Forwarder
from spikeband.service.ingest import Ingest
from spikeband.service.pipeline import Pipeline
from spikeband.service.publisher import Publisher
from spikeband.service.sockets import Sockets
from spikeband.service.task_relay import TaskRelay
from spikeband.service.trainer import Trainer
from spikeband.settings.server import ServerSettings
from spikeband.store.session.background import BackgroundWriter
from spikeband.store.session.log import SessionLog
from spikeband.store.session.raw import RawRecorder

TICK_S = 0.02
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
    ) -> None:
        self.run_id = secrets.token_hex(8)
        self._sockets, self._log, self.announcer = sockets, log, announcer
        self.engine = engine = Engine(settings, decoder, log.event)
        self._trainer = Trainer(log.folder)
        self.decoders = Decoders(engine, log, self._trainer.run, asyncio.to_thread)
        self._upkeep_task: asyncio.Task | None = None
        self._publisher = Publisher(sockets.updates)
        self.pipeline = Pipeline(engine, self._publisher, log, raw)
        self._ingest = Ingest(sockets.ingest, self.pipeline)
        self.task = TaskRelay(engine.driver, self.decoders.upkeep, self._publisher.send, log)
        if settings.adapt.recalibration_half_life_s:
            self.pipeline.followers.append(self.decoders.upkeep.on_update)
        writers: dict[str, BackgroundWriter] = {"session log": log}
        self._conditions = Conditions(
            self._ingest, self.pipeline, writers | ({"raw recording": raw} if raw else {}), log.folder
        )
        self._control = ControlSocket(sockets.control, self._operations())
        self._forwarder = forwarder = settings.forward and Forwarder(sockets.context, settings.forward, settings)
        if forwarder:
            self.pipeline.followers.append(lambda update: forwarder.send(update, next(iter(engine.streams))))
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
                until = perf_counter() + TICK_S
                await asyncio.sleep(0 if self.engine.settings.busy_poll else TICK_S)
                while self.engine.settings.busy_poll and perf_counter() < until:
                    self._ingest.poll()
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
        conditions.review_state(perf_counter())
        streams = [stream.format for stream in engine.streams.values()] + ([engine.hand.format] if engine.hand else [])
        return {
            "state": conditions.state,
            **self._counters(),
            "last_rejection": self.pipeline.last_rejection,
            "backlog_s": conditions.backlog_s(perf_counter()),
            "latency_us": self._latency_us,
            "alarms": list(conditions.alarms.values()),
            "warnings": list(conditions.warnings.values()),
            "epoch": engine.epoch,
            "bin_s": engine.settings.bin_s,
            "channels": self.decoders.channels if engine.width else None,
            "features": engine.settings.features,
            "values_per_channel": engine.settings.values_per_channel,
            "streams": [format.describe() for format in streams],
            "source": driver.source,
            "decoders": list(self.decoders.by_id),
            "decoder_notes": driver.decoder.notes if driver.decoder else (),
            "training": self.decoders.is_training,
            "masked": self.decoders.masked,
            "dropped_channels": self.decoders.dropped,
            "untrained_channels": self.decoders.untrained,
            "flat_channels": self.decoders.upkeep.health.flat,
            "noisy_channels": self.decoders.upkeep.health.noisy,
            "frozen": driver.is_frozen,
            "task": self.task.current,
            "task_blocks": list(self.task.blocks)[-1000:],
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

    def _operations(self) -> dict[str, Operation]:
        driver = self.engine.driver

        async def use(request: messages.Use) -> Reply:
            return {"seq": await self.decoders.use(request.source, request.not_before_seq)}

        async def mask(request: messages.Mask) -> Reply:
            return {"seq": await self.decoders.mask(request.channels)}

        def freeze(request: messages.Freeze) -> Reply:
            driver.freeze(request.frozen)
            return {"seq": driver.seq}

        def note(request: messages.Note) -> Reply:
            self._log.event("note", driver.seq, {"text": request.text})
            return {"seq": driver.seq}

        def timing(request: messages.Timing) -> Reply:
            stages = self.pipeline.stage_times.percentiles_us()
            if request.reset:
                self.pipeline.stage_times.clear()
            return {"stages_us": stages}

        return {
            "status": (messages.Message, lambda _: self.status()),
            "task": (messages.TaskReport, self.task.report),
            "trial": (messages.Trial, self.task.trial),
            "run": (messages.Run, self.task.run),
            "intend": (messages.Intend, self.task.intend),
            "train": (messages.Train, self.decoders.train),
            "use": (messages.Use, use),
            "mask": (messages.Mask, mask),
            "freeze": (messages.Freeze, freeze),
            "note": (messages.Note, note),
            "timing": (messages.Timing, timing),
        }

    def _tick(self, now: float) -> None:
        conditions, driver = self._conditions, self.engine.driver
        self._ingest.review()
        self.task.review(now)
        if (not self._upkeep_task or self._upkeep_task.done()) and (work := self.decoders.due_upkeep()):
            self._upkeep_task = asyncio.create_task(work)
        state = conditions.state
        conditions.review_state(now)
        if now - self._reviewed >= REVIEW_S or conditions.state != state:
            self._review(now)
        summary = (
            *(conditions.state, *conditions.alarms, *conditions.warnings, self.engine.epoch, self.task.current is None),
            *(driver.source, driver.masked, driver.is_frozen, self.decoders.is_training, len(self.decoders.by_id)),
        )
        is_due = now - self._status_sent >= STATUS_S
        if is_due:
            self._latency_us = self.pipeline.stage_times.percentiles_us(last=100).get("total")
            asyncio.get_running_loop().run_in_executor(None, conditions.measure_disk)
            self._status_sent = now
        if self._publisher.has_newcomers() or is_due or summary != self._summary:
            self._summary = summary
            self._publisher.send("status", self.status())

    def _review(self, now: float) -> None:
        conditions, doorkeeper = self._conditions, self._sockets.doorkeeper
        before = conditions.alarms | conditions.warnings
        counted = {
            "dropped": (self._counters()["dropped_bins"], "bins came too late to join, or could not be forwarded"),
            "peers": (doorkeeper.refused_peers if doorkeeper else 0, "connections with an unlisted key refused"),
        }
        conditions.review(now, counted)
        if self.decoders.upkeep_error:
            conditions.warnings["upkeep"] = f"the decoder could not be adapted: {self.decoders.upkeep_error}"
        self._reviewed = now
        for level, present in (("ALARM", conditions.alarms), ("warning", conditions.warnings)):
            for key, message in present.items():
                if self.announcer.say_sparingly(key, f"{level}: {message}", now):
                    self._log.event(level.lower(), self.engine.driver.seq, {"condition": key, "message": message})
        for key in before.keys() - conditions.alarms.keys() - conditions.warnings.keys():
            self.announcer.forget(key)
