"""An instructed-delay reach: the target shows in grey, and the subject must wait where it is until that lights up."""

import math
from typing import Any

from spikeband_clients.plugins import Screen, TaskPlugin
from spikeband_example.settings import DelayedSettings

STRAY = 0.3


class DelayedReach(TaskPlugin):
    def trial(self, screen: Screen) -> dict[str, Any]:
        start, target = screen.position, screen.rng.uniform(0.15, 0.85, len(screen.position)).tolist()
        delay_s = screen.rng.uniform(0.1, 1) * DelayedSettings.of(screen.settings).longest_delay_s
        square = {"shape": "square", "at": target, "radius": screen.radius}
        while screen.t < delay_s:
            screen.show("delay", target=start, scene=[square])
            if math.dist(screen.position, start) > STRAY:
                return {"outcome": "early", "delay_s": delay_s}
        return {"outcome": screen.reach(target, scene=[square | {"is_target": True}]), "delay_s": delay_s}
