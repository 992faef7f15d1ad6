"""Alerts about the experiment around the closed loop: the task, and the subject's screen."""

from collections.abc import Iterator

from spikeband.engine.snapshot import Snapshot
from spikeband.engine.sources.external import External
from spikeband.service.alerts import Alert, Choice, alarm, warning
from spikeband.service.control.screen import ScreenWatch
from spikeband.service.control.task_relay import TaskRelay


def found(task: TaskRelay, screen: ScreenWatch, state: Snapshot) -> Iterator[Alert]:
    if task.lost:
        block = (task.progress or task.lost)["block"]
        text = f"the task program has stopped in {f'block {block}' if block else 'its protocol'}"
        if task.progress:
            text += ". It goes on from the same trial as soon as it is started again"
        yield alarm("task", text, Choice("Give up the block", {"op": "progress", "protocol": None}))
    elif task.progress and task.progress["waits_for"]:
        text = f"the protocol waits for you: {task.progress['waits_for']}"
        yield warning("waiting", text, Choice("Go on", {"op": "run", "action": "continue"}))
    if task.current and task.current["selects"] and not (state.click or isinstance(state.chosen, External)):
        yield warning("click", "the task waits for clicks, but no click decoder is in use; train one")
    if screen.is_lost:
        text = "the subject's screen has gone, so trials wait. Open it again"
        yield alarm("screen", text, Choice("Go on without the screen", {"op": "screen", "is_shown": None}))
