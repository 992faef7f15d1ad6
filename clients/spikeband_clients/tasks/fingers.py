"""The finger task: move every finger group into its target, and hold."""

from dataclasses import dataclass
from typing import Any

from spikeband_clients.tasks import targets
from spikeband_clients.tasks.plugin import Screen, TaskPlugin
from spikeband_clients.tasks.settings import TaskSettings


class Fingers(TaskPlugin):
    about = "Hand control, then a Kalman filter trained on it, then ReFIT. For a subject who can move."
    instruction = "Move each finger into its ring, and hold it there"

    def trial(self, screen: Screen) -> dict[str, Any]:
        fingers, last = len(screen.position), screen.last
        if TaskSettings.of(screen.settings).style == "random":
            target = targets.scattered(screen.rng, fingers, screen.radius)
        else:
            target = targets.centre_out(
                screen.rng, fingers, last.target if last else None, not last or last.outcome == "success"
            )
        return {"outcome": screen.reach(target)}


class Observation(Fingers):
    about = "The subject watches the computer do the task, and then takes over. For a subject who cannot move."
    begins_with = "watching"


class CarryOver(Fingers):
    about = "Brings an earlier day's decoder up to date in two assisted blocks. Load it and put it to use first."
    begins_with = "decoder"


class FourDof(TaskPlugin):
    """After Willsey et al. 2025. The values are the thumb's flexion and abduction, index-middle, and ring-small."""

    about = "Four degrees of freedom: the thumb in two, and two finger groups. Hand control, Kalman filter, ReFIT."
    instruction = "Move the thumb and the fingers into their rings, and hold them there"
    has_thumb = True
    dimensions = 4

    def trial(self, screen: Screen) -> dict[str, Any]:
        last = screen.last.target if screen.last else [targets.CENTRE] * 4
        return {"outcome": screen.reach(targets.two_of_three(screen.rng, last, screen.radius))}


@dataclass
class Cued(TaskPlugin):
    """One of a recording's own targets."""

    target: list[float]
    radius: float
    duration_s: float

    def trial(self, screen: Screen) -> dict[str, Any]:
        screen.timeout_s = self.duration_s
        return {"outcome": screen.reach(self.target, radius=self.radius)}
