"""Writes a recording of a simulated subject who does the task by hand."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Progress, TaskReport, Trial
from spikeband.settings import Settings
from spikeband.store import archive
from spikeband.store.behaviour import Behaviour
from spikeband.store.flat_binary import Description
from spikeband_clients.simulation.settings import SubjectSettings
from spikeband_clients.simulation.subject import Subject
from spikeband_clients.simulation.user import View
from spikeband_clients.tasks.link import Result, Stopped
from spikeband_clients.tasks.movement import MovementTask
from spikeband_clients.tasks.scoring import Shown
from spikeband_clients.tasks.settings import TaskSettings


class _HandLink:
    """A task's link with no server in it: the screen simply shows the hand."""

    is_new_server = has_waiting_swap = may_go_on = needs_position = False

    def __init__(self, subject: Subject, file: IO[bytes], bins: int, on_bin: Callable[[], object]) -> None:
        self.bin_s = subject.bin_s
        self.views: list[View] = []
        self._subject, self._file, self._bins, self._on_bin = subject, file, bins, on_bin

    def next_position(self) -> Shown:
        subject, bin = self._subject, self._subject.bin
        if bin == self._bins:
            raise Stopped
        neural = subject.step(self.views[subject.seen_bin] if subject.seen_bin >= 0 else None)[-1]
        self._file.write(neural.samples.data)
        self._on_bin()
        position = subject.user.hand.astype(np.float32).astype(float)
        velocity = (position - (self.views[-1].position if bin else position)) / self.bin_s
        self.views.append(View(position.tolist(), velocity.tolist()))
        return Shown(bin, 0, bin, (bin + 1) * self.bin_s, position.tolist(), "hand")

    def report(self, report: TaskReport) -> None:
        self.views[-1] = self.views[-1]._replace(target=report.target)

    def trial(self, trial: Trial) -> None:
        pass

    def progress(self, progress: Progress) -> None:
        pass

    def event(self, name: str, data: dict[str, Any]) -> None:
        pass

    def live_settings(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {}, {}

    def check_same_session(self) -> None:
        pass

    def submit(self, op: str, **fields: Any) -> int:
        raise SpikebandError(f"{op} needs a server")

    def result(self, ticket: int) -> dict[str, Any]:
        raise SpikebandError("there is no server")

    def status(self) -> dict[str, Any]:
        raise SpikebandError("there is no server")

    def compute(self, work: Callable[[], Result]) -> Result:
        return work()

    def new_block_name(self, name: str) -> str:
        return name


def write_recording(path: Path, settings: Settings, bins: int, seed: int, on_bin: Callable[[], object]) -> list[Trial]:
    """Writes the samples, their description and the behaviour, and returns the finished trials."""
    subject, behaviour = Subject(SubjectSettings.of(settings), settings.bin_s, seed), path.with_suffix(".behaviour.npz")
    with archive.replacing(path) as partial, partial.open("wb") as file, suppress(Stopped):
        link = _HandLink(subject, file, bins, on_bin)
        task = MovementTask(link, settings, seed)
        task.run_block("hand", bins)
    nothing = [np.nan] * subject.settings.fingers
    # A target reported after one bin is on show during the next.
    target = np.array([nothing] + [view.target or nothing for view in link.views[:-1]])
    position = np.array([view.position for view in link.views])
    Behaviour(settings.bin_s, position, target, TaskSettings.of(settings).target_width / 2).save(behaviour)
    origin = f"simulated, seed {seed}"
    Description(**subject.format.describe(), behaviour=behaviour.name, origin=origin).save(path)
    return task.trials
