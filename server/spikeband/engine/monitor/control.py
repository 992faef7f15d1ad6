"""Whether the subject can reach the task's targets.

The samples cannot tell noise, or a steady push against a wall, from a subject at rest. A target that is never
neared can.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

from spikeband.engine.update import Update
from spikeband.protocol.quality import Flag

FAILING_S, CLEARED_S, MOST_S = 20.0, 10.0, 25.0  # of time far from a target, less what reaching targets has paid off
PAYING_DISTANCE = 1.2  # reaching targets over this distance in all pays off all but 1/e of that time
OVERDUE_S = 10.0  # once a target has been up this long, any place outside it is far
LONGEST_STEP_S = 1.0  # that one report of a target stands for
KEPT_BINS = 200  # a target is reported after its bin, but never this much later


class Target(NamedTuple):
    """What the task shows after bin `seq`."""

    seq: int
    position: list[float]
    radius: float

    def contains(self, position: list[float]) -> bool:
        return all(abs(at - goal) <= self.radius for at, goal in zip(position, self.position, strict=True))


class ControlWatch:
    """A doubt stays with its decoder. Other decoders share it until any one has been cleared."""

    def __init__(self, bin_s: float) -> None:
        self._bin_s = bin_s
        self._failing: set[str] = set()  # lineages
        self.doubts_all = False
        self._excused: set[str] = set()  # from that, having been trained since
        self._shown: OrderedDict[int, tuple[str, list[float]]] = OrderedDict()  # by seq: a lineage, and its position
        self._lineage: str | None = None
        self._far_s = 0.0
        self._last: Target | None = None
        self._start_distance = 0.0  # from the last target, when that appeared
        self._age_s = 0.0  # of that target
        self._is_inside = False

    def is_failing(self, lineage: str) -> bool:
        return lineage in self._failing or (self.doubts_all and lineage not in self._excused)

    def excuse(self, lineage: str) -> None:
        self._excused.add(lineage)

    def set_verdict(self, lineage: str, is_failing: bool) -> None:
        self.doubts_all, self._lineage = is_failing, None
        self._excused.clear()
        if is_failing:
            self._failing.add(lineage)
        else:
            self._failing.discard(lineage)

    def add(self, update: Update, lineage: str) -> None:
        """A bin of a decoder's. It counts only if the subject alone moved the fingers."""
        if update.position and not update.quality.is_still and not update.quality.has(Flag.ASSISTED):
            self._shown[update.seq] = lineage, update.position
            if len(self._shown) > KEPT_BINS:
                self._shown.popitem(last=False)

    def note(self, target: Target, lineage: str) -> bool:
        """Whether this lineage is failing, by the evidence so far."""
        was_failing = self.is_failing(lineage)
        driven_by, position = self._shown.get(target.seq, (None, []))
        if driven_by != lineage or len(position) != len(target.position):
            self._last = None
            return was_failing
        if lineage != self._lineage:
            self._lineage, self._last = lineage, None
            self._far_s = FAILING_S if was_failing else 0.0
        self._weigh(target, position)
        return self._far_s >= (CLEARED_S if was_failing else FAILING_S)

    def _weigh(self, target: Target, position: list[float]) -> None:
        last, was_inside = self._last, self._is_inside
        self._last, self._is_inside = target, target.contains(position)
        distance = math.dist(position, target.position)
        if last is None or len(last.position) != len(position):
            self._start_distance, self._age_s = distance, 0.0
            return
        if math.dist(last.position, target.position) > target.radius:
            # The last one was reached if the fingers were in it when it went. Noise too passes through targets.
            if was_inside or last.contains(position):
                self._far_s *= math.exp(-max(self._start_distance - last.radius, 0) / PAYING_DISTANCE)
            self._start_distance, self._age_s = distance, 0.0
            return
        elapsed_s = min(max(target.seq - last.seq, 0) * self._bin_s, max(LONGEST_STEP_S, self._bin_s))
        self._age_s += elapsed_s
        is_overdue = self._age_s > OVERDUE_S
        if is_overdue and self._is_inside:
            self._far_s = max(self._far_s - elapsed_s, 0)
        elif is_overdue or distance > max(self._start_distance / 2, 2 * target.radius):
            self._far_s = min(self._far_s + elapsed_s, MOST_S)
