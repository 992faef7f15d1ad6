"""The biofeedback task (Milekovic et al. 2019): keep a cursor on a target that moves every few seconds."""

import math
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Trial
from spikeband.protocol.quality import Flag
from spikeband_clients.tasks.scoring import Shown
from spikeband_clients.tasks.settings import BiofeedbackSettings
from spikeband_clients.tasks.task import Task

TARGETS = np.linspace(0.1025, 0.8975, 10).round(6)
RADIUS = 0.0875 / 2
POINTS = 0.0167  # for each step of the streak so far
ACTION_S = 1.5
CUED = "Try to move when the screen says Move, and rest in between"
REST = "Rest, and do not try to move the cursor"
EXPLORE = "Find out how you can move the cursor up and down"
TEST = "Keep the cursor on the target"


def edge_distance(cursor: Any, target: Any) -> np.ndarray:
    """0 while the cursor touches the target."""
    return np.maximum(np.abs(np.subtract(cursor, target)) - RADIUS, 0)


class BiofeedbackTask(Task):
    name, kind = "biofeedback", "cursor"
    about = "Cued movements choose an electrode. After a rest and two blocks of free practice come the test blocks."

    @property
    def _plan(self) -> BiofeedbackSettings:
        return BiofeedbackSettings.of(self._settings)

    def _protocol(self) -> None:
        """Without a decoder from an earlier day, it begins with cued movements to choose the electrode and band."""
        plan, training = self._plan, self._settings.training.model_dump(exclude_unset=True)

        def train(method: str, block: str, **fields: Any) -> None:
            if block:
                self.change("train", method=method, block=block, **fields)

        def explore() -> str:
            return self.step("exploration", lambda: self.run_free("exploration", plan.exploration_s))

        cued = self.step("cued", lambda: self._has_decoder() or self.run_cues())
        self.step("train", partial(train, "biofeedback", cued, settings=training))
        calibration = self.step("calibration", lambda: self.run_free("calibration", plan.calibration_s, cue="rest"))
        self.step("train", partial(train, "normalise", calibration, settings=training))
        for _ in range(2):
            block = explore()
            self.step("train", partial(train, "rescale", block))
        if plan.practice_block:
            self.step("practice", lambda: self.run_block("practice", plan.test_targets))
            explore()
        for _ in range(plan.test_blocks):
            self.step("test", lambda: self.run_block("test", plan.test_targets))

    def _has_decoder(self) -> bool:
        """Only a cursor can read field potentials."""
        return self.shown.source in self.status()["decoder_traits"]

    def run_cues(self) -> str:
        plan, (name, _) = self._plan, self._begin("cued", self._plan.cues, "cue", CUED)
        for number in range(plan.cues):
            # An uneven wait, so that the cue cannot be anticipated.
            self._show(
                (plan.cue_every_s - ACTION_S) * self._rng.uniform(0.8, 1.2),
                block=name,
                cue="rest",
                target=[0.0],
                step=number,
            )
            self._show(ACTION_S, block=name, cue="move", target=[1.0], trial=number)
            self.on_step()
        self._show(0.5, block=name, cue="rest", target=[0.0])
        return name

    def run_free(self, name: str, seconds: float, **fields: Any) -> str:
        """A block without targets."""
        name, _ = self._begin(name, math.ceil(seconds), "second", REST if fields.get("cue") else EXPLORE)
        for second in range(math.ceil(seconds)):
            self._show(min(1.0, seconds - second), block=name, step=second, **fields)
            self.on_step()
        return name

    def run_block(self, name: str, trials: int) -> str:
        """Each of the ten places comes up equally often, in random order."""
        if not (cursors := len(self.shown.position)):
            raise SpikebandError("a test block needs a cursor: run the protocol, or start the server with --decoder")
        name, finished = self._begin(name, trials, "trial", TEST)
        self._streak, self._points = 0, 0.0
        places = np.array(
            [self._rng.permutation(np.resize(self._rng.permutation(TARGETS), trials)) for _ in range(cursors)]
        )
        for number, target in enumerate(places.T[finished:].tolist(), finished):
            while self._run_trial(name, number, target).outcome == "interrupted":
                pass
        return name

    def _begin(self, name: str, total: int, unit: str, instruction: str) -> tuple[str, int]:
        about = {"unit": unit, "instruction": instruction, "shows_hand": False}
        return self.begin_block(name, total, goes_on=unit == "trial", **about)

    def _run_trial(self, block: str, number: int, target: list[float]) -> Trial:
        while self.shown.quality.is_still or len(self.shown.position) != len(target) or self._link.has_waiting_swap:
            self.advance("rest")
        start = last = self.shown
        labels: dict[str, Any] = {"block": block, "trial": number, "target": target}
        self._link.event("target", labels)
        distances: list[float] = []
        while last.t - start.t < self._plan.target_s - 1e-9:
            last = self.advance("hold" if self._streak else "reach", radius=RADIUS, score=round(self._points), **labels)
            if _interrupts(start, last):
                last, distances = start, []
                break
            distances.append(float(edge_distance(last.position, target).mean()))
            self._streak = 0 if distances[-1] else self._streak + 1
            self._points += POINTS * self._streak
        outcome = "interrupted"
        if distances:
            outcome = "success" if 0 in distances else "timeout"
        trial = Trial(
            **labels,
            outcome=outcome,
            source=start.source,
            origin=start.origin,
            epoch=start.epoch,
            start_seq=start.seq,
            end_seq=last.seq,
            start_t=start.t,
            end_t=last.t,
            start=start.position,
            radius=RADIUS,
            hold_s=0.0,
            distance=fmean(distances) if distances else None,
        )
        self.record(trial)
        return trial

    def _show(self, seconds: float, **fields: Any) -> None:
        """The time in which the subject cannot work does not count."""
        for _ in range(round(seconds / self._link.bin_s)):
            while self.shown.quality.without([Flag.NO_HAND]).is_still:
                self.advance("rest")
            self.advance("reach", **fields)


def _interrupts(start: Shown, now: Shown) -> bool:
    is_same_run = now.epoch == start.epoch and now.seq >= start.seq
    is_same_cursor = now.lineage == start.lineage and len(now.position) == len(start.position)
    return now.quality.is_still or not (is_same_run and is_same_cursor)
