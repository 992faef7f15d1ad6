"""Alerts about the closed loop: why the fingers hold still, and what speaks against the decoder."""

from collections.abc import Callable, Iterator
from time import perf_counter

from spikeband.decoders.training import fine_tuning
from spikeband.decoders.training.channels import listed
from spikeband.engine.monitor.feature_match import CLEAR_ABOVE
from spikeband.engine.monitor.monitor import ArrayState
from spikeband.engine.snapshot import Snapshot
from spikeband.engine.sources.hand import Hand
from spikeband.engine.update import Update
from spikeband.protocol.quality import Flag
from spikeband.service.alerts import Alert, Choice, alarm, warning
from spikeband.service.control.task_relay import TaskRelay
from spikeband.service.data.pipeline import Pipeline

SHOWN_S = 2.0  # how long an alarm outlasts its last bin
LASTING_S = 3.0  # for which the array must have been unsound, before its level is offered as the new one
STRAY_BINS = 3  # in a row. A sound channel strays for a bin now and then
# The first of these that a bin has is its cause.
CAUSES = (
    Flag.STALE,
    Flag.BLANKED,
    Flag.SILENT,
    Flag.ARTEFACT,
    Flag.PLUGIN_FAULT,
    Flag.NO_ANSWER,
    Flag.OUT_OF_RANGE,
    Flag.HELD,
)
HOLDING = "the output has to hold still"
CHECK = "Check the amplifier and its cables"
UNSOUND = {
    Flag.SILENT: "the array is silent, stuck or far too weak",
    Flag.ARTEFACT: "the array is far too loud",
}


class LoopAlerts:
    def __init__(self, pipeline: Pipeline, plugin_fault: Callable[[], str]) -> None:
        self._pipeline, self._loop, self._plugin_fault = pipeline, pipeline.engine.loop, plugin_fault
        self._seen: dict[Flag, float] = {}  # when each cause last was
        self.has_restarted = False  # until the operator resumes the output
        self._stray_bins, self._stray_seq = 0, -1
        self._strays: list[int] = []
        self._doubt: Alert | None = None  # about the decoder
        pipeline.followers.append(self._on_update)

    def found(self, now: float, task: TaskRelay, job_error: str | None) -> Iterator[Alert]:
        self._seen = {cause: when for cause, when in self._seen.items() if now - when < SHOWN_S}
        state = self._loop.snapshot()
        self.has_restarted &= state.is_frozen
        if self.has_restarted:
            yield warning("restarted", "the server restarted: check, and resume. The output is frozen until then")
        if Flag.STALE in self._seen:
            yield alarm("stale", f"the samples arrive too late to act on; {HOLDING} until they are current")
        if Flag.PLUGIN_FAULT in self._seen:
            yield alarm("plugin", f"{self._plugin_fault() or 'a plug-in has failed'}; {HOLDING}")
        if Flag.NO_ANSWER in self._seen:
            yield alarm("external", f"the external decoder has failed: {self._pipeline.answers.last_fault}; {HOLDING}")
        if job_error:
            yield warning("adaptation", f"the decoder could not be adapted: {job_error}")
        # While the whole array is unsound, whatever else begins to look odd about the signals comes of that.
        array = self._array(state)
        if self._doubt or not array:
            self._doubt = _decoder(state, task)
        for alert in (array or self._channels(state), self._doubt):
            if alert:
                yield alert

    def _on_update(self, update: Update) -> None:
        cause = next((each for each in CAUSES if each in update.quality.flags), None) if update.quality.flags else None
        if cause == Flag.OUT_OF_RANGE:
            self._stray_bins = self._stray_bins + 1 if update.seq == self._stray_seq + 1 else 1
            self._stray_seq = update.seq
            if self._stray_bins < STRAY_BINS:
                return
            self._strays = list(self._loop.snapshot().array.suspect_channels)
        if cause:
            self._seen[cause] = perf_counter()

    def _array(self, state: Snapshot) -> Alert | None:
        array, join = state.array, self._pipeline.engine.join
        if misfit := self._loop.settings.output.misfit(state.fingers):
            return alarm("perturbation", f"{misfit}; {HOLDING}")
        if array.verdict and not isinstance(state.chosen, Hand):
            return _unsound(array, self._loop.settings.guard)
        recent = sorted(self._seen.keys() & UNSOUND.keys(), key=self._seen.__getitem__)
        if recent:
            return alarm("array", f"{UNSOUND[recent[-1]]}; {HOLDING}. {CHECK}")
        if Flag.BLANKED in self._seen:
            return alarm(
                "array",
                f"blanking leaves too few samples; {HOLDING}. Check the stimulation and the [blank] settings",
            )
        is_stream_missing = join is not None and bool(join.late)  # that has an alarm of its own
        if Flag.HELD in self._seen and not is_stream_missing:
            return alarm("array", f"most channels are missing or faulty; {HOLDING}. {CHECK}")
        return None

    def _channels(self, state: Snapshot) -> Alert | None:
        dropped = state.left_out.dropped
        strays = set(self._strays) - set(state.left_out.of_decoding)
        if Flag.OUT_OF_RANGE in self._seen and (strays or not self._strays):
            which = listed(sorted({*strays, *dropped})) if strays else "a channel"
            return alarm("channels", f"decoding leaves out {which}: far from the normal level")
        if dropped:
            return warning("channels", f"decoding leaves out {listed(dropped)}: flat, railed or noisy")
        return None


def _unsound(array: ArrayState, is_guarded: bool) -> Alert:
    """For an array that the guard has a verdict on."""
    assert array.verdict
    what, effect = UNSOUND[Flag(array.verdict)], HOLDING if is_guarded else "the guard is off"
    if array.is_flat:
        return alarm("array", f"{what}; {effect}. {CHECK}")
    text = f"feature levels are {array.level:.3g} times the normal ones: {what}; {effect}. {CHECK}, "
    text += "and check the units and scale of the input"
    if not is_guarded or array.unsound_s < LASTING_S:
        return alarm("array", text)
    text += ". If the new level is right, accept it, or go back to hand control and train again"
    return alarm("array", text, Choice("Accept the new level", {"op": "accept"}))


def recovery(state: Snapshot, task: TaskRelay) -> list[Choice]:
    """The way back to control, with a decoder that can be brought up to date."""
    if state.decoder is None or not fine_tuning.is_possible(state.decoder):
        return []
    if not task.takes_requests:
        return [Choice("Update decoder", {"op": "train", "from": state.decoder.id})]
    request = {"op": "run", "action": "protocol", "protocol": "recover", "task": task.last_task, "interrupts": True}
    if state.click:
        request["protocol"] = "recover-pointer"
    return [Choice("Recalibrate with assistance", request)]


def _decoder(state: Snapshot, task: TaskRelay) -> Alert | None:
    """The weightiest thing that speaks against the one in use."""
    name, match, swap = state.chosen.id, state.match, task.bad_swap
    choices = [Choice(f"Go back to {swap.old}", {"op": "use", "source": swap.old})] if swap else []
    check = "Check that the array, its cables and the channel order are the same; if they are, recalibrate the decoder"
    if match and match.is_poor:
        if match.of_means < 1:
            choices.append(Choice("Turn on adaptive z-scoring", {"op": "set", "settings": {"adapt.align": True}}))
        cure = "Their means have changed: turn on adaptive z-scoring" if match.of_components >= CLEAR_ABOVE else check
        return alarm(
            "misfit",
            f"decoder {name} no longer fits the signals (feature match {match.score:.2f}). {cure}",
            *choices,
            *recovery(state, task),
        )
    if state.is_failing:
        text = f"the subject gets nowhere near the targets with {name}. If the subject is trying, the decoder "
        text += f"no longer fits the signals. {check}"
        return alarm(
            "misfit", text, *choices, Choice("The subject was not trying", {"op": "dismiss"}), *recovery(state, task)
        )
    if state.is_settling:
        text = "the array's level is far from that in training, and is taken on trust. "
        return alarm(
            "settling",
            text + "Unless the subject is seen to be active within half a minute, the output will hold still",
        )
    if swap:
        return warning("swap", f"the new decoder is clearly worse: {swap}", *choices)
    return None
