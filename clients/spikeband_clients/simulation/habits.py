"""Ways in which a real user differs from a feedback controller. The decoders' model of the user has none of them."""

import math

import numpy as np

from spikeband.decoders.output_filter import kept_share
from spikeband_clients.simulation.settings import SubjectSettings

LAPSE_S = 1.5  # on average
WANDER_S = 0.3  # how long an error of the command lasts


class Habits:
    """With the default settings it changes nothing."""

    def __init__(self, settings: SubjectSettings, bin_s: float, rng: np.random.Generator) -> None:
        self._settings, self._bin_s, self._rng = settings, bin_s, rng
        self._effector: np.ndarray | None = None
        self._target: list[float] | None = None
        self._idle_s = 0.0  # that is left of a lapse or a hesitation
        self._decision, self._decision_s = np.zeros(settings.fingers), 0.0  # and for how long it still stands
        self._wander = np.zeros(settings.fingers)

    @property
    def is_idle(self) -> bool:
        return self._idle_s > 0

    def effector(self, position: list[float], velocity: list[float]) -> tuple[list[float], list[float]]:
        """What it watches: a prosthesis, which trails the published position. The task scores the latter."""
        if not self._settings.effector_lag_s:
            return position, velocity
        before = np.array(position) if self._effector is None else self._effector
        self._effector = position + kept_share(self._settings.effector_lag_s, self._bin_s) * (before - position)
        return self._effector.tolist(), ((self._effector - before) / self._bin_s).tolist()

    def decided(self, wanted: np.ndarray, target: list[float] | None) -> np.ndarray:
        """The push that it means to give, where a steady and attentive user would give `wanted`."""
        settings, rng = self._settings, self._rng
        if target != self._target and settings.hesitation_s:
            self._idle_s = max(self._idle_s, rng.exponential(settings.hesitation_s))
        if settings.lapses_per_min and rng.random() < settings.lapses_per_min / 60 * self._bin_s:
            self._idle_s = rng.exponential(LAPSE_S)
        self._target = target
        self._idle_s -= self._bin_s
        self._decision_s -= self._bin_s
        if self.is_idle:
            return 0 * wanted
        if settings.one_at_a_time:
            wanted = np.linalg.norm(wanted) * np.sign(wanted) * (np.arange(len(wanted)) == np.abs(wanted).argmax())
        if not settings.decision_s:
            return wanted
        if self._decision_s <= 0:
            self._decision, self._decision_s = wanted, settings.decision_s * rng.uniform(0.5, 1.5)
        return self._decision

    def carried_out(self, push: np.ndarray) -> np.ndarray:
        """The command that its brain really gives. It does not know of the difference."""
        settings = self._settings
        if settings.aim_error_deg and len(push) > 1:
            cos, sin = (along(math.radians(settings.aim_error_deg)) for along in (math.cos, math.sin))
            push = np.array([cos * push[0] - sin * push[1], sin * push[0] + cos * push[1], *push[2:]])
        if settings.command_noise:
            kept = kept_share(WANDER_S, self._bin_s)
            self._wander = kept * self._wander + math.sqrt(1 - kept**2) * self._rng.standard_normal(len(push))
            push = push + settings.command_noise * np.linalg.norm(push) * self._wander
        return push
