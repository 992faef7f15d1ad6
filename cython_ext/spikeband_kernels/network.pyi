import numpy as np

class NetworkStepper:
    """Averages `inputs` (bins × channels, newest first) over spans, and runs three float32 layers on them.

    The outputs are positions and then velocities per bin. The position moves by the velocity, and
    then by `pull` times its distance from the network's own.
    """

    def __init__(
        self,
        inputs: np.ndarray,
        span_ends: np.ndarray,
        first: np.ndarray,
        second: np.ndarray,
        last: np.ndarray,
        position: np.ndarray,
        pull: float,
        low: float,
        high: float,
        bin_s: float,
    ) -> None: ...
    def move_to(self, position: list[float]) -> None: ...
    def step(self) -> tuple[list[float], list[float]]: ...
