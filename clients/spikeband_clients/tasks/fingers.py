"""The finger task: move every finger group into its target, and hold."""

from collections.abc import Sequence

from spikeband.engine.adaptation.swaps import BadSwap
from spikeband.engine.update import is_still
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import TaskReport, Trial
from spikeband_clients.recordings.recording import Cue
from spikeband_clients.tasks import targets
from spikeband_clients.tasks.scoring import Attempt, Shown
from spikeband_clients.tasks.task import Task

FADING = (0.6, 0.3)


class FingerTask(Task):
    name = "fingers"
    _own_decoder: str | None = None  # the decoder that the protocol itself has put to use

    def _protocol(self) -> None:
        {"fingers": self._from_the_hand, "observation": self._from_watching, "carry-over": self._from_a_decoder}[
            self.name
        ]()

    def _from_the_hand(self) -> None:
        """The paper's day: hand control, a Kalman filter trained on that, and ReFIT trained on the filter's trials."""
        task = self._task
        self.step("start", self._take_the_hand)
        self._train_on("hand", task.hand_trials, "kalman")
        self._train_on("kalman", task.kalman_trials, task.method)
        self.step(task.method, lambda: self.run_block(task.method, task.refit_trials))

    def _from_watching(self) -> None:
        """For a subject who cannot move: the first decoder learns from watching the computer do the task."""
        self.assist = 1.0
        self.step("start", self._take_the_fingers)
        self._train_on("watching", 2 * self._task.assisted_trials, "kalman")
        self._fade()

    def _from_a_decoder(self) -> None:
        """From an earlier day's decoder, with no hand control."""
        if self.advance("rest").source in ("hand", "assist"):
            raise SpikebandError("this protocol starts from an earlier decoder; give the server one with --decoder")
        self._fade()

    def _take_the_fingers(self) -> None:
        centre = [targets.CENTRE] * self._task.fingers
        self._link.report(TaskReport(state="rest", target=centre, assist=1.0))
        while self.shown.source != "assist":
            if self.shown.source != "hand":
                self.change("use", source="hand")
            self.advance("rest", target=centre, assist=1.0)

    def _take_the_hand(self) -> None:
        if self.shown.source != "hand":
            self.change("use", source="hand")

    def _train_on(self, name: str, trials: int, method: str) -> None:
        block = self.step(name, lambda: self.run_block(name, trials))
        self.step("train", lambda: self._train(method, block))

    def _train(self, method: str, block: str) -> None:
        training = self._settings.training.model_dump(exclude_unset=True) | {"position_mode": "integrate"}
        if method != "kalman":  # ReFIT keeps the lag and history of the filter that it refines
            training = {key: value for key, value in training.items() if key not in ("lag_bins", "history_bins")}
        self._own_decoder = self.change("train", method=method, block=block, settings=training)["decoder"]

    def _fade(self) -> None:
        """Blocks with less and less assistance, each followed by a refit, and then one with none."""
        task = self._task
        for level in FADING:
            self.assist = level
            self._train_on("assisted", task.assisted_trials, task.method)
        self.assist = 0.0
        self.step(task.method, lambda: self.run_block(task.method, task.refit_trials))

    def run_block(self, name: str, trials: int) -> str:
        """An interrupted trial is shown again."""
        name, finished = self.begin_block(name, trials, goes_on=True)
        last: Trial | None = None
        for number in range(finished, trials):
            self.take_settings()
            target = self._next_target(last)
            while True:
                while _is_idle(self.shown, self.assist):
                    self.advance("rest")
                if len(target) != len(self.shown.position):
                    target = self._next_target(None)
                last = self._run_trial(name, number, target)
                if last.outcome != "interrupted":
                    break
            if (swap := self.swaps.verdict) and swap.new == self._own_decoder and self._done is not None:
                self._go_back(swap)
                left = trials - number - 1
                return self.run_block(swap.old.rsplit("-", 1)[0], left) if left else name
        return name

    def _go_back(self, swap: BadSwap) -> None:
        self._own_decoder = self.earlier = None
        self.on_note(text := f"went back, because {swap}")
        self._link.result(self._link.submit("note", text=f"The protocol {text}."))
        self.change("use", source=swap.old)

    def follow(self, name: str, cues: Sequence[Cue], radius: float) -> None:
        """Score the positions against a recording's own targets. Nobody steers, so this is open loop."""
        name, half_bin = self._link.new_block_name(name), self._link.bin_s / 2
        self.on_block(name, len(cues))
        for number, cue in enumerate(cues):
            while self.shown.t < cue.start_t - half_bin:
                self.advance("rest")
            if len(cue.target) != len(self.shown.position):
                raise SpikebandError(
                    f"the recording has {len(cue.target)} finger groups, but {len(self.shown.position)} are decoded"
                )
            if self.shown.t < cue.stop_t - half_bin:
                self._run_trial(name, number, cue.target, (radius, cue.stop_t - self.shown.t - half_bin))

    def _next_target(self, last: Trial | None) -> list[float]:
        fingers, task = len(self.shown.position), self._task
        if task.style == "random":
            return targets.scattered(self._rng, fingers, task.target_width / 2)
        return targets.centre_out(
            self._rng, fingers, last.target if last else None, not last or last.outcome == "success"
        )

    def _run_trial(
        self, block: str, number: int, target: list[float], cued: tuple[float, float] | None = None
    ) -> Trial:
        """A recording's target is `cued` with its radius and its duration."""
        settings, task, is_hand = self.take_settings(), self._task, self.shown.source == "hand"
        radius, timeout_s = cued or (task.target_width / 2, task.timeout_s)
        # With no decoder to blend with, the computer would take the fingers from the hand altogether.
        assist = self.assist or (0.0 if is_hand or cued else task.assist)
        attempt, outcome = (
            Attempt(self.shown, target, radius, task.hand_hold_s if is_hand else task.decoder_hold_s),
            None,
        )
        self._link.event("target", {"block": block, "trial": number, "target": target})
        while not outcome:
            state = "hold" if attempt.is_holding else "reach"
            shown = self.advance(
                state, block=block, trial=number, target=target, radius=radius, hold=attempt.hold, assist=assist
            )
            if _interrupts(attempt.last, shown, assist):
                outcome = "interrupted"
                break
            attempt.add(shown)
            outcome = "success" if attempt.hold == 1 else "timeout" if attempt.has_lasted(timeout_s) else None
        trial = attempt.result(
            outcome, block=block, trial=number, open_loop=bool(cued), assist=assist, settings=settings
        )
        self.record(trial)
        return trial


class ObservationTask(FingerTask):
    name = "observation"


class CarryOverTask(FingerTask):
    name = "carry-over"


def _is_idle(shown: Shown, assist: float) -> bool:
    """Whether a trial must wait. Assistance needs no hand."""
    return is_still(shown.quality.replace("no_hand", "") if assist else shown.quality)


def _interrupts(before: Shown, now: Shown, assist: float) -> bool:
    """A restart, a bin in which the server kept the fingers still, a long gap, or a change of driver.

    None is the subject's doing.
    """
    return (
        now.epoch != before.epoch
        or now.seq <= before.seq
        or not 0 < now.bin - before.bin <= 20
        or _is_idle(now, assist)
        or (now.source == "hand") != (before.source == "hand")
        or len(now.position) != len(before.position)
    )
