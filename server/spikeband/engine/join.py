"""Joins the bins of several streams, in the configured order, without waiting long for any."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from spikeband.features.binner import MISSING, Bin

# How many of one stream's feature values may wait for the others.
WAITING_VALUES = 4_000_000


class _Member:
    def __init__(self, width: int) -> None:
        self.waiting: deque[tuple[Bin, float]] = deque()  # with the time each arrived
        self.capacity = max(16, WAITING_VALUES // max(width, 100))
        self.open_bin = 0  # it can no longer deliver a bin before this one
        self.is_late = False
        self.last_values = np.zeros(width, np.float32)


class Join:
    """A stream that misses the wait is flagged, and is not waited for again until it has caught up."""

    def __init__(self, names: Sequence[str], wait_s: float) -> None:
        self._names, self._wait_s = names, wait_s
        self._members: dict[str, _Member] = {}
        self._next_bin = 0
        self._complete_since = 0.0
        self.deadline: float | None = None  # when `ready` has more to give even if nothing arrives
        self.dropped_bins = 0
        self.left_at = 0  # the bin that was due when a stream last restarted

    @property
    def absent(self) -> list[str]:
        """The streams that have never arrived. Until they do, their width is unknown and nothing is joined."""
        return [name for name in self._names if name not in self._members]

    @property
    def late(self) -> list[str]:
        return [name for name, member in self._members.items() if member.is_late]

    def enrol(self, name: str, width: int, now: float) -> None:
        self._members[name] = _Member(width)
        self._complete_since = now

    def restart(self) -> None:
        self.left_at = self._next_bin
        self._next_bin, self.deadline = 0, None
        for member in self._members.values():
            self.dropped_bins += len(member.waiting)
            member.waiting.clear()
            member.open_bin, member.is_late = 0, False

    def add(self, name: str, bins: Sequence[Bin], open_bin: int, now: float) -> None:
        member = self._members[name]
        fresh = [(each, now) for each in bins if each.number >= self._next_bin]
        self.dropped_bins += len(bins) - len(fresh)
        member.waiting.extend(fresh)
        member.open_bin = open_bin
        member.is_late = member.is_late and open_bin < self._next_bin
        if len(self._members) < len(self._names):
            while len(member.waiting) > member.capacity:
                member.waiting.popleft()
                self.dropped_bins += 1

    def ready(self, now: float) -> list[Bin]:
        """The bins that every stream has delivered or passed, and those whose wait has run out."""
        joined: list[Bin] = []
        self.deadline = None
        members = self._members.values()
        while len(members) == len(self._names):
            heads = [(each.waiting[0][0].number, each.waiting[0][1]) for each in members if each.waiting]
            if not heads:
                break
            number, arrived = min(heads)
            if behind := [each for each in members if each.open_bin <= number and not each.is_late]:
                deadline = max(arrived, self._complete_since) + self._wait_s
                if now < deadline and all(len(each.waiting) <= each.capacity for each in members):
                    self.deadline = deadline
                    break
                for member in behind:
                    member.is_late = True
            joined.append(self._assemble(number))
        return joined

    def _assemble(self, number: int) -> Bin:
        self._next_bin = number + 1
        parts = []
        for name in self._names:
            member = self._members[name]
            if member.waiting and member.waiting[0][0].number == number:
                parts.append(member.waiting.popleft()[0])
                member.last_values = parts[-1].values
            else:
                missing = np.full(len(member.last_values), MISSING, np.uint8)
                parts.append(Bin(number, member.last_values, missing, (f"missing:{name}",)))
        faults = None
        if any(part.faults is not None for part in parts):
            faults = np.concatenate(
                [np.zeros(len(part.values), np.uint8) if part.faults is None else part.faults for part in parts]
            )
        flags = tuple(dict.fromkeys(flag for part in parts for flag in part.flags))
        return Bin(
            number, np.concatenate([part.values for part in parts]), faults, flags, min(part.expires for part in parts)
        )
