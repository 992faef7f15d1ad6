"""What the user meant in each bin of a block, by a model of that user. Both kinds of refit start from this."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from spikeband.decoders.model import Examples, TrainingSet
from spikeband.decoders.user_model import reading, user
from spikeband.decoders.user_model.block import FEWEST_BINS, Seen
from spikeband.decoders.user_model.labels import CAUTIOUS_SPEED
from spikeband.settings import TrainingSettings

MOST_BINS, MOST_VALUES, FEWEST_KEPT = 12_000, 15_000_000, 3000
LEAST_SLOPE = 0.15  # of the push as read in bins that the reading has not seen. Below this, tuning is mostly chance
UNFITTED = "the gain could not be fitted, for want of trials or tuning, so it is a cautious constant"


@dataclass(frozen=True)
class Intention:
    seen: Seen
    inputs: np.ndarray  # (bins, inputs)
    push: np.ndarray  # (bins, fingers): about 1 in length at a full push
    linear: reading.Reading
    output: np.ndarray  # of the linear reading, held out
    loop: user.Loop  # of the user who fits best, with that reading
    users: list[user.Loop]  # that one, and others who fit about as well

    @property
    def is_enough(self) -> bool:
        """To fit a gain to."""
        return self.seen.is_enough and self.loop.speed >= LEAST_SLOPE


def is_wanted(settings: TrainingSettings) -> bool:
    return settings.position_mode != "estimate" and not {"speed", "agility"} & settings.model_fields_set


def cautious(settings: TrainingSettings, meant: Intention | None) -> TrainingSettings:
    """For a gain that cannot be fitted. Tuning that is mostly chance must not send the fingers on a random walk."""
    share = min(max(0.1, meant.loop.speed / LEAST_SLOPE), 1) if meant else 1
    return settings.model_copy(update={"speed": CAUTIOUS_SPEED * share})


def latest(training_set: TrainingSet, needs_targets: bool = True) -> Examples:
    """As many bins from the end as a fit needs. Where there were targets, and it needs them, only those with one."""
    most = max(FEWEST_KEPT, min(MOST_BINS, MOST_VALUES // len(training_set.active_inputs)))
    kept: deque[Examples] = deque()
    for piece in training_set.examples():
        screen = piece.screen if needs_targets else None
        has_target = slice(None) if screen is None else np.isfinite(screen).all(axis=(1, 2))
        kept.append(Examples._make(each if each is None else each[has_target] for each in piece))
        while sum(len(each.inputs) for each in kept) - len(kept[0].inputs) >= most:
            kept.popleft()
    return Examples._make(None if each[0] is None else np.concatenate(each)[-most:] for each in zip(*kept, strict=True))


def estimate(training_set: TrainingSet, settings: TrainingSettings, width: int | None = None) -> Intention | None:
    """None if the block shows too little. The linear reading takes the first `width` inputs."""
    inputs, _, labels, screen = latest(training_set)
    if screen is None or not training_set.is_bounded:
        return None
    position, velocity, target = (np.ascontiguousarray(screen[:, part]) for part in range(3))
    if len(inputs) < FEWEST_BINS or not labels.any():
        return None
    seen = Seen(position, velocity, target, training_set.radius, training_set.bin_s)
    known, push = (inputs[:, :width], seen.before), labels / np.quantile(np.linalg.norm(labels, axis=1), 0.9).clip(1e-9)
    # ReFIT's own labels give a first reading, which has none of the old decoder's smoothing or of any assistance.
    users = user.fit(seen, reading.held_out(*known, push, seen.bin_s, folds=3))
    if "intention" not in settings.model_fields_set:
        push = users[0].push(seen)
    output = reading.held_out(*known, push, seen.bin_s, folds=5)
    loop = user.with_decoder(users[0], seen, output)
    return Intention(seen, inputs, push, reading.fit(*known, push, seen.bin_s), output, loop, users)
