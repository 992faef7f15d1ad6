"""What is wrong with a setting or a request, in the user's words."""

import difflib
import reprlib

from pydantic import ValidationError

from spikeband.settings.training import TrainingSettings

LONGEST_KEY = 60


def explain(error: ValidationError) -> str:
    """The first key at fault, its value and the reason."""
    first, *others = error.errors(include_url=False)
    # Pydantic adds list positions and the names of a union's members to a key's location.
    location = [part[:LONGEST_KEY] for part in first["loc"] if isinstance(part, str)]
    key = ".".join(part for part in location if part.isidentifier())
    reason = first["msg"].removeprefix("Value error, ").replace("Input should", "should")
    for other in others:
        if other["type"] == "literal_error" and other["loc"][:-1] == first["loc"][:-1] and "[" in str(other["loc"][-1]):
            reason = f"{reason.partition(', unable')[0]}, or {other['ctx']['expected']}"
    if first["type"] == "extra_forbidden" and key.startswith("settings."):  # of a train request
        return f"unknown setting {key[9:]!r}; the nearest is {nearest(key, list(TrainingSettings.model_fields))!r}"
    if first["type"] == "missing":
        return f"{key}: a value is missing"
    return f"{key} = {reprlib.repr(first['input'])}: {reason}" if key else reason


def nearest(key: str, known: list[str]) -> str:
    key = key[:LONGEST_KEY]

    def likeness(candidate: str) -> float:
        whole = difflib.SequenceMatcher(None, key.lower(), candidate).ratio()
        ends = difflib.SequenceMatcher(None, key.lower().rpartition(".")[2], candidate.rpartition(".")[2])
        return whole + 2 * ends.ratio()

    return max(known, key=likeness)
