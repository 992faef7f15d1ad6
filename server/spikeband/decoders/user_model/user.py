"""Fits the feedback-control model of Willett et al. 2019 to a closed-loop block. docs/methods.md has the method."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize, signal

from spikeband.decoders.output_filter import kept_share
from spikeband.decoders.user_model.block import Seen
from spikeband_kernels.rehearsal import Steering

DISTANCES = np.array([0, 0.04, 0.09, 0.17, 0.3, 0.55])
MOST_BRAKING = 0.6  # beyond it, a brake cannot be told from a decoder with less lag
NEURAL_LAG_S = 0.06  # activity follows the push, and partly the movement that it would cause
NOISE_MEMORY_S = 1.0
PLAUSIBLE = 6.0  # the most by which the log likelihood of a user may fall short of the best one's
HOPELESS = 40.0  # and by which it does where no further delay is tried
_SEARCHED: dict[str, tuple[float, ...]] = {
    "delay_s": (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5),
    "target_delay_s": (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6),
    "lag_s": (0.0, 0.04, 0.08, 0.13, 0.2, 0.3, 0.45, 0.7, 1.0),
    "expected_speed": (0.0, 0.2, 0.35, 0.5, 0.7, 1.0, 1.5, 2.2, 3.2),
    "expected_lag_s": (0.0, 0.05, 0.1, 0.2, 0.4, 0.8),
}


@dataclass(frozen=True)
class Loop:
    """A user, and how a decoder's output answers to that user's push."""

    bin_s: float
    delay_s: float = 0.2  # with which it sees the cursor
    expected_speed: float = 1.0  # how fast it expects the fingers to go at a full push, in range per second
    expected_lag_s: float = 0.1  # and how soon
    pushes: np.ndarray = dataclasses.field(default_factory=lambda: np.sqrt(DISTANCES / DISTANCES[-1]))
    braking: float = 0.0
    target_delay_s: float = 0.2  # with which it sets off toward a new target
    unnoticed_s: float = 0.0  # a further delay of the cursor, which it does not allow for
    lag_s: float = 0.2  # of the output behind the push
    response: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((0, 0)))  # to [push, position, 1]
    noise: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((0, 0)))  # what is left of the output
    misfit: float = np.inf  # the log variance of what the noise's own past does not explain

    @property
    def speed(self) -> float:
        """The output at a full push."""
        return float(np.trace(self.response)) / len(self.response)

    def packed(self) -> np.ndarray:
        """The user alone."""
        expected = self.expected_speed, self.expected_lag_s
        return np.array([self.delay_s, *expected, self.braking, *self.pushes, self.target_delay_s])

    @classmethod
    def unpacked(cls, packed: np.ndarray, bin_s: float) -> "Loop":
        """An earlier release's has one delay for the cursor and the target."""
        delay_s, speed, lag_s, braking = packed[:4].tolist()
        pushes, more = np.split(packed[4:], [len(DISTANCES)])
        return cls(bin_s, delay_s, speed, lag_s, pushes, braking, float(more[0]) if len(more) else delay_s)

    def steering(self) -> Steering:
        inertia = kept_share(self.expected_lag_s, self.bin_s)
        expected = inertia, (1 - inertia) * self.expected_speed
        known, target, unnoticed = (
            round(each / self.bin_s) for each in (self.delay_s, self.target_delay_s, self.unnoticed_s)
        )
        return Steering(DISTANCES, self.pushes, self.braking, known + unnoticed, target, known, *expected, self.bin_s)

    def push(self, seen: Seen) -> np.ndarray:
        """As it shows in the neural activity."""
        return smoothed(self.steering().follow(seen.position, seen.velocity, seen.target)[0], NEURAL_LAG_S, self.bin_s)


def fit(seen: Seen, output: np.ndarray) -> list[Loop]:
    """A few users who fit about equally well and differ as much as they can. The best of all is first.

    `output` is (bins, fingers): the velocity that a decoder gave in this block, or would have given.
    """
    predicting = _begun(Loop(seen.bin_s), output)
    not_predicting = dataclasses.replace(predicting, expected_speed=0.0, expected_lag_s=0.0)
    found = _by_delay(predicting, ("lag_s", "target_delay_s", "expected_speed", "expected_lag_s"), seen, output)
    found += _by_delay(not_predicting, ("lag_s", "target_delay_s"), seen, output)
    found.sort(key=lambda each: each.misfit)
    plausible = [each for each in found if _shortfall(each, found[0]) < PLAUSIBLE]
    # The hardest to serve are those who see the cursor latest, with and without predicting it.
    latest = {bool(each.expected_speed): each for each in sorted(plausible, key=lambda each: each.delay_s)}
    return [found[0], *(each for each in latest.values() if each is not found[0])]


def with_decoder(user: Loop, seen: Seen, output: np.ndarray) -> Loop:
    """The same user, with another decoder."""
    return _climbed(_settled(_begun(user, output), seen, output, False), "lag_s", seen, output, fits_policy=False)


def _shortfall(loop: Loop, best: Loop) -> float:
    """Of its log likelihood."""
    return (loop.misfit - best.misfit) * loop.noise.size / 2


def _begun(loop: Loop, output: np.ndarray) -> Loop:
    return dataclasses.replace(loop, response=np.eye(output.shape[1], 2 * output.shape[1] + 1), noise=output)


def _by_delay(loop: Loop, free: tuple[str, ...], seen: Seen, output: np.ndarray) -> list[Loop]:
    """From the loop's own delay it goes both ways, and fits the `free` values again at each step."""

    def fitted(loop: Loop) -> Loop:
        loop = _settled(loop, seen, output, fits_policy=True)
        for name in free:
            loop = _climbed(loop, name, seen, output, fits_policy=True)
        return loop

    found = [first := fitted(fitted(loop))]
    delays = _SEARCHED["delay_s"]
    place = delays.index(loop.delay_s)
    for onward in (delays[place + 1 :], delays[:place][::-1]):
        last = first
        for delay_s in onward:
            last = fitted(dataclasses.replace(last, delay_s=delay_s))
            found.append(last)
            if _shortfall(last, min(found, key=lambda each: each.misfit)) > HOPELESS:
                break
    return found


def _climbed(loop: Loop, name: str, seen: Seen, output: np.ndarray, fits_policy: bool) -> Loop:
    """Moves one value along its grid, for as long as that fits better."""
    values = _SEARCHED[name]
    place = values.index(getattr(loop, name))
    for onward in (values[place + 1 :], values[:place][::-1]):
        before = loop
        for value in onward:
            change: dict[str, Any] = {name: value}
            tried = _improved(dataclasses.replace(loop, **change), seen, output, fits_policy)
            if tried.misfit >= loop.misfit:
                break
            loop = _improved(tried, seen, output, fits_policy)
        if loop is not before:
            break
    return loop


def _settled(loop: Loop, seen: Seen, output: np.ndarray, fits_policy: bool) -> Loop:
    return _improved(_improved(loop, seen, output, fits_policy), seen, output, fits_policy)


def smoothed(values: np.ndarray, lag_s: float, bin_s: float) -> np.ndarray:
    kept = kept_share(lag_s, bin_s)
    return values[0] + signal.lfilter([1 - kept], [1, -kept], values - values[0], axis=0)


def _improved(loop: Loop, seen: Seen, output: np.ndarray, fits_policy: bool) -> Loop:
    """One round: the policy for the response so far, and then the response for that policy.

    Slow noise moves the fingers, and the user pushes against it. Plain least squares would take that for a weak
    push, so both sides are first filtered by what makes the noise white.
    """
    bins, fingers = output.shape
    _, error, believed = loop.steering().follow(seen.position, seen.velocity, seen.target)
    distance = np.linalg.norm(error, axis=1, keepdims=True) + 1e-12
    ramps = np.clip((distance - DISTANCES[:-1]) / np.diff(DISTANCES), 0, 1)
    parts = np.concatenate([(error / distance)[:, :, None] * ramps[:, None], -believed[:, :, None]], axis=2)
    causes = smoothed(np.hstack([parts.reshape(bins, -1), seen.before]), loop.lag_s, loop.bin_s)
    plain = np.hstack([causes, np.ones((bins, 1)), output])
    whitening = _whitening(loop.noise, round(NOISE_MEMORY_S / loop.bin_s))
    white = signal.lfilter(whitening, 1, plain, axis=0)[len(whitening) :]
    products, count = white.T @ white, parts[0].size

    weights = np.append(np.diff(loop.pushes), loop.braking)
    if fits_policy:
        weights = _policy(products, count, loop.response, weights)
    reduce = linalg.block_diag(np.kron(np.eye(fingers), weights[:, None]), np.eye(2 * fingers + 1))
    products, size = reduce.T @ products @ reduce, 2 * fingers + 1
    response = np.linalg.lstsq(products[:size, :size], products[:size, size:])[0].T.copy()
    left = np.trace(products[size:, size:] - response @ products[:size, size:]) / len(white)
    # The filter hides what is slow, so the bias is taken from the plain data.
    push, place = np.hsplit(plain @ reduce[:, :size], [fingers])
    unpushed = output - push @ response[:, :fingers].T
    response[:, fingers:] = np.linalg.lstsq(place.T @ place, place.T @ unpushed)[0].T
    found = {"pushes": np.append(0, weights[:-1].cumsum()), "braking": weights[-1], "misfit": np.log(max(left, 1e-30))}
    return dataclasses.replace(loop, response=response, noise=unpushed - place @ response[:, fingers:].T, **found)


def _policy(products: np.ndarray, count: int, response: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The rise of the push over each stretch of distance, to a full push of 1, and the brake. None is negative."""
    fingers = len(response)
    mixing, rest = response[:, :fingers], np.hstack([-response[:, fingers:], np.eye(fingers)])
    squares = np.einsum(
        "ac,abcd->bd", mixing.T @ mixing, products[:count, :count].reshape(fingers, -1, fingers, len(before))
    )
    crossed = np.einsum("fa,abf->b", mixing, (products[:count, count:] @ rest.T).reshape(fingers, -1, fingers))
    root = linalg.cholesky(squares + (1e-6 * np.trace(squares) + 1e-30) * np.eye(len(squares)))
    weights = optimize.nnls(root, linalg.solve_triangular(root, crossed, trans="T"))[0]
    if not weights[:-1].any():  # the output shows no push at all
        return before
    return np.minimum(weights / weights[:-1].sum(), [np.inf] * (len(weights) - 1) + [MOST_BRAKING])


def _whitening(noise: np.ndarray, order: int) -> np.ndarray:
    """The filter that leaves of the noise only what its past does not predict."""
    centred, order = noise - noise.mean(axis=0), min(max(order, 1), 40)
    if not centred.any():
        return np.ones(1)
    lagged = np.array([np.vdot(centred[lag:], centred[: len(centred) - lag]) for lag in range(order + 1)])
    return np.append(1, -linalg.solve_toeplitz(lagged[:-1], lagged[1:]))
