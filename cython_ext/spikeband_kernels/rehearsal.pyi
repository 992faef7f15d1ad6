import numpy as np

from spikeband_kernels.output_filter import VelocityFilter

class Steering:
    """A user who sees the cursor `delay` bins late, and rolls that forward with its own last `foreseen` pushes.

    It sees the target `target_delay` bins late.
    It expects velocity = inertia · velocity + drive · push. It pushes toward the target as hard as `pushes` says for
    that distance, less `braking` times the velocity that it believes in. Velocities are per second.
    """

    def __init__(
        self,
        distances: np.ndarray,
        pushes: np.ndarray,
        braking: float,
        delay: int,
        target_delay: int,
        foreseen: int,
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
    ) -> tuple[float, float, float, float, float]:
        """Trials on these targets, over as many bins as `noise` has. `hold` and `timeout` are in bins.

        Returns the mean bit rate and the share of successes; and of those the mean time to the target, orbiting
        time and path efficiency.

        The decoder gives the noise, and response @ [push, position, 1] smoothed by `lag`. Then comes the filter.
        A user who `learns` keeps fitting its inertia and drive to the screen.
        """
