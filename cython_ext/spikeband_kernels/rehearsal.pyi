import numpy as np

from spikeband_kernels.output_filter import VelocityFilter

class Steering:
    """A user who sees the screen `delay` bins late, and rolls that forward with its own pushes since then.

    It expects velocity = inertia · velocity + drive · push. It pushes toward the target as hard as `pushes` says for
    that distance, less `braking` times the velocity that it believes in. Velocities are per second.
    """

    def __init__(
        self,
        distances: np.ndarray,
        pushes: np.ndarray,
        braking: float,
        delay: int,
        inertia: float,
        drive: float,
        bin_s: float,
    ) -> None: ...
    def follow(self, position: np.ndarray, velocity: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The push, the believed way to the target, and the believed velocity. All arrays are (bins, fingers)."""

    def rehearse(
        self,
        response: np.ndarray,
        lag: float,
        noise: np.ndarray,
        filter: VelocityFilter,
        targets: np.ndarray,
        radius: float,
        hold: int,
        timeout: int,
        learns: bool,
    ) -> float:
        """The mean bit rate on these targets, over as many bins as `noise` has. `hold` and `timeout` are in bins.

        The decoder gives the noise, and response @ [push, position, 1] smoothed by `lag`. Then comes the filter.
        A user who `learns` keeps fitting its inertia and drive to the screen.
        """
