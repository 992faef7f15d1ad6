"""The closed loop in one process, for studies: the same subject, engine, log and task, without the sockets."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spikeband.adaptation.upkeep import Upkeep
from spikeband.decoders import files
from spikeband.decoders.decoder import Decoder
from spikeband.decoders.training import train
from spikeband.engine import Engine
from spikeband.messages import TaskReport, Train, Trial
from spikeband.session.log import SessionLog
from spikeband.session.reader import Session
from spikeband.settings import Settings
from spikeband_clients.simulation.subject import Subject
from spikeband_clients.simulation.user import View
from spikeband_clients.tasks.link import Stopped
from spikeband_clients.tasks.scoring import Shown


class LocalLink:
    """A task's link that steps the subject and the engine whenever the task wants a position."""

    def __init__(self, settings: Settings, seed: int, log: SessionLog, decoder: Decoder | None) -> None:
        self.bin_s, self.log = settings.bin_s, log
        self.stop_s = float("inf")  # the simulated time at which the task is stopped
        self.subject = Subject(settings.subject, settings.bin_s, seed)
        self.engine = Engine(settings, decoder, log.event)
        self.decoder: Decoder | None = None  # the newest, before any masking
        self._driver = self.engine.driver
        self._upkeep = Upkeep(settings, self._driver)
        self._views: dict[int, View] = {}
        self._names: list[str] = []
        self._reply: dict[str, Any] = {}
        if decoder:
            self._keep(decoder)

    def next_position(self) -> Shown:
        while self.subject.bin * self.bin_s < self.stop_s:
            self._keep_up()
            for block in self.subject.step(self._views.pop(self.subject.seen_bin, None)):
                for update in self.engine.process(block):
                    self.log.bin(update, 0.0)
                    self._upkeep.on_update(update)
                    position, source = update.position or [], update.source or "none"
                    self._views[update.bin] = View(position, update.velocity or [])
                    return Shown(update.seq, update.epoch, update.bin, update.t, position, source, update.quality)
        raise Stopped

    def report(self, report: TaskReport) -> None:
        self._driver.assist(report.assist, report.target)
        if report.seq is not None and report.bin is not None and (report.target or report.block):
            self._views[report.bin] = self._views[report.bin].under(vars(report))
            self.log.target(report.seq + 1, report)
            if report.target:
                self._upkeep.on_target(report.seq + 1, report.target, report.radius)

    def trial(self, trial: Trial) -> None:
        self.log.trial(trial)

    def submit(self, op: str, **fields: Any) -> int:
        """The protocols ask it only for training, since each starts with the source that it needs."""
        request = Train(**fields)
        self.log.flush()
        with Session(self.log.folder) as session:
            table, base = session.training_data(request.method, request.block)
        decoder = self._keep(train(table, request.method, request.settings, base))
        self._reply = {"decoder": decoder.id, "seq": self._driver.use(decoder, request.not_before_seq)}
        return 0

    def result(self, ticket: int) -> dict[str, Any]:
        return self._reply

    def new_block_name(self, name: str) -> str:
        self._names.append(name)
        return name if self._names.count(name) == 1 else f"{name}-{self._names.count(name)}"

    def _keep(self, decoder: Decoder) -> Decoder:
        self.decoder = decoder
        self.log.decoder(decoder.id, files.to_bytes(decoder))
        return decoder.without(self._driver.masked)

    def _keep_up(self) -> None:
        """What the server does in a thread."""
        driver, decoder = self._driver, self.decoder
        if not decoder or driver.scheduled:
            return
        review = self.engine.settings.adapt.drop_channels and self._upkeep.due_review(decoder)
        if review and (unsound := tuple(sorted(review()))) != driver.masked:
            driver.mask(unsound, decoder.without(unsound))
        if (recalibrate := self._upkeep.due_recalibration(decoder)) and (better := recalibrate()):
            driver.use(self._keep(better))


@contextmanager
def local_link(settings: Settings, seed: int, decoder: Decoder | None = None) -> Iterator[LocalLink]:
    with tempfile.TemporaryDirectory(prefix="spikeband-study-") as folder:
        log = SessionLog(Path(folder), settings)
        try:
            yield LocalLink(settings, seed, log, decoder)
        finally:
            log.close()
