"""Alarms for the bins that could not be trusted, and what the operator can choose to do about them."""

from time import perf_counter
from typing import Any

import numpy as np

from spikeband.decoders.stats.guard import ARTEFACT, SILENT
from spikeband.decoders.training.channels import listed
from spikeband.engine.monitor.feature_match import CLEAR_ABOVE, MISFIT
from spikeband.engine.monitor.running_statistics import SETTLING
from spikeband.engine.sources.external import NO_ANSWER
from spikeband.engine.update import STALE, Update
from spikeband.features.binner import SUSPECT
from spikeband.features.calls import PLUGIN_FAULT
from spikeband.service.data.pipeline import Pipeline

SHOWN_S = 2.0  # how long an alarm outlasts its last bin
LASTING_S = 3.0
BARRED_SHOWN_S = 5.0
STRAY_BINS = 3  # in a row. A sound channel strays for a bin now and then
_STRAY = "out_of_range"
# The first of these that a bin has is its cause.
_CAUSES = {
    STALE: "the samples arrive too late to act on; the fingers hold still until they are current",
    SILENT: "the array is silent, stuck or far weaker than in training; the fingers hold still. Check the amplifier",
    ARTEFACT: "the array is far louder than in training; the fingers hold still",
    PLUGIN_FAULT: "{plugin}; the fingers hold still",
    NO_ANSWER: "the outside decoder has failed: {answer}; the fingers hold still",
    "held": "most channels are missing or faulty; the fingers hold still",
}


class Doubts:
    def __init__(self, pipeline: Pipeline) -> None:
        self.has_news = False  # an alarm that `alarms` has not yet given
        self._pipeline, self._driver = pipeline, pipeline.engine.driver
        self._seen: dict[str, float] = {}
        self._stray_bins, self._stray_seq = 0, -1
        self._stray_faults: np.ndarray | None = None
        pipeline.followers.append(self._on_update)

    def alarms(self, now: float) -> dict[str, str]:
        self.has_news = False
        self._seen = {cause: when for cause, when in self._seen.items() if now - when < SHOWN_S}
        faults = {"plugin": getattr(self._driver.call, "last_fault", ""), "answer": self._pipeline.answers.last_fault}
        alarms = {cause: _CAUSES.get(cause, "").format(**faults) or self._strays() for cause in self._seen}
        if (gain := self._lasting_gain()) is not None:
            alarms["lasting"] = (
                f"the array's level has stayed at {gain:.2g} times that in training. Mend the cause, "
                "accept the new level (op accept), or go back to the hand and train again"
            )
        if SETTLING in self._driver.caveats:
            alarms[SETTLING] = (
                "the array's level is far from that in training, and is taken on trust. "
                "Unless the subject is seen to work within half a minute, the fingers will hold still"
            )
        if (fit := self._driver.fit) and fit.is_poor:
            alarms[MISFIT] = f"decoder {self._driver.source} no longer fits the signals (fit {fit.score:.2f}). " + (
                "Their levels have changed: turn on adapt.align"
                if fit.of_patterns >= CLEAR_ABOVE
                else "Check that the array, its cables and the channel order are the same; if they are, "
                "run a block of a minute and train from this decoder (op train, with from)"
            )
        if barred := self._knocking(now):
            alarms["barred"] = (
                f"a second sender of stream {barred[0][0]!r} is barred, also if the first one stops. "
                "Stop it, or admit it in the first one's place (op admit)"
            )
        return alarms

    def choices(self, now: float) -> list[dict[str, Any]]:
        """Each is a label, and the control request that it stands for."""
        choices: list[dict[str, Any]] = []
        if self._lasting_gain():
            choices.append({"label": "Accept the new level", "request": {"op": "accept"}})
        fit = self._driver.fit
        if fit and fit.is_poor and fit.of_levels < 1:
            align = {"op": "set", "settings": {"adapt.align": True}}
            choices.append({"label": "Align to today's levels", "request": align})
        for stream, sender in self._knocking(now)[:4]:
            request = {"op": "admit", "stream": stream, "sender": sender}
            choices.append({"label": f"Admit sender {sender[:16]} of {stream}", "request": request})
        return choices

    def _on_update(self, update: Update) -> None:
        if update.quality == "ok":
            return
        flags = update.quality.split(",")
        cause = next((each for each in _CAUSES if each in flags), None)
        if cause == "held" and _STRAY in flags and self._driver.outside:
            cause = None  # it has read a channel that strayed, which is left out from the next bin on
        if cause is None and _STRAY in flags:
            self._stray_bins = 1 + self._stray_bins * (update.seq == self._stray_seq + 1)
            self._stray_seq, self._stray_faults = update.seq, self._driver.recent[-1].faults
            cause = _STRAY if self._stray_bins >= STRAY_BINS else None
        if cause:
            self.has_news |= cause not in self._seen
            self._seen[cause] = perf_counter()

    def _strays(self) -> str:
        step, faults = self._pipeline.engine.settings.values_per_channel, self._stray_faults
        channels = () if faults is None else np.flatnonzero(faults[::step] & SUSPECT)
        return (
            f"decoding leaves out {listed(channels) if len(channels) else 'a channel'}: far from the level in training"
        )

    def _lasting_gain(self) -> float | None:
        guard = self._driver.guard
        return round(guard.gain, 3) if guard and guard.unsound_bins * self._driver.bin_s >= LASTING_S else None

    def _knocking(self, now: float) -> list[tuple[str, str]]:
        awake = self._pipeline.awake.at(now)
        return [sender for sender, heard in self._pipeline.gate.barred.items() if awake - heard < BARRED_SHOWN_S]
