import numpy as np

class Reference:
    """The common average: each sample less the mean of its array's finite samples. An array is a run of channels."""

    def __init__(self, channels: int, array_channels: int) -> None: ...

class Regression(Reference):
    """Each sample less its prediction from the other channels of its array.

    `weights` is float32 of (channels, array channels): how much a channel counts toward each one of its array. A
    channel stops counting with its first sample that is not finite or reaches the `rail`.
    """

    def __init__(self, weights: np.ndarray, rail: float) -> None: ...
    def restart(self) -> None:
        """Take the next sample as each channel's zero."""

    def predict_from(self, is_sound: np.ndarray) -> None:
        """Let exactly the channels count that have a 1 in this uint8 array."""
