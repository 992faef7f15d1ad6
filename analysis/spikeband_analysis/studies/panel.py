"""The simulated subjects on which closed-loop defaults are chosen, and the others on which they are scored."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from spikeband_clients.simulation.likeness import read_table

FEW_CHANNELS = 32  # such an array also gives a subject with three times as many
# The delay in seconds, the braking, and whether it learns.
_USERS = {
    "design": [(0.15, 0.0, True), (0.3, 0.3, True), (0.2, 0.0, False), (0.4, 0.0, True), (0.1, 0.3, False)],
    "set-aside": [(0.2, 0.0, True), (0.25, 0.3, False), (0.1, 0.3, True), (0.35, 0.0, False), (0.4, 0.3, True)],
}
HALVES = tuple(_USERS)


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
        delay_s, braking, learns = _USERS[half][index % len(_USERS[half])]
        user = f"{1000 * delay_s:.0f} ms" + ", brakes" * bool(braking) + ", learns" * learns
        members.append(
            Member(f"{name}; {user}", array | {"visual_delay_s": delay_s, "braking": braking, "learns": learns})
        )
    return members
