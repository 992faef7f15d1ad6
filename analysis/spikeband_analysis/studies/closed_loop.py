"""The closed loop in one process, for studies: the server's own parts, without its sockets and threads."""

import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from spikeband.engine import changes
from spikeband.engine.engine import Engine
from spikeband.protocol.messages import Condition, Load, Plan, Progress, TaskReport, Train, Trial, Use
from spikeband.service import status
from spikeband.service.control.decoders import Decoders, finished, in_line
from spikeband.service.control.task_relay import TaskRelay
from spikeband.settings import Settings, live
from spikeband.store import decoder_files
from spikeband.store.decoder_files import Decoder
from spikeband.store.session.log import SessionLog
from spikeband.store.training import train_on_session
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.simulation.subject import Subject
from spikeband_clients.simulation.user import View
from spikeband_clients.tasks.link import Result, Stopped, unused_name
from spikeband_clients.tasks.scoring import Shown


class LocalLink:
    """A task's link that steps the subject and the engine whenever the task wants a position."""

    is_new_server = has_waiting_swap = may_go_on = needs_position = False

    def __init__(self, settings: Settings, seed: int, log: SessionLog, decoder: Decoder | None) -> None:
        self.bin_s, self.log = settings.bin_s, log
        self.stop_s = float("inf")  # the simulated time at which the task is stopped
        self.subject = Subject(SubjectSettings.of(settings), settings.bin_s, seed)
        self.subject.format = dataclasses.replace(self.subject.format, sender="simulated subject")
        self.engine = Engine(settings, decoder, log.event)
        self._decoders = Decoders(self.engine, log, partial(train_on_session, log.folder), in_line)
        self._decoders.begin()
        self._relay = TaskRelay(self.engine.loop, self._decoders.library, lambda topic, fields: None, log)
        self._views: dict[int, View] = {}
        self._reply: dict[str, Any] = {}

    @property
    def decoder(self) -> Decoder:
        """The newest that moves the fingers, before any masking."""
        return decoder_files.savable(next(reversed(self._decoders.library.of_kind(is_click=False).values())))

    def next_position(self) -> Shown:
        while self.subject.bin * self.bin_s < self.stop_s:
            if work := self._decoders.due_jobs():
                finished(work)
            for block in self.subject.step(self._views.pop(self.subject.seen_bin, None)):
                for update in self.engine.process(block):
                    self.log.bin(update, 0.0)
                    position, source = update.position or [], update.source or "none"
                    view = View(position, update.velocity or [], is_pressed=update.pressed, has_clicked=update.click)
                    self._views[update.bin] = view
                    when, button = (update.seq, update.epoch, update.bin, update.t), (update.pressed, update.click)
                    return Shown(*when, position, source, update.quality, update.origin, update.velocity, *button)
        raise Stopped

    def run_without_task(self, seconds: float) -> list[Shown]:
        return [self.next_position() for _ in range(round(seconds / self.bin_s))]

    def report(self, report: TaskReport) -> None:
        self._relay.report(report)
        if report.bin is not None:
            self._views[report.bin] = self._views[report.bin].under(vars(report))

    def trial(self, trial: Trial) -> None:
        self._relay.trial(trial)

    def progress(self, progress: Progress) -> None:
        self._relay.note_progress(progress)

    def event(self, name: str, data: dict[str, Any]) -> None:
        pass

    def live_settings(self) -> tuple[dict[str, Any], dict[str, Any]]:
        values = live.values(self.engine.loop.settings)
        return values, {key: values[key] for key in self.engine.loop.snapshot().changed_keys}

    def check_same_session(self) -> None:
        pass

    def submit(self, op: str, **fields: Any) -> int:
        """The operations that tasks and studies need."""
        loop = self.engine.loop
        if op == "train":
            self._reply = finished(self._decoders.train(Train(**fields)))
        elif op == "use":
            self._reply = {"seq": finished(self._decoders.use(Use(**fields)))}
        elif op == "condition":
            self._reply = {"seq": finished(self._decoders.take_up(Condition(**fields)))}
        elif op == "load":
            self._reply = finished(self._decoders.load(Load(**fields)))
        elif op == "set":
            self._reply = {"seq": loop.apply(changes.Set(fields["settings"], fields.get("not_before_seq", 0)))}
        elif op == "plan":
            self._relay.note_plan(Plan(**fields))
        else:
            self.log.event(op, loop.seq, fields)
        return 0

    def result(self, ticket: int) -> dict[str, Any]:
        return self._reply

    def status(self) -> dict[str, Any]:
        return status.of_loop(self.engine.loop, self._decoders.library)

    def compute(self, work: Callable[[], Result]) -> Result:
        return work()

    def new_block_name(self, name: str) -> str:
        return unused_name(name, self._relay.blocks)


@contextmanager
def local_link(
    settings: Settings, seed: int, decoder: Decoder | None = None, folder: Path | None = None
) -> Iterator[LocalLink]:
    """Without a `folder`, its session is deleted afterwards."""
    with ExitStack() as stack:
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="spikeband-study-")))
        log = SessionLog(folder, decoder.adopted_by(settings) if decoder else settings)
        stack.callback(log.close)
        link = LocalLink(settings, seed, log, decoder)
        stack.callback(lambda: log.event("stop", link.engine.loop.seq, {"bins": link.engine.loop.seq}))
        yield link
