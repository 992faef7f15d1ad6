"""The closed loop in one process, for studies: the same subject, engine, log and task, without the sockets."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spikeband.decoders import files
from spikeband.decoders.training import train
from spikeband.engine import Engine
from spikeband.messages import TaskReport, Train, Trial
from spikeband.session.log import SessionLog
from spikeband.session.reader import Session
from spikeband.settings import Settings
from spikeband_clients.simulation.subject import Subject
from spikeband_clients.simulation.user import View
from spikeband_clients.tasks.scoring import Shown


class LocalLink:
    """A task's link that steps the subject and the engine whenever the task wants a position."""

    def __init__(self, settings: Settings, seed: int, log: SessionLog) -> None:
        self.bin_s, self.log = settings.bin_s, log
        self.subject = Subject(settings.subject, settings.bin_s, seed)
        self.engine = Engine(settings, log=log.event)
        self._views: dict[int, View] = {}
        self._reply: dict[str, Any] = {}

    def next_position(self) -> Shown:
        while True:
            for block in self.subject.step(self._views.pop(self.subject.seen_bin, None)):
                for update in self.engine.process(block):
                    self.log.bin(update, 0.0)
                    if update.position and update.velocity and update.source:
                        self._views[update.bin] = View(update.position, update.velocity, None)
                        return Shown(*(getattr(update, key) for key in Shown._fields))

    def report(self, report: TaskReport) -> None:
        if report.seq is not None and report.bin is not None and report.target:
            self._views[report.bin] = self._views[report.bin]._replace(target=report.target)
            self.log.target(report.seq + 1, report)

    def trial(self, trial: Trial) -> None:
        self.log.trial(trial)

    def submit(self, op: str, **fields: Any) -> int:
        """The protocol asks only for training, since the hand drives from the start."""
        request = Train(**fields)
        self.log.flush()
        with Session(self.log.folder) as session:
            table, base = session.training_data(request.method, request.block)
        decoder = train(table, request.method, request.settings, base)
        self.log.decoder(decoder.id, files.to_bytes(decoder))
        self._reply = {"decoder": decoder.id, "seq": self.engine.driver.use(decoder, request.not_before_seq)}
        return 0

    def result(self, ticket: int) -> dict[str, Any]:
        return self._reply

    def new_block_name(self, name: str) -> str:
        return name


@contextmanager
def local_link(settings: Settings, seed: int) -> Iterator[LocalLink]:
    with tempfile.TemporaryDirectory(prefix="spikeband-study-") as folder:
        log = SessionLog(Path(folder), settings)
        try:
            yield LocalLink(settings, seed, log)
        finally:
            log.close()
