"""A bin's quality: `ok`, or the flags that say what is special about it. docs/protocol.md describes each."""

from collections.abc import Iterable
from enum import StrEnum
from functools import cached_property


class Flag(StrEnum):
    # Of the input.
    GAP = "gap"
    AFTER_GAP = "after_gap"
    PARTIAL = "partial"
    NON_FINITE = "non_finite"
    RAILED = "railed"
    BLANKED = "blanked"
    CALIBRATING = "calibrating"
    STALE = "stale"
    PLUGIN_FAULT = "plugin_fault"
    # Of the monitor.
    OUT_OF_RANGE = "out_of_range"
    ARTEFACT = "artefact"
    SILENT = "silent"
    SETTLING = "settling"
    MISFIT = "misfit"
    # Of the source and the output.
    HELD = "held"
    FROZEN = "frozen"
    NO_ANSWER = "no_answer"
    NO_HAND = "no_hand"
    HAND_CLIPPED = "hand_clipped"
    ASSISTED = "assisted"


Flags = tuple[str, ...]  # each is a `Flag`, a missing stream's, or one of a sender's own
STILL = frozenset({Flag.FROZEN, Flag.HELD, Flag.NO_HAND, Flag.STALE})
UNSOUND_ARRAY = frozenset({Flag.ARTEFACT, Flag.SILENT})
OF_MONITOR = frozenset({Flag.OUT_OF_RANGE, Flag.ARTEFACT, Flag.SILENT, Flag.SETTLING, Flag.MISFIT})
# These say how one server moved its fingers, so they mean nothing to another that gets its features.
OF_MOVEMENT = frozenset({Flag.HELD, Flag.FROZEN, Flag.NO_ANSWER, Flag.NO_HAND, Flag.HAND_CLIPPED, Flag.ASSISTED})


def missing(stream: str) -> str:
    """The flag of a bin that this stream came too late for."""
    return f"missing:{stream}"


class Quality(str):
    """It is the text of the wire and the log, and the only code that reads or writes that text."""

    @staticmethod
    def of(flags: Iterable[str]) -> "Quality":
        text = ",".join(dict.fromkeys(flags))
        return Quality(text) if text else OK

    @cached_property
    def flags(self) -> Flags:
        return () if self == "ok" else tuple(self.split(","))

    @cached_property
    def is_still(self) -> bool:
        """Whether the server kept the fingers from moving, so that the bin says nothing of the subject's control."""
        return self.has_any(STILL)

    def has(self, flag: str) -> bool:
        return f",{flag}," in f",{self},"  # a stream's name may have a comma

    def has_any(self, flags: frozenset[str]) -> bool:
        return not flags.isdisjoint(self.flags)

    def with_flag(self, flag: str) -> "Quality":
        return Quality.of((*self.flags, flag))

    def without(self, flags: Iterable[str]) -> "Quality":
        unwanted = set(flags)
        return Quality.of(flag for flag in self.flags if flag not in unwanted)


OK = Quality("ok")
