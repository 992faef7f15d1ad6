"""Runs a block of any task in which a decoder moves something: its trials, each under its condition."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pydantic import ValidationError

from spikeband import registry
from spikeband.commands.options import plain
from spikeband.engine.monitor.swaps import BadSwap
from spikeband.engine.update import HAND
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Trial
from spikeband.settings.mistakes import explain
from spikeband_clients.display import words
from spikeband_clients.recordings.recording import Cue
from spikeband_clients.tasks import targets
from spikeband_clients.tasks.fingers import Cued
from spikeband_clients.tasks.gain_search import GainSearch
from spikeband_clients.tasks.link import Requested, Stopped
from spikeband_clients.tasks.plugin import Interrupted, Screen, TaskPlugin, is_idle
from spikeband_clients.tasks.protocol_files import order
from spikeband_clients.tasks.protocol_files.order import Turn
from spikeband_clients.tasks.protocol_files.steps import PAUSE_S, Block, Condition
from spikeband_clients.tasks.scoring import Shown
from spikeband_clients.tasks.task import Task, is_the_tasks

WATCH = "Watch, and imagine making each movement yourself"


class Tally:
    """A block's finished trials so far."""

    def __init__(self, name: str, bin_s: float, longest_gap_s: float) -> None:
        self.name = name
        self.score = 0  # its successes, less its wrong selections
        self.seconds = 0.0  # a longer gap between two trials was a break, and does not count
        self.trials: list[Trial] = []
        self.firsts: list[Trial] = []  # the first trial of each round
        self._bin_s, self._longest_gap_s = bin_s, longest_gap_s
        self._end_seq: int | None = None

    def add(self, trial: Trial, turn: Turn) -> None:
        self.trials.append(trial)
        self.score += {"success": 1, "wrong": -1}.get(trial.outcome, 0)
        self.seconds += (trial.end_seq - trial.start_seq) * self._bin_s
        gap_s = 0.0 if self._end_seq is None else (trial.start_seq - self._end_seq) * self._bin_s
        if gap_s <= self._longest_gap_s:
            self.seconds += gap_s
        self._end_seq = trial.end_seq
        if turn.round == len(self.firsts):
            self.firsts.append(trial)


@contextmanager
def _blaming(task: str, trial: int) -> Iterator[None]:
    try:
        yield
    except (SpikebandError, Stopped, Requested):
        raise
    except Exception as error:
        reason = explain(error) if isinstance(error, ValidationError) else f"{type(error).__name__}: {error}"
        raise SpikebandError(f"the task {task!r} failed in trial {trial}: {reason}") from error


class BlockTask(Task):
    _own_decoder: str | None = None  # the decoder that the protocol itself has put to use
    _score: int | None = None
    _search: GainSearch | None = None

    @staticmethod
    def _plugin(name: str) -> TaskPlugin:
        return registry.made("tasks", name, TaskPlugin)

    def run_block(self, name: str, trials: int) -> str:
        return self._run_block(Block.model_construct(block=name, task=self.name, trials=trials), seed=0, step=0)

    def _run_block(self, block: Block, seed: int, step: int) -> str:
        """Its task must be named, and its sources by their ids. Returns its name in the session."""
        assert block.task
        plugin, self.assist = self._plugin(block.task), block.assist
        self.overrides = block.settings
        in_force = self.take_settings()
        instruction = block.instruction or (WATCH if self.assist == 1 else plugin.instruction_for(self._in_force))
        about = {"task": block.task, "instruction": instruction, "shows_hand": plugin.shows_hand, "blind": block.blind}
        name, count = self.begin_block(block.block, order.total(block), goes_on=True, **about)
        self.scene, self.has_thumb = None if plugin.shows_hand else [], plugin.has_thumb
        tally = Tally(name, self._link.bin_s, self._task.timeout_s + 2 * PAUSE_S)
        finished = self.so_far()[1] if count else []
        # It begins with the settings in force, which the first trial has if the block was cut.
        begun = finished[0].settings if finished else in_force | block.settings
        search = self._search = None
        if block.find_gain:
            search = self._search = GainSearch(begun["output.gain"], begun["output.smoothing_s"], self._link.bin_s)
        try:
            for number, turn in enumerate(order.turns(block, np.random.default_rng([seed, 2, step]))):
                if number < len(finished):
                    tally.add(finished[number], turn)
                    continue
                if block.minutes and tally.seconds >= 60 * block.minutes and turn.round == len(tally.firsts):
                    break
                rng = self._rng
                if block.has_rounds:
                    rng = np.random.default_rng(
                        [seed, 3, turn.round] if block.same_targets else [seed, 4, step, number]
                    )
                now = block
                if search:
                    now = block.model_copy(update={"settings": block.settings | search.next(tally.trials)})
                tally.add(self._finish_trial(now, tally, number, turn, rng), turn)
                if block.go_back and (swap := self.swaps.verdict) and swap.new == self._own_decoder:
                    return self._go_back(swap, block, number + 1, tally) or name
            if block.conditions or block.settings or search:
                self.change("condition", rest_s=PAUSE_S)
                self.status()
            if search:
                self._keep_best(search, tally)
        finally:
            self.assist, self.overrides, self._search = 0.0, {}, None
        return name

    def _keep_best(self, search: GainSearch, tally: Tally) -> None:
        best = self._link.compute(lambda: search.best(tally.trials))
        self._set(best)
        self.on_note(f"{tally.name}: found {words.settings(best)}")

    def _set(self, values: dict[str, Any]) -> None:
        if any(key.startswith("output.") for key in values):  # the subject gets a moment to come to rest
            self.change("set", rest_s=PAUSE_S, settings=values)
        else:
            self._link.result(self._link.submit("set", settings=values))
        self.status()

    def _go_back(self, swap: BadSwap, block: Block, count: int, tally: Tally) -> str | None:
        """The rest of the block runs under the old decoder's name, which it returns."""
        self._own_decoder = None
        self.on_note(text := f"went back, because {swap}")
        self._link.result(self._link.submit("note", text=f"The protocol {text}."))
        self.change("use", source=swap.old)
        trials = block.trials and block.trials - count
        minutes = block.minutes and block.minutes - tally.seconds / 60
        if trials == 0 or (minutes is not None and minutes <= 0):
            return None
        left = {"block": swap.old.rsplit("-", 1)[0], "trials": trials, "minutes": minutes, "same_targets": False}
        return self._run_block(block.model_copy(update=left), seed=0, step=0)

    def _finish_trial(self, block: Block, tally: Tally, number: int, turn: Turn, rng: np.random.Generator) -> Trial:
        """An interrupted trial is shown again, under its condition and with the same random numbers."""
        assert block.task
        plugin, chance = self._plugin(block.task), rng.bit_generator.state
        self._score = None if block.blind else tally.score
        labels: dict[str, Any] = {"block": tally.name, "trial": number}
        if block.conditions:
            labels["condition"] = turn.condition
        labels["is_search"] = block.find_gain
        if block.same_targets:
            labels["paired_round"] = turn.round
        while True:
            while self._must_wait():
                self.advance("rest")
            if plugin.dimensions not in (None, count := len(self.shown.position)):
                raise SpikebandError(f"this task needs a position of {plugin.dimensions} values, not {count}")
            last = tally.firsts[turn.round - 1] if turn.round else None
            if last and len(last.target) != count:
                last = None
            home = None
            if block.has_rounds:  # its targets must not depend on how the subject has done
                last = last and last.model_copy(update={"outcome": "success"})
                home = last.target if last else [targets.CENTRE] * count
                radius = last.radius if last else self._task.target_width / 2
                returning = self._returning(home, radius, tally.name, plugin)
                self._go_within(radius, returning)
                self._take_up(block, turn, returning)
                self._go_within(2 * radius, returning)  # a change to the hand, for one, makes the position jump
            else:
                self._take_up(block, turn, {"state": "rest"})
            if self._must_wait():
                continue
            rng.bit_generator.state = chance
            with _blaming(block.task, number):
                trial = self._run_trial(plugin, labels, rng, last, home)
            if trial.outcome != "interrupted":
                return trial

    def _must_wait(self) -> bool:
        return is_idle(self.shown, self.assist) or self._link.has_waiting_swap

    def _returning(self, home: list[float], radius: float, block: str, plugin: TaskPlugin) -> dict[str, Any]:
        """The report that asks the subject to move to where the next trial should begin."""
        scene = None if plugin.shows_hand else [{"shape": "circle", "at": home, "radius": radius, "is_target": True}]
        shown = {"state": "return", "target": home, "radius": radius, "block": block, "scene": scene}
        return shown | {"assist": self.assist, "score": self._score}

    def _go_within(self, distance: float, returning: dict[str, Any]) -> None:
        """Show that until the position is this near in every dimension, for one time-out at most."""
        for _ in range(round(self._task.timeout_s / self._link.bin_s)):
            pairs = zip(self.shown.position, returning["target"], strict=False)
            if self._must_wait() or all(abs(at - goal) <= distance for at, goal in pairs):
                return
            self.advance(**returning)

    def _take_up(self, block: Block, turn: Turn, between: dict[str, Any]) -> None:
        """Put the trial's source and settings in force. Each trial of a condition has the pause, so none stands out."""
        condition = block.conditions[turn.condition] if turn.condition else Condition()
        self.overrides = block.settings | condition.settings
        of_server = {key: value for key, value in self.overrides.items() if not is_the_tasks(key)}
        if not (block.conditions or block.find_gain) and self.is_in_force(of_server):
            return
        source = condition.source or (block.source if any(each.source for each in block.conditions.values()) else None)
        name = "search" if block.find_gain else turn.condition
        self.change("condition", rest_s=PAUSE_S, showing=between, name=name, source=source, settings=of_server)
        self.status()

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
                cued = Cued(cue.target, radius, cue.stop_t - self.shown.t - half_bin)
                self._run_trial(cued, {"block": name, "trial": number}, self._rng)

    def _assistance(self) -> float:
        """With no decoder to blend with, the operator's would take the fingers from the hand altogether."""
        return self.assist or (0.0 if self.shown.source == HAND else self._task.assist)

    def _run_trial(
        self,
        plugin: TaskPlugin,
        labels: dict[str, Any],
        rng: np.random.Generator,
        last: Trial | None = None,
        home: list[float] | None = None,
    ) -> Trial:
        live, is_cued = self.take_settings(), isinstance(plugin, Cued)
        place = {"block": labels["block"], "trial": labels["trial"]}
        shown_target = None

        def advance(state: str, target: list[float] | None, **fields: Any) -> Shown:
            nonlocal shown_target
            if target and not shown_target:
                shown_target = target
                self._link.event("target", place | {"target": target})
            self.scene = [] if fields["scene"] is not None else None
            before = self.shown
            shown = self.advance(state, target=target, open_loop=is_cued, score=self._score, **place, **fields)
            if self._search and target:
                self._search.watch(before, shown, target, live)
            return shown

        screen = Screen(self.shown, advance, self._in_force, rng, last, 0.0 if is_cued else self._assistance(), home)
        labels = labels | {"open_loop": is_cued, "settings": live}
        try:
            trial = screen._trial(**plain(plugin.trial(screen)) | labels)
        except Interrupted:
            trial = screen._trial("interrupted", **labels)
        if trial.end_seq == trial.start_seq and trial.outcome != "interrupted":
            raise SpikebandError(f"the task of block {place['block']} ended a trial without showing anything")
        self.record(trial)
        return trial
