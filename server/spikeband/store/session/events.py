"""A session's events, and which of them make up its history: what people did, and what went wrong."""

from typing import Any, NamedTuple

from spikeband.protocol.messages import REWARD, REWARD_NOT_GIVEN, TASK_STOPPED

# These come with every trial or packet, or matter only to `verify`.
_ROUTINE = ("assist", "bias", "calibrated", "excused", "gap", "left_out", "shifted", "unreferenced")


class Event(NamedTuple):
    kind: str
    seq: int  # the first bin published after it
    unix_s: float
    detail: dict[str, Any]

    @property
    def is_free_reward(self) -> bool:
        data = self.detail.get("data")
        return (
            self.kind == "event" and self.detail["name"] == REWARD and isinstance(data, dict) and bool(data.get("free"))
        )

    @property
    def is_history(self) -> bool:
        if self.kind == "event":
            return self.is_free_reward or self.detail["name"] in (TASK_STOPPED, REWARD_NOT_GIVEN)
        if self.kind == "condition":  # those of single trials are in the trials
            return self.detail["name"] is None
        return self.kind not in _ROUTINE and not (self.detail.get("recalibrated") or self.detail.get("by_condition"))
