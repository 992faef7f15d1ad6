import numpy as np

class Reference:
    """An array is a run of channels."""

    def predict_from(self, is_sound: np.ndarray) -> None:
        """Let exactly the channels count that have a 1 in this uint8 array."""

class Average(Reference):
    """Each sample less the mean of its array's finite samples. If a band-pass follows, a change makes no step."""

    def __init__(self, channels: int, array_channels: int, is_filtered: bool) -> None: ...

class Regression(Reference):
    """Each sample less its prediction from the other channels of its array.

    `weights` is float32 of (channels, array channels): how much a channel counts toward each one of its array. A
    channel stops counting with its first sample that is not finite or reaches the `rail`.
    """

    def __init__(self, weights: np.ndarray, rail: float) -> None: ...
    def restart(self) -> None:
        """Take the next sample as each channel's zero."""
