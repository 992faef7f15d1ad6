"""Joins the bins of several streams, in the configured order, without waiting long for any.

The joined bins have the first stream's numbers. A live stream with another zero or a drift is shifted by whole bins.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spikeband.features.binner import MISSING, Bin
from spikeband.protocol import quality

# How many of one stream's feature values may wait for the others.
WAITING_VALUES = 4_000_000
SLIP_BINS = 0.75  # how far off a stream may be. Over a half, so that jitter cannot make it slip to and fro
FIRST_DOUBT_S, DOUBT_S = 0.15, 1.0  # for how long it must be off: a backlog looks the same at first
PLAINLY_OFF_S = 1.0


class _Member:
    def __init__(self, width: int) -> None:
        self.waiting: deque[tuple[Bin, float]] = deque()  # with the time each arrived
        self.capacity = max(16, WAITING_VALUES // max(width, 100))
        self.open_bin = 0  # it can no longer deliver a bin before this one
        self.is_late = False
        self.last = Bin(-1, np.zeros(width, np.float32), None, ())
        self.offset = 0  # what a joined bin's number has over its own
        self.zero: float | None = None  # when its sample 0 would have arrived, if it has a real clock
        self.off_since: float | None = None
        self.is_placed = False


class Join:
    """A stream that misses the wait is flagged, and is not waited for again until it has caught up."""

    def __init__(
        self,
        names: Sequence[str],
        wait_s: float,
        bin_s: float,
        on_shift: Callable[[dict[str, Any]], None] = lambda detail: None,
    ) -> None:
        self._names, self._wait_s, self._bin_s, self._on_shift = names, wait_s, bin_s, on_shift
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

    def offset_s(self, name: str) -> float:
        """What to add to a stream's own time."""
        return self._members[name].offset * self._bin_s

    def enrol(self, name: str, width: int, now: float) -> None:
        self._members[name] = _Member(width)
        self._complete_since = now

    def restart(self) -> None:
        self.left_at = self._next_bin
        self._next_bin, self.deadline = 0, None
        for member in self._members.values():
            self.dropped_bins += len(member.waiting)
            member.waiting.clear()
            member.open_bin, member.is_late, member.last = 0, False, member.last._replace(number=-1)
            member.offset, member.zero, member.off_since, member.is_placed = 0, None, None, False

    def add(self, name: str, bins: Sequence[Bin], open_bin: int, now: float, zero: float | None = None) -> None:
        member = self._members[name]
        member.waiting.extend((each, now) for each in bins)
        member.open_bin, member.zero = open_bin, zero
        self._place(now)
        if member.is_placed or member.off_since is None:
            self.dropped_bins += self._drop_past(member)
        member.is_late = member.is_late and open_bin + member.offset < self._next_bin
        if len(self._members) < len(self._names) or not self._members[self._names[0]].open_bin:
            while len(member.waiting) > member.capacity:
                member.waiting.popleft()
                self.dropped_bins += 1

    def ready(self, now: float) -> list[Bin]:
        """The bins that every stream has delivered or passed, and those whose wait has run out."""
        joined: list[Bin] = []
        self.deadline = None
        members = self._members.values()
        self._place(now)
        if doubted := [each.off_since for each in members if not each.is_placed and each.off_since is not None]:
            self.deadline = max(doubted) + FIRST_DOUBT_S
            return joined
        while len(members) == len(self._names):
            # Until the first stream is back after a restart, a live one has no place among its numbers.
            placed = (
                each
                for each in members
                if each.is_placed or each.zero is None or self._members[self._names[0]].open_bin
            )
            heads = [(each.waiting[0][0].number + each.offset, each.waiting[0][1]) for each in placed if each.waiting]
            if not heads:
                break
            number, arrived = min(heads)
            if behind := [each for each in members if each.open_bin + each.offset <= number and not each.is_late]:
                deadline = max(arrived, self._complete_since) + self._wait_s
                if now < deadline and all(len(each.waiting) <= each.capacity for each in members):
                    self.deadline = deadline
                    break
                for member in behind:
                    member.is_late = True
            joined.append(self._assemble(number))
        return joined

    def number_of(self, open_bins: dict[str, int]) -> int | None:
        """Of the next joined bin, if the streams are in step and these are the bins that it will be made of."""
        if len(open_bins) < len(self._names) or not self._next_bin:
            return None
        for name, member in self._members.items():
            is_due = open_bins[name] == member.open_bin == self._next_bin - member.offset
            if not is_due or member.waiting or member.off_since is not None:
                return None
        return self._next_bin

    def at_once(self, bins: dict[str, tuple[Bin, float | None]], now: float) -> Bin:
        """Join the bins that `number_of` agreed to, each with its stream's zero. A shift comes only after them."""
        for name, (bin, zero) in bins.items():
            member = self._members[name]
            member.waiting.append((bin, now))
            member.open_bin, member.zero = bin.number + 1, zero
        joined = self._assemble(self._next_bin)
        self._place(now)
        return joined

    def _place(self, now: float) -> None:
        """Shift each live stream so that its bins end when the first stream's do."""
        first = self._members.get(self._names[0])
        for name, member in self._members.items():
            if not first or first.zero is None or member.zero is None:
                member.off_since = None
                continue
            wanted = (member.zero - first.zero) / self._bin_s
            if (error := abs(wanted - member.offset)) <= SLIP_BINS:
                member.off_since, member.is_placed = None, True
                continue
            member.off_since = now if member.off_since is None else member.off_since
            doubt_s = DOUBT_S if member.is_placed else FIRST_DOUBT_S
            if error * self._bin_s > PLAINLY_OFF_S or now - member.off_since >= doubt_s:
                member.offset, member.off_since, member.is_placed, member.is_late = round(wanted), None, True, False
                if (
                    0 <= member.last.number < (member.waiting[0][0].number if member.waiting else math.inf)
                ):  # a slow stream gives its last bin twice
                    member.waiting.appendleft((member.last, now))
                self._drop_past(member)
                self._on_shift({"stream": name, "bin": self._next_bin, "offset": member.offset})

    def _drop_past(self, member: _Member) -> int:
        before = len(member.waiting)
        while member.waiting and member.waiting[0][0].number + member.offset < self._next_bin:
            member.waiting.popleft()
        return before - len(member.waiting)

    def _assemble(self, number: int) -> Bin:
        self._next_bin = number + 1
        parts = []
        for name in self._names:
            member = self._members[name]
            if member.waiting and member.waiting[0][0].number + member.offset == number:
                member.last = member.waiting.popleft()[0]
                parts.append(member.last)
            else:
                missing = np.full(len(member.last.values), MISSING, np.uint8)
                parts.append(Bin(number, member.last.values, missing, (quality.missing(name),)))
        faults = None
        if any(part.faults is not None for part in parts):
            faults = np.concatenate(
                [np.zeros(len(part.values), np.uint8) if part.faults is None else part.faults for part in parts]
            )
        flags = tuple(dict.fromkeys(flag for part in parts for flag in part.flags))
        expires, blanked = min(part.expires for part in parts), max(part.blanked for part in parts)
        return Bin(number, np.concatenate([part.values for part in parts]), faults, flags, expires, blanked)
