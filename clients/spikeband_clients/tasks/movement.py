"""Runs any task in which a decoder moves something: its trials in blocks, and its blocks in a protocol."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from pydantic import ValidationError

from spikeband import registry
from spikeband.commands.options import plain
from spikeband.engine.monitor.swaps import BadSwap
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import TaskReport, Trial
from spikeband.settings.mistakes import explain
from spikeband_clients.recordings.recording import Cue
from spikeband_clients.tasks import targets
from spikeband_clients.tasks.fingers import Cued
from spikeband_clients.tasks.link import Requested, Stopped
from spikeband_clients.tasks.plugin import Interrupted, Screen, TaskPlugin, is_idle
from spikeband_clients.tasks.scoring import Shown
from spikeband_clients.tasks.task import Task

FADING = (0.6, 0.3)
WATCH = "Watch, and imagine making each movement yourself"
UPDATE_S = 50.0  # of trials before each update of an earlier decoder, unless their number is set


class MovementTask(Task):
    name = "fingers"
    _own_decoder: str | None = None  # the decoder that the protocol itself has put to use
    _score: int | None = None  # the block's successes, less its wrong selections

    def _protocol(self) -> None:
        plugin = self._plugin(self.name)
        self.scene = None if plugin.shows_hand else []
        {"hand": self._from_the_hand, "watching": self._from_watching, "decoder": self._from_a_decoder}[
            plugin.begins_with
        ]()
        if last := plugin.then:
            self.step(last, lambda: self.run_block(last, self._task.refit_trials, last))

    @staticmethod
    def _plugin(name: str) -> TaskPlugin:
        return registry.made("tasks", name, TaskPlugin)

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
        earlier = self.step("start", self._align)
        # Only a refit is worth going on from in closed loop.
        traits, task = self.status()["decoder_traits"].get(earlier), self._task
        is_continued = traits and traits["refit"] and traits["fine_tunes"]
        if is_continued and "method" in task.model_fields_set:
            is_continued = task.method == traits["method"]
        self._fade(earlier if is_continued else None)

    def _align(self) -> str:
        """Returns the decoder that drives."""
        self._link.result(self._link.submit("set", settings={"adapt.align": True}))
        return self.shown.source

    def _take_the_fingers(self) -> None:
        centre = [targets.CENTRE] * (self._plugin(self.name).dimensions or self._task.fingers)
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
        if method in self.status()["refit_methods"]:  # ReFIT keeps the lag and history of the filter that it refines
            training = {key: value for key, value in training.items() if key not in ("lag_bins", "history_bins")}
        self._own_decoder = self.change("train", method=method, block=block, settings=training)["decoder"]

    def _continue(self, earlier: str, blocks: list[str]) -> None:
        self._own_decoder = self.change("train", blocks=blocks, **{"from": earlier})["decoder"]

    def _fade(self, earlier: str | None = None) -> None:
        """Blocks with less and less assistance, and then one with none.

        After each comes a refit, or the `earlier` decoder is brought up to date on the blocks so far.
        """
        task, blocks = self._task, []
        most_s = math.inf if "assisted_trials" in task.model_fields_set else UPDATE_S
        for level in FADING:
            self.assist = level
            if earlier:
                blocks.append(
                    self.step("assisted", partial(self.run_block, "assisted", task.assisted_trials, None, most_s))
                )
                self.step("train", lambda: self._continue(earlier, blocks))
            else:
                self._train_on("assisted", task.assisted_trials, task.method)
        self.assist = 0.0
        self.step(task.method, lambda: self.run_block(task.method, task.refit_trials))

    def run_block(self, name: str, trials: int, task: str | None = None, most_s: float = math.inf) -> str:
        """An interrupted trial is shown again. It ends early once its trials have taken `most_s`."""
        plugin = self._plugin(task or self.name)
        instruction = WATCH if self.assist == 1 else plugin.instruction
        about = {"task": task or self.name, "instruction": instruction, "shows_hand": plugin.shows_hand}
        name, finished = self.begin_block(name, trials, goes_on=True, **about)
        self.scene, self._score = None if plugin.shows_hand else [], 0
        last: Trial | None = None
        for number in range(finished, trials):
            chance = self._rng.bit_generator.state
            while True:
                while is_idle(self.shown, self.assist) or self._link.has_waiting_swap:
                    self.advance("rest")
                if plugin.dimensions not in (None, count := len(self.shown.position)):
                    raise SpikebandError(f"this task needs a position of {plugin.dimensions} values, not {count}")
                self._rng.bit_generator.state = chance
                trial = self._run_trial(name, number, plugin, last if last and len(last.target) == count else None)
                if trial.outcome != "interrupted":
                    break
            self._score += {"success": 1, "wrong": -1}.get(trial.outcome, 0)
            last, most_s = trial, most_s - (trial.end_seq - trial.start_seq) * self._link.bin_s
            if (swap := self.swaps.verdict) and swap.new == self._own_decoder and self._done is not None:
                self._go_back(swap)
                left = trials - number - 1
                return self.run_block(swap.old.rsplit("-", 1)[0], left, task) if left else name
            if most_s <= 0:
                break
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
                self._run_trial(name, number, Cued(cue.target, radius, cue.stop_t - self.shown.t - half_bin), None)

    def _run_trial(self, block: str, number: int, plugin: TaskPlugin, last: Trial | None) -> Trial:
        live, is_cued = self.take_settings(), isinstance(plugin, Cued)
        # With no decoder to blend with, the computer would take the fingers from the hand altogether.
        assist = self.assist or (0.0 if self.shown.source == "hand" or is_cued else self._task.assist)
        shown_target = None

        def advance(state: str, target: list[float] | None, **fields: Any) -> Shown:
            nonlocal shown_target
            if target and not shown_target:
                shown_target = target
                self._link.event("target", {"block": block, "trial": number, "target": target})
            self.scene = [] if fields["scene"] is not None else None
            fields |= {"block": block, "trial": number, "open_loop": is_cued, "score": self._score}
            return self.advance(state, target=target, **fields)

        screen = Screen(
            self.shown, advance, self._settings.model_copy(update={"task": self._task}), self._rng, last, assist
        )
        labels = {"block": block, "trial": number, "open_loop": is_cued, "settings": live}
        try:
            trial = screen._trial(**plain(plugin.trial(screen)) | labels)
        except Interrupted:
            trial = screen._trial("interrupted", **labels)
        except (SpikebandError, Stopped, Requested):
            raise
        except Exception as error:
            reason = explain(error) if isinstance(error, ValidationError) else f"{type(error).__name__}: {error}"
            raise SpikebandError(f"the task {self.name!r} failed in trial {number}: {reason}") from error
        if trial.end_seq == trial.start_seq and trial.outcome != "interrupted":
            raise SpikebandError(f"the task {self.name!r} ended a trial without showing anything")
        self.record(trial)
        return trial
