"""What the screens may show during a blind block: nothing that tells its conditions apart, and none of its results.

Alarms still show, without the decoder's name.
"""

import re
from typing import Any

from spikeband.protocol.quality import STILL, Quality

HIDDEN = "blind"  # in place of the source
_TELLING = ("decoder_notes", "decoder_ancestors", "untrained_channels")


def is_blind(status: dict[str, Any]) -> bool:
    return bool((status.get("progress") or {}).get("blind"))


def without_conditions(part: str, value: Any, status: dict[str, Any]) -> Any:
    """One of the board's parts."""
    match part:
        case "status":
            return _status(value)
        case "task":
            return value | {"assist": 0}
        case "position":
            still = Quality.of(tuple(flag for flag in Quality(value["quality"]).flags if flag in STILL))
            kept = {key: value[key] for key in ("seq", "epoch", "bin", "t", "position", "velocity")}
            kept |= {"pressed": value.get("pressed", False)}
            return kept | {"source": HIDDEN, "quality": still}
        case "trial":  # the subject sees each outcome anyway
            return {key: value[key] for key in ("block", "trial", "outcome")}
        case "blocks":
            return _rows(value, status["progress"]["block"])
        case "history":
            return [_entry(each, status) for each in value]
    return value


def _status(status: dict[str, Any]) -> dict[str, Any]:
    alerts = [each | {"text": _unnamed(each["text"], status)} for each in status["alerts"]]
    hidden: dict[str, Any] = {"source": HIDDEN, "next_source": None, "fit": None, "bias": [], "fast_path_bins": None}
    hidden |= {key: [] for key in _TELLING}
    hidden |= {key: [_unnamed(text, status) for text in status[key]] for key in ("alarms", "warnings")}
    hidden |= {key: _same_for_all(status[key]) for key in ("settings", "changed_settings")}
    hidden |= {key: status[key] and status[key] | {"assist": 0} for key in ("task", "lost_task")}
    hidden["progress"] = status["progress"] | {"settings": _same_for_all(status["progress"]["settings"])}
    return status | hidden | {"alerts": alerts}


def _same_for_all(settings: dict[str, Any]) -> dict[str, Any]:
    """The server has only the operator's own values of the task's settings, never a condition's."""
    return {key: value for key, value in settings.items() if not key.startswith(("output.", "click.", "adapt."))}


def _rows(rows: list[dict[str, Any]], block: str) -> list[dict[str, Any]]:
    own = [row for row in rows if row["block"] == block]
    counted = [{"name": block, "block": block, "trials": row["trials"], "blind": True} for row in own[-1:]]
    return [row for row in rows if row["block"] != block] + [row | {"sources": [HIDDEN], "own": {}} for row in counted]


def _entry(entry: dict[str, Any], status: dict[str, Any]) -> dict[str, Any]:
    if entry["kind"] not in ("alarm", "warning", "cleared"):
        return entry
    return entry | {"text": _unnamed(entry["text"], status)}


def _unnamed(text: str, status: dict[str, Any]) -> str:
    for name in status["decoders"]:
        text = re.sub(rf"(?<![\w-]){re.escape(name)}(?![\w-])", f"({HIDDEN})", text)
    return text
