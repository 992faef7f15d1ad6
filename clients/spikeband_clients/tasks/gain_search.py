"""Finds the output's gain and smoothing from trials, by Bayesian optimisation. docs/methods.md has the equations."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from spikeband.decoders.output_filter import OutputFilter
from spikeband.protocol.messages import Trial
from spikeband_clients.tasks.scoring import Shown

KEYS = ("output.gain", "output.smoothing_s")
OCTAVES = np.arange(-12, 13) / 6  # from the gain that it begins with
SMOOTHINGS_S = (0.0, 0.05, 0.1, 0.2, 0.3)
FIRST_OCTAVES = (0, -2 / 3, 1 / 2) * 2  # which it tries in turn, before it has anything to go by
TRIALS_EACH = 2  # in a row at one setting: in the centre-out task, one outward and one back
# These describe the bit rate as a share of its mean.
TRIAL_NOISE = 0.45
OCTAVE_SCALE, SMOOTHING_SCALE_S = 1.6, 0.8  # over which its difference from a guess changes
LOSS_AN_OCTAVE, LOSS_A_SECOND = 0.12, 1.5  # the first guess, away from the settings that it begins with
MODEL_LOSS_A_SECOND = 0.4
GUESS_ERROR, MODEL_ERROR = 0.3, 0.15  # of that guess, and of a model of the user
CURIOSITY = 2.0  # standard deviations that count in favour of a setting while it searches

Guess = Callable[[np.ndarray], np.ndarray]  # from rows of a gain and a smoothing, to shares of the mean bit rate


class GainSearch:
    """What it tries depends on nothing but the trials so far, so it can go on after a crash."""

    def __init__(self, gain: float, smoothing_s: float, bin_s: float) -> None:
        self._gain, self._smoothing_s, self._bin_s = gain, smoothing_s, bin_s
        gains = sorted({self._gain_at(octaves) for octaves in OCTAVES})
        self._candidates = np.array(list(itertools.product(gains, sorted({*SMOOTHINGS_S, smoothing_s}))))
        self._bins: list[np.ndarray] = []  # each with the position, the velocity, the target and the decoder's output

    def next(self, trials: Sequence[Trial]) -> dict[str, float]:
        """The settings for the trial after these."""
        turn = len(trials) // TRIALS_EACH
        if turn < len(FIRST_OCTAVES):
            return dict(zip(KEYS, (self._gain_at(FIRST_OCTAVES[turn]), self._smoothing_s), strict=True))
        return self._best(trials[: turn * TRIALS_EACH], self._first_guess, GUESS_ERROR, CURIOSITY)

    def watch(self, before: Shown, now: Shown, target: list[float], settings: dict[str, float]) -> None:
        """A bin of a trial."""
        if before.velocity and now.velocity and not now.quality.is_still and len(now.velocity) == len(target):
            output = OutputFilter(settings[KEYS[0]], settings[KEYS[1]]).undone(
                np.array([before.velocity, now.velocity]), self._bin_s
            )
            self._bins.append(np.array([now.position, now.velocity, target, output[1]]))

    def best(self, trials: Sequence[Trial]) -> dict[str, float]:
        """It takes a second or two, to fit a model of the user to the bins."""
        modelled = self._modelled(trials)
        if modelled is None:
            return self._best(trials, self._first_guess, GUESS_ERROR, -1.0)
        return self._best(trials, modelled, MODEL_ERROR, -1.0)

    def _gain_at(self, octaves: float) -> float:
        return self._gain if octaves == 0 else float(f"{np.clip(self._gain * 2**octaves, 0.01, 100):.2g}")

    def _first_guess(self, settings: np.ndarray) -> np.ndarray:
        octaves, longer_s = np.log2(settings[:, 0] / self._gain), settings[:, 1] - self._smoothing_s
        return 1 - LOSS_AN_OCTAVE * octaves**2 - LOSS_A_SECOND * np.abs(longer_s)

    def _modelled(self, trials: Sequence[Trial]) -> Guess | None:
        """A trial's bit rate is noisy, where its bins say much about how the user steers."""
        from spikeband.decoders.user_model import block, search, user  # SciPy is slow to load, and rarely needed

        if not self._bins:
            return None
        position, velocity, target, output = np.array(self._bins).swapaxes(0, 1).copy()
        seen = block.Seen(position, velocity, target, trials[-1].radius, self._bin_s)
        if not seen.is_enough:
            return None
        loops = user.fit(seen, output)
        rates = {
            (gain, smoothing_s): np.mean(
                [search.bit_rate(each, seen, OutputFilter(gain, smoothing_s)) for each in loops]
            )
            for gain, smoothing_s in self._candidates.tolist()
        }
        mean = np.mean([rates.get((trial.settings[KEYS[0]], trial.settings[KEYS[1]]), 0) for trial in trials])
        if not mean:
            return None

        def guess(settings: np.ndarray) -> np.ndarray:
            # The model takes a decoder's own smoothing for a plain lag, and so expects too much of more.
            caution = MODEL_LOSS_A_SECOND * np.maximum(settings[:, 1] - self._smoothing_s, 0)
            return np.array([rates.get(tuple(each), mean) for each in settings.tolist()]) / mean - caution

        return guess

    def _best(self, trials: Sequence[Trial], guess: Guess, error: float, curiosity: float) -> dict[str, float]:
        """By a Gaussian process for how the trials differ from the guess."""
        scored = [trial for trial in trials if trial.bit_rate is not None]
        tried = np.array([[trial.settings[key] for key in KEYS] for trial in scored]).reshape(-1, 2)
        rates = np.array([trial.bit_rate for trial in scored], float)
        shares = rates / rates.mean() if rates.any() else rates
        across = error**2 * _likeness(self._candidates, tried)
        weights = across @ np.linalg.inv(error**2 * _likeness(tried, tried) + TRIAL_NOISE**2 * np.eye(len(tried)))
        mean = guess(self._candidates) + weights @ (shares - guess(tried))
        deviation = np.sqrt(error**2 - (weights * across).sum(axis=1))
        return dict(zip(KEYS, self._candidates[np.argmax(mean + curiosity * deviation)].tolist(), strict=True))


def _likeness(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    octaves = np.log2(some[:, None, 0] / others[:, 0]) / OCTAVE_SCALE
    seconds = (some[:, None, 1] - others[:, 1]) / SMOOTHING_SCALE_S
    return np.exp(-(octaves**2 + seconds**2) / 2)
