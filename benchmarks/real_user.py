"""Fits the model of the user to a monkey's closed-loop trials, and compares its simulated trials with the animal's.

The session is that of Degenhart et al. 2020. The model is fitted to the first half of the baseline trials, and then
does the targets of the second half.
"""

import math
from typing import NamedTuple

import numpy as np
import recordings

from spikeband.decoders.output_filter import kept_share
from spikeband.decoders.user_model import user
from spikeband.decoders.user_model.block import Seen
from spikeband_clients.display.progress import print_table

RANGE_MM = 400.0  # the workspace, as the model's range of 0 to 1
CENTRE = np.array([0.5, 0.5])
LONGEST_BINS = 160
REPEATS = 4


class Reach(NamedTuple):
    """One trial, which begins at the centre. Each array is (bins, 2), in ranges."""

    position: np.ndarray
    output: np.ndarray  # the decoder's velocity, also while the cursor is still kept at the centre
    target: np.ndarray
    held_bins: int


def baseline() -> tuple[list[Reach], float]:
    """The trials before the instability, and the length of a bin."""
    with np.load(recordings.folder() / "instability" / "degenhart-2016-03-25.npz") as file:
        data = dict(file)
    is_baseline = (data["trial_type"] == "baselineEvaluation") & (data["trial_perturbed"].cumsum() == 0)
    reaches = []
    for number in np.flatnonzero(is_baseline):
        position, output, target, is_free = (
            data[key][data["trial"] == number].astype(float)
            for key in ("position", "decoded_velocity", "target", "cursor_free")
        )
        held_bins = int(is_free.argmax())
        reaches.append(Reach(CENTRE + position / RANGE_MM, output / RANGE_MM, CENTRE + target / RANGE_MM, held_bins))
    return reaches, float(data["bin_s"])


def shown_velocity(reach: Reach) -> np.ndarray:
    return reach.output * (np.arange(len(reach.output)) >= reach.held_bins)[:, None]


def simulated(loop: user.Loop, like: Reach, radius: float, noise: np.ndarray) -> Reach:
    """The animal's trial ends as soon as the cursor touches the target, and so does this one."""
    lead = round(max(loop.delay_s, loop.target_delay_s) / loop.bin_s) + 1  # bins at rest, before the target appears
    position, velocity = np.tile(CENTRE, (lead + LONGEST_BINS, 1)), np.zeros((lead + LONGEST_BINS, 2))
    target, steering = np.vstack([position[:lead], np.tile(like.target[0], (LONGEST_BINS, 1))]), loop.steering()
    kept, output = kept_share(loop.lag_s, loop.bin_s), np.zeros(2)
    for bin in range(lead, len(position)):
        push = steering.follow(position[: bin + 1], velocity[: bin + 1], target[: bin + 1])[0, bin]
        output = kept * output + (1 - kept) * loop.response @ [*push, *position[bin - 1], 1]
        if bin - lead >= like.held_bins:
            velocity[bin] = output + noise[bin - lead]
        position[bin] = position[bin - 1] + loop.bin_s * velocity[bin]
        if math.dist(position[bin], target[bin]) <= radius:
            break
    own = slice(lead, bin + 1)
    return Reach(position[own], velocity[own], target[own], like.held_bins)


def measures(reach: Reach, bin_s: float) -> list[float]:
    """The time for which the cursor was free, the path efficiency, and the furthest that it strayed sideways, in mm."""
    way, goal = reach.position - CENTRE, reach.target[0] - CENTRE
    length = np.linalg.norm(np.diff(way, axis=0), axis=1).sum()
    sideways = np.abs(way @ [goal[1], -goal[0]]).max() / np.linalg.norm(goal)
    return [(len(way) - reach.held_bins) * bin_s, float(np.linalg.norm(way[-1]) / length), sideways * RANGE_MM]


def main() -> None:
    reaches, bin_s = baseline()
    fitted_to, others = reaches[: len(reaches) // 2], reaches[len(reaches) // 2 :]
    radius = float(np.quantile([math.dist(each.position[-1], each.target[-1]) for each in fitted_to], 0.95))
    position, output, target = (np.vstack([each[part] for each in fitted_to]) for part in range(3))
    seen = Seen(position, np.vstack([shown_velocity(each) for each in fitted_to]), target, radius, bin_s)
    loop, rng = user.fit(seen, output)[0], np.random.default_rng(0)
    noises = (np.roll(loop.noise, rng.integers(len(loop.noise)), axis=0) for _ in range(REPEATS * len(others)))
    groups = {
        "monkey, fitted to": fitted_to,
        "monkey, held out": others,
        "simulated": [
            simulated(loop, like, radius, noise) for like, noise in zip(REPEATS * others, noises, strict=True)
        ],
    }
    rows = [
        [name, len(own), *np.percentile([measures(each, bin_s) for each in own], (25, 50, 75), axis=0).T.tolist()]
        for name, own in groups.items()
    ]
    title = f"Quartiles. Fitted delays: {loop.delay_s:g} s for the cursor, {loop.target_delay_s:g} s for the target"
    print_table(title, ["trials", "count", "time to target, s", "path efficiency", "furthest sideways, mm"], rows)


if __name__ == "__main__":
    main()
