"""The biofeedback task (Milekovic et al. 2019): keep a cursor on a target that moves every few seconds."""

import math
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Trial
from spikeband_clients.tasks.settings import BiofeedbackSettings
from spikeband_clients.tasks.task import Task

TARGETS = np.linspace(0.1025, 0.8975, 10).round(6)
RADIUS = 0.0875 / 2
POINTS = 0.0167  # for each step of the streak so far
ACTION_S = 1.5


def edge_distance(cursor: Any, target: Any) -> np.ndarray:
    """0 while the cursor touches the target."""
    return np.maximum(np.abs(np.subtract(cursor, target)) - RADIUS, 0)


class BiofeedbackTask(Task):
    name, kind = "biofeedback", "cursor"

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
        plan, (name, _) = self._plan, self.begin_block("cued", self._plan.cues)
        for number in range(plan.cues):
            # An uneven wait, so that the cue cannot be anticipated.
            self._show(
                (plan.cue_every_s - ACTION_S) * self._rng.uniform(0.8, 1.2), block=name, cue="rest", target=[0.0]
            )
            self._show(ACTION_S, block=name, cue="move", target=[1.0], trial=number)
            self.on_step()
        self._show(0.5, block=name, cue="rest", target=[0.0])
        return name

    def run_free(self, name: str, seconds: float, **fields: Any) -> str:
        """A block without targets."""
        name, _ = self.begin_block(name, math.ceil(seconds))
        for second in range(math.ceil(seconds)):
            self._show(min(1.0, seconds - second), block=name, **fields)
            self.on_step()
        return name

    def run_block(self, name: str, trials: int) -> str:
        """Each of the ten places comes up equally often, in random order."""
        if not (cursors := len(self.shown.position)):
            raise SpikebandError("a test block needs a cursor: run the protocol, or start the server with --decoder")
        (name, finished), streak, points = self.begin_block(name, trials, goes_on=True), 0, 0.0
        places = np.array(
            [self._rng.permutation(np.resize(self._rng.permutation(TARGETS), trials)) for _ in range(cursors)]
        )
        for number, target in enumerate(places.T[finished:].tolist(), finished):
            while self.shown.quality.is_still or len(self.shown.position) != cursors:
                self.advance("rest")
            start = last = self.shown
            self._link.event("target", {"block": name, "trial": number, "target": target})
            distances: list[float] = []
            while (
                is_whole := last.seq >= start.seq and last.epoch == start.epoch
            ) and last.t - start.t < self._plan.target_s - 1e-9:
                state, score = "hold" if streak else "reach", round(points)
                last = self.advance(state, block=name, trial=number, target=target, radius=RADIUS, score=score)
                if len(last.position) != cursors or last.quality.is_still:
                    is_whole = False
                    break
                distances.append(float(edge_distance(last.position, target).mean()))
                streak = 0 if distances[-1] else streak + 1
                points += POINTS * streak
            end = last if is_whole else start
            outcome = "interrupted" if not is_whole else "success" if 0 in distances else "timeout"
            extent = {
                "epoch": start.epoch,
                "start_seq": start.seq,
                "end_seq": end.seq,
                "start_t": start.t,
                "end_t": end.t,
            }
            place = {"start": start.position, "target": target, "radius": RADIUS, "hold_s": 0.0}
            labels = {"block": name, "trial": number, "outcome": outcome, "source": start.source}
            self.record(
                Trial.model_validate(labels | extent | place | {"distance": fmean(distances) if is_whole else None})
            )
        return name

    def _show(self, seconds: float, **fields: Any) -> None:
        for _ in range(round(seconds / self._link.bin_s)):
            self.advance("reach", **fields)
