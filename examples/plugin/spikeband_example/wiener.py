"""A Wiener filter: ridge regression from the last few bins to position and velocity."""

import numpy as np

from spikeband.plugins import DecoderPlugin, TrainingData
from spikeband_example.settings import WienerSettings

PULL_S = 0.15


class Wiener(DecoderPlugin):
    history_s = 0.15

    def fit(self, data: TrainingData, settings: WienerSettings) -> dict[str, np.ndarray]:
        inputs, labels = data.inputs, np.hstack([data.position, data.velocity])
        squares = inputs.T @ inputs + settings.ridge * len(inputs) * np.eye(inputs.shape[1])
        weights = np.linalg.solve(squares, inputs.T @ (labels - labels.mean(axis=0)))
        # On a replay nobody corrects a drift, so the fingers are drawn toward the decoded position.
        pull = 0.0 if data.is_for_closed_loop else 1 / PULL_S
        return {"weights": weights, "offset": labels.mean(axis=0), "pull": np.array(pull)}

    def step(
        self, arrays: dict[str, np.ndarray], inputs: np.ndarray, position: np.ndarray, state: None
    ) -> tuple[np.ndarray, None]:
        decoded_position, velocity = np.split(inputs @ arrays["weights"] + arrays["offset"], 2)
        return velocity + arrays["pull"] * (decoded_position - position), None
