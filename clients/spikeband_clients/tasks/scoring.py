"""One trial's measures and a block's summary (Nason et al. 2020; Mender et al. 2023)."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from spikeband.protocol.messages import Trial
from spikeband.protocol.quality import OK, Quality
from spikeband.settings.server import PERTURBATIONS
from spikeband.store import archive
from spikeband.store.session.frames import trial_row

_EPSILON = 1e-9  # sums of bin lengths are not exact in floating point


class Shown(NamedTuple):
    """One published position."""

    seq: int
    epoch: int
    bin: int
    t: float
    position: list[float]
    source: str
    quality: Quality = OK
    origin: str | None = None  # of the source, if that is an adapted copy of a decoder
    velocity: list[float] | None = None
    pressed: bool = False
    click: bool = False

    @property
    def lineage(self) -> str:
        return self.origin or self.source


def difficulty(distance: float, radius: float) -> float:
    """Fitts's index in bits: 1.322 for a distance of 0.3 and a radius of 0.075."""
    return math.log2(1 + max(distance - radius, 0) / (2 * radius))


class Attempt:
    """A trial under way. The target appears at the end of the bin `start`."""

    def __init__(self, start: Shown, target: list[float], radius: float, hold_s: float, is_round: bool = False) -> None:
        self._is_round = is_round
        self.start = self.last = start
        self.target, self.radius, self.hold_s = target, radius, hold_s
        self.started_inside = self._is_inside(start)
        self._first_entry = self._entry = start.t if self.started_inside else None
        self._path = 0.0

    @property
    def is_holding(self) -> bool:
        return self._entry is not None

    @property
    def hold(self) -> float:
        """The share of the hold that has been served."""
        if self._entry is None:
            return 0.0
        held_s = self.last.t - self._entry
        return 1.0 if held_s >= self.hold_s - _EPSILON else held_s / self.hold_s

    def has_lasted(self, duration_s: float) -> bool:
        return self.last.t - self.start.t >= duration_s - _EPSILON

    def add(self, shown: Shown) -> None:
        self._path += math.dist(self.last.position, shown.position)
        if not self._is_inside(shown):
            self._entry = None
        elif self._entry is None or shown.bin != self.last.bin + 1:  # a hold counts only what was seen
            self._entry = shown.t
            self._first_entry = shown.t if self._first_entry is None else self._first_entry
        self.last = shown

    def result(self, outcome: str, **labels: Any) -> Trial:
        start, last = self.start, self.last
        measures: dict[str, float] = {}
        if not self.started_inside and outcome != "interrupted" and not labels.get("assist"):
            measures = {"bit_rate": 0.0, "bit_rate_sum": 0.0}
            if self._first_entry is not None:
                measures["time_to_target_s"] = self._first_entry - start.t
            if outcome == "success" and self._entry is not None:
                measures |= self._success_measures(measures["time_to_target_s"])
        return Trial.model_validate(
            {"outcome": outcome, "source": start.source, "epoch": start.epoch, "started_inside": self.started_inside}
            | {"start_seq": start.seq, "end_seq": last.seq, "start_t": start.t, "end_t": last.t}
            | {"start": start.position, "target": self.target, "radius": self.radius, "hold_s": self.hold_s}
            | measures
            | labels
        )

    def _success_measures(self, time_to_target_s: float) -> dict[str, float]:
        assert self._entry is not None
        acquisition_s = self._entry - self.start.t
        distances = [abs(goal - at) for goal, at in zip(self.target, self.start.position, strict=True)]
        return {
            "acquisition_s": acquisition_s,
            "orbiting_s": acquisition_s - time_to_target_s,
            "path_efficiency": math.dist(self.start.position, self.last.position) / self._path,
            "bit_rate": difficulty(math.hypot(*distances), self.radius) / acquisition_s,
            "bit_rate_sum": sum(difficulty(each, self.radius) for each in distances) / acquisition_s,
        }

    def _is_inside(self, shown: Shown) -> bool:
        if self._is_round:
            return math.dist(shown.position, self.target) <= self.radius + _EPSILON
        pairs = zip(shown.position, self.target, strict=True)
        return all(abs(at - goal) <= self.radius + _EPSILON for at, goal in pairs)


MEASURES = (
    "acquisition_s",
    "time_to_target_s",
    "orbiting_s",
    "path_efficiency",
    "bit_rate",
    "bit_rate_sum",
    "distance",
)
COMPARED = (*MEASURES[:-1], "success")  # the measures that groups of trials can be compared by


def value_of(trial: Trial, measure: str) -> float | None:
    """One of `COMPARED`. None where the trial does not count toward that measure's mean."""
    if trial.outcome == "interrupted" or trial.started_inside or trial.assist:
        return None
    if measure == "success":  # in biofeedback even a cursor that nobody steers touches most targets
        return float(trial.outcome == "success") if trial.distance is None else None
    if measure == "time_to_target_s" and trial.acquisition_s is None:
        return None
    return getattr(trial, measure)


def summarise(name: str, trials: Iterable[Trial]) -> dict[str, Any]:
    """A block's means. Failures count as 0 bit/s; trials that were assisted or started inside are only counted.

    The times are those of the successes, so that they add up. Biofeedback has no success rate, since even a cursor that
    nobody steers touches most targets.
    """
    trials = list(trials)
    finished = [trial for trial in trials if trial.outcome != "interrupted"]
    scored = [trial for trial in finished if not (trial.started_inside or trial.assist)]

    def mean(values: Iterable[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return fmean(known) if known else None

    groups = by_condition(finished)
    own = {
        key: None
        for trial in finished
        for key in trial.model_extra or ()
        if _number(trial.model_extra, key) is not None
    }
    return {
        "name": name,
        "trials": len(finished),
        "started_inside": sum(trial.started_inside for trial in finished),
        "assisted": sum(trial.assist > 0 for trial in finished),
        "interrupted": len(trials) - len(finished),
        "success_rate": mean(trial.outcome == "success" for trial in scored if trial.distance is None),
        **{measure: mean(getattr(trial, measure) for trial in scored) for measure in MEASURES},
        "time_to_target_s": mean(trial.time_to_target_s for trial in scored if trial.acquisition_s is not None),
        "achieved_bit_rate": achieved_bit_rate(scored),
        "own": {key: mean(_number(trial.model_extra, key) for trial in finished) for key in own},
        "mixed_settings": any(len({repr(settings_of(each)) for each in own}) > 1 for own in groups.values()),
        "conditions": [name for name in groups if name is not None],
        "sources": list(dict.fromkeys(trial.origin or trial.source for trial in finished or trials)),
        "open_loop": any(trial.open_loop for trial in trials),
    }


def achieved_bit_rate(trials: Iterable[Trial]) -> float | None:
    """log2(N − 1) × max(correct − wrong, 0) / time, for selections among N (Nuyujukian et al. 2015)."""
    bits = seconds = 0.0
    for trial in trials:
        if trial.choices:
            bits += math.log2(trial.choices - 1) * {"success": 1, "wrong": -1}.get(trial.outcome, 0)
            seconds += trial.end_t - trial.start_t
    return max(bits, 0) / seconds if seconds > 0 else None


def _number(fields: dict[str, Any] | None, key: str) -> float | None:
    value = (fields or {}).get(key)
    return float(value) if isinstance(value, int | float) and abs(value) < 1e300 else None


def by_block(trials: Iterable[Trial]) -> dict[str, list[Trial]]:
    blocks: dict[str, list[Trial]] = {}
    for trial in trials:
        blocks.setdefault(trial.block, []).append(trial)
    return blocks


def by_condition(trials: Iterable[Trial]) -> dict[str | None, list[Trial]]:
    """In the order of the names, since the order of the trials is drawn by lot."""
    groups: dict[str | None, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(None if trial.condition is None else str(trial.condition), []).append(trial)
    return dict(sorted(groups.items(), key=lambda group: group[0] or ""))


def was_changed(summary: dict[str, Any]) -> bool:
    """Whether the source or the settings changed within a block, other than from one condition to the next."""
    return summary["mixed_settings"] or (len(summary["sources"]) > 1 and not summary["conditions"])


def settings_of(trial: Trial) -> dict[str, Any]:
    """What a trial's measures depend on, beside the subject. The size of the reward is left out."""
    ignored: tuple[str, ...] = (
        "task.target_width",
        "task.hand_hold_s",
        "task.decoder_hold_s",
        "task.assist",
        "task.reward_s",
    )
    ignored += tuple(key for key in PERTURBATIONS if not trial.settings.get(key))
    if trial.is_search:
        ignored += ("output.gain", "output.smoothing_s")
    own = {key.partition(".")[2] or key: each for key, each in trial.settings.items() if key not in ignored}
    return {"target_width": 2 * trial.radius, "hold_s": trial.hold_s, "assist": trial.assist} | own


def parts_of(trials: Iterable[Trial]) -> dict[str, list[Trial]]:
    """The trials by block and condition. Where the source or settings changed, each combination is a numbered part."""
    parts: dict[str, list[Trial]] = {}
    for name, block in by_block(trials).items():
        for condition, own in by_condition(block).items():
            parts |= _numbered_parts(name if condition is None else f"{name}: {condition}", own)
    return parts


def _numbered_parts(name: str, trials: list[Trial]) -> dict[str, list[Trial]]:
    groups: dict[tuple[str, str], list[Trial]] = {}
    for trial in trials:
        if trial.outcome != "interrupted":
            groups.setdefault((trial.origin or trial.source, repr(settings_of(trial))), []).append(trial)
    if len(groups) < 2:
        return {name: trials}
    return {f"{name} ({number})": group for number, group in enumerate(groups.values(), 1)}


def with_totals(trials: Iterable[Trial]) -> list[dict[str, Any]]:
    """The summary of each part, and after the parts of a block that has several, its total."""
    rows = []
    for name, block in by_block(trials).items():
        parts = parts_of(block)
        if len(parts) > 1:
            parts[f"{name} (total)"] = block
        rows += [summarise(part, own) | {"block": name} for part, own in parts.items()]
    return rows


def write_csv(trials: Sequence[Trial], path: Path) -> None:
    """One row a trial, with a column a finger for the start and the target."""
    rows = [{as_text(key): as_text(cell) for key, cell in trial_row(trial).items()} for trial in trials]
    columns = list(dict.fromkeys(key for row in rows for key in row)) or list(Trial.model_fields)
    with archive.replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows)


def as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value
