"""The simulated subjects on which closed-loop defaults are chosen, and the others on which they are scored."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from spikeband_clients.simulation.likeness import read_table

FEW_CHANNELS = 32  # such an array also gives a subject with three times as many
# The users that the decoders' model describes: the delay in seconds, the braking, and whether it learns.
_PLAIN_USERS = {
    "design": [(0.15, 0.0, True), (0.3, 0.3, True), (0.2, 0.0, False), (0.4, 0.0, True), (0.1, 0.3, False)],
    "set-aside": [(0.2, 0.0, True), (0.25, 0.3, False), (0.1, 0.3, True), (0.35, 0.0, False), (0.4, 0.3, True)],
}
HALVES = tuple(_PLAIN_USERS)


def _user(cursor_s: float, target_s: float, foresight: float, push_distance: float, **habits: Any) -> dict[str, Any]:
    sight = {"visual_delay_s": cursor_s, "target_delay_s": target_s, "foresight": foresight}
    return sight | {"push_distance": push_distance} | habits


# Further kinds of user: one for the design, and another that is set aside. Each is practised: of the push distances
# 1, 1.5, 2, 3, 4, 5 and 6, it has the one that serves its own hand best. Only "all or nothing" has not.
_KINDS = {
    "sets off at once": (_user(0.3, 0, 0, 5), _user(0.3, 0.05, 0, 5)),
    "sets off at once, quick": (_user(0.2, 0.05, 0, 3), _user(0.2, 0, 0, 3)),
    "half predicts": (_user(0.35, 0.15, 0.5, 3), _user(0.3, 0.1, 0.4, 3, learns=True)),
    "slow to start": (_user(0.15, 0.35, 0.3, 2, hesitation_s=0.2), _user(0.1, 0.3, 0, 2, hesitation_s=0.3)),
    "lagging effector": (_user(0.15, 0.2, 0.5, 4, effector_lag_s=0.2), _user(0.2, 0.2, 1, 4, effector_lag_s=0.25)),
    "lapses": (_user(0.25, 0.25, 0.7, 1.5, lapses_per_min=6), _user(0.2, 0.15, 0.5, 2, lapses_per_min=8)),
    "intermittent": (_user(0.15, 0.15, 0.5, 4, decision_s=0.3), _user(0.2, 0.1, 1, 2, decision_s=0.25)),
    "all or nothing": (_user(0.2, 0.2, 1, 0.4, learns=True), _user(0.15, 0.2, 0.8, 0.3, braking=0.2)),
    "aims askew": (_user(0.2, 0.2, 0.6, 2, aim_error_deg=20), _user(0.25, 0.1, 0.6, 3, aim_error_deg=-25)),
    "one finger at a time": (_user(0.2, 0.1, 0.5, 2, one_at_a_time=True), _user(0.2, 0.2, 1, 1, one_at_a_time=True)),
    "unsteady": (_user(0.25, 0.1, 0.3, 4, command_noise=0.4), _user(0.2, 0.25, 0.6, 4, command_noise=0.5)),
    "several habits": (
        _user(0.3, 0.05, 0.2, 5, effector_lag_s=0.1, lapses_per_min=3, command_noise=0.2),
        _user(0.25, 0, 0, 6, effector_lag_s=0.1, decision_s=0.15, hesitation_s=0.1, lapses_per_min=2),
    ),
}


class Member(NamedTuple):
    name: str
    subject: dict[str, Any]  # the section [subject]


def panel(files: Sequence[Path], half: str) -> list[Member]:
    """Each file's first half gives the subjects for design, and its second half those that are set aside."""
    arrays: list[tuple[str, dict[str, Any]]] = []
    for path in files:
        channels = read_table(path).features.shape[1]
        like = {"like": path.absolute(), "like_part": (0, 0.5) if half == "design" else (0.5, 1)}
        widths = (channels, 3 * channels) if channels < FEW_CHANNELS else (channels,)
        arrays += [(f"{path.stem}, {width} ch", like | {"channels": width}) for width in widths]
    if not files:
        strong, weak = ({"kind": "features", "tuning": tuning} for tuning in (1.0, 0.4))
        arrays = [
            ("strong neurons", strong),
            ("weak neurons", weak),
            ("weak neurons", weak),
            ("strong neurons", strong),
        ]
    members = []
    for index, (name, array) in enumerate(arrays):
        delay_s, braking, learns = _PLAIN_USERS[half][index % len(_PLAIN_USERS[half])]
        user = f"{1000 * delay_s:.0f} ms" + ", brakes" * bool(braking) + ", learns" * learns
        members.append(
            Member(f"{name}; {user}", array | {"visual_delay_s": delay_s, "braking": braking, "learns": learns})
        )
    return members


def wider_panel(files: Sequence[Path], half: str) -> list[Member]:
    """The `panel`, and after it each further kind of user on one of its arrays in turn."""
    members = panel(files, half)
    arrays = itertools.cycle(members.copy())
    for kind, users in _KINDS.items():
        array = next(arrays)
        subject = array.subject | {"braking": 0.0, "learns": False} | users[HALVES.index(half)]
        members.append(Member(f"{array.name.rpartition('; ')[0]}; {kind}", subject))
    return members
