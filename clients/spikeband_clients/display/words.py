"""What the console and the report call each setting. The console's fields have the same names."""

import json
import re
from typing import Any

# By key: its name, and its unit.
SETTINGS = {
    "task.target_width": ("target size", "of the range"),
    "task.hand_hold_s": ("hold under hand control", "s"),
    "task.decoder_hold_s": ("hold under a decoder", "s"),
    "task.timeout_s": ("time-out", "s"),
    "task.style": ("target order", ""),
    "task.assist": ("assistance", ""),
    "task.reward_s": ("reward", "s"),
    "output.gain": ("output gain", ""),
    "output.smoothing_s": ("smoothing", "s"),
    "output.rotation_deg": ("rotation", "degrees"),
    "output.mixing": ("mixing", ""),
    "output.delay_s": ("added delay", "s"),
    "adapt.align": ("adaptive z-scoring", ""),
    "adapt.free_use": ("free use", ""),
    "click.threshold": ("click threshold", ""),
    "cursor.select": ("selection by", ""),
    "hold_s": ("hold", "s"),
}
_KEY = re.compile(r"\b(?:settings\.)?((?:task|output|click|adapt|metadata|training)\.[a-z_]+)\b")


def name_of(key: str) -> str:
    return _known(key)[0]


def setting(key: str, value: Any) -> str:
    """Such as "time-out 10 s"."""
    name, unit = _known(key)
    if isinstance(value, bool):
        value = "on" if value else "off"
    elif isinstance(value, float):
        value = f"{value:g}"
    elif isinstance(value, list | tuple):
        value = json.dumps(value) if value else "none"
    return f"{name} {value} {unit}".strip()


def settings(values: dict[str, Any]) -> str:
    return ", ".join(setting(key, value) for key, value in values.items())


def without_keys(text: str) -> str:
    """A message of the server's, with names in place of the settings' keys."""
    return _KEY.sub(lambda found: name_of(found[1]), text)


def _known(key: str) -> tuple[str, str]:
    """A trial's conditions have keys without their section."""
    for each in (key, f"task.{key}", f"output.{key}"):
        if each in SETTINGS:
            return SETTINGS[each]
    return key.rpartition(".")[2].replace("_", " "), ""
