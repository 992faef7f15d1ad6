"""What a column's or a variable's name says that it is."""

import re
from collections.abc import Sequence

from spikeband_clients.recordings.columns import is_named_otherwise

# The names of variables that are recognised unasked, as `plain` writes them.
ROLES = {
    "features": r"(features?|feats?|sbp|spik(e|ing)bandpower|neural(features)?)",
    "position": r"((finger|hand|cursor)?(positions?|pos))",
    "target": r"(targets?(positions?|pos)?)",
    "time": r"((elapsed|experiment|session)?(time|times|timestamps?|t)|elapsed)(in)?"
    r"(s|secs?|seconds|ms|msec|milliseconds|us|μs|ns)?|secs?|seconds|ms|msec|milliseconds",
    "bin_s": r"(bin(size|width|length)?(s|ms)|bin(size|width|length))",
    "bin": r"(bin)",
}
_FINGERS = ("thumb", "index|idx|pointer", "mrs", "mrp", "mid|middle", "ring", "small|pinky|pinkie|little")
_AXES = ("x", "y", "z")
_FINGER = rf"(\d*|(d|digit)\d|({'|'.join(_FINGERS)})+(fingers?)?|{'|'.join(_AXES)})"
_UNIT = r"(m|cm|mm|px|deg)?"
_COLUMNS = ROLES | {
    "features": rf"({ROLES['features']}(ch|chan|channel)?\d*|(ch|chan|channel|elec|electrode|unit|f)\d+)([uμ]v|sbp)?",
    "position": rf"{_FINGER}{ROLES['position']}{_FINGER}{_UNIT}|finger\d+(pos|position)?|(hand|cursor)[xyz]{_UNIT}",
    "target": rf"{_FINGER}{ROLES['target']}{_FINGER}{_UNIT}",
}
_NEVER_FEATURES = re.compile(
    r"|unnamed\d*|index|row|id|[xyz]|(eye|gaze|lick|grip).*|.*(trial|vel|block|time|target|pos|speed).*"
)


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def seconds_per_unit(name: str) -> float:
    unit = re.search(r"(ms|msec|milliseconds|[uμ]s|(?<!bi)ns)$", plain(name))
    return {"m": 1e-3, "n": 1e-9}.get(unit[0][0], 1e-6) if unit else 1.0


def role(name: str) -> str | None:
    """Of a column."""
    return next((each for each, pattern in _COLUMNS.items() if re.fullmatch(pattern, plain(name))), None)


def may_be_features(name: str) -> bool:
    return not (_NEVER_FEATURES.fullmatch(plain(name)) or is_named_otherwise(name))


def may_be_position(name: str) -> bool:
    return bool(re.search(r"position|(^|[\W_])pos($|[\W_\d])", name.casefold())) and not re.search(
        "target|goal|vel|decod|pred|eye|gaze", name.casefold()
    )


def _rest(name: str) -> str:
    return re.sub(r"targets?|positions?|pos|fingers?|hand|cursor", "", plain(name))


def place(name: str) -> int | None:
    """The channel or the finger that a name gives, if it gives one."""
    if len(numbers := re.findall(r"[0-9]{1,9}", name)) == 1:
        return int(numbers[0])
    return next((at for at, pattern in enumerate(_FINGERS + _AXES) if re.match(pattern, _rest(name))), None)


def ordered(names: Sequence[str]) -> list[int]:
    """By channel or finger where each name has its own, so that moving a column changes nothing."""
    by_place = {at: column for column, name in enumerate(names) if (at := place(name)) is not None}
    return [by_place[at] for at in sorted(by_place)] if len(by_place) == len(names) else list(range(len(names)))


def family(name: str) -> str:
    """What a numbered name shares with its siblings. A-000 and B-000 are of one family."""
    return re.sub(r"^[a-z](?=[-_]#)", "port", re.sub(r"\d+", "#", name.strip().casefold()))


def are_fingers(names: Sequence[str]) -> bool | None:
    """Whether positions of these names are a hand's fingers, if the names say."""
    if any(
        re.fullmatch(rf"[xyz]{_UNIT}|.*(cm|mm|px|deg)|m", _rest(name)) or "cursor" in name.casefold() for name in names
    ):
        return False
    return True if all(re.search(rf"finger|{'|'.join(_FINGERS)}", plain(name)) for name in names) else None
