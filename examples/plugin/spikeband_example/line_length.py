"""Line length: the mean size of the step between samples, in µV."""

import numpy as np

from spikeband.plugins import FeaturePlugin
from spikeband_example.settings import LineLengthSettings


class LineLength(FeaturePlugin):
    def compute(self, microvolts: np.ndarray, rate_hz: float, settings: LineLengthSettings) -> np.ndarray:
        steps = np.abs(microvolts[settings.step :] - microvolts[: -settings.step])
        return steps.sum(axis=0) / max(1, len(steps))
