"""What the conditions of a protocol's block have replaced, so that it can come back when the block is over."""

from dataclasses import dataclass, field
from typing import Any

from spikeband.engine.changes import Choice, Condition


@dataclass(frozen=True)
class Overrides:
    source: Choice | None = None  # the one that drove before, if the conditions choose their own
    values: dict[str, Any] = field(default_factory=dict)  # the earlier value of each setting that they have set
    waiting: Condition | None = None  # for its bin

    def asked_for(self, condition: Condition, chosen: Choice, values: dict[str, Any]) -> "Overrides":
        """`chosen` and `values` are in force now."""
        source = self.source
        if source is None and condition.source is not None:
            source = chosen
        return Overrides(source, {key: values[key] for key in condition.values} | self.values, condition)

    def is_due(self, seq: int) -> bool:
        return self.waiting is not None and self.waiting.not_before_seq <= seq

    @property
    def next_source(self) -> Choice | None:
        """That of the condition that waits. None if it leaves the source alone."""
        if self.waiting is None:
            return None
        return self.waiting.source or self.source

    @property
    def next_values(self) -> dict[str, Any]:
        return self.values | dict(self.waiting.values if self.waiting else {})

    def taken_up(self) -> "Overrides":
        if self.waiting is None or self.waiting.is_the_end:
            return Overrides()
        return Overrides(self.source, self.values)
