"""Runs the bins of formats 1 and 2 as they ran. Today's loop does that, but for the few rules that have since changed.

- The monitor paused under the hand and under an external decoder, and each resume began it anew.
- A guard began without the recent bins, and anew with each epoch and after the hand.
- `accept` trusted the next bins, and a swap forgot the baseline.
- Held fingers jumped to where a source started, and without a guard assistance moved them.
"""

import dataclasses
from collections.abc import Iterator

from spikeband.decoders.decoder import Decoder
from spikeband.decoders.stats.features import FeatureStatistics
from spikeband.decoders.stats.guard import CheckedBin, Guard
from spikeband.engine import changes
from spikeband.engine.loop import ClosedLoop
from spikeband.engine.monitor.first_bins import FirstBins
from spikeband.engine.monitor.monitor import HISTORY_BINS, Monitor
from spikeband.engine.monitor.running_statistics import RunningStatistics
from spikeband.engine.output import Output
from spikeband.engine.sources.external import External
from spikeband.engine.sources.hand import Hand
from spikeband.engine.update import BinInput, Update
from spikeband.features.binner import Bin
from spikeband.features.calls import Caller
from spikeband.protocol.quality import Flag, Flags
from spikeband.settings.server import ServerSettings
from spikeband.store.session.events import Event


def migrated(events: list[Event], is_format_1: bool) -> Iterator[Event]:
    """Their `mask` did not say which channels were dropped. In format 2, the operator's was followed by `left_out`."""
    masked: list[int] = []
    for index, event in enumerate(events):
        is_format_1 &= event.kind != "resume"
        if event.kind == "mask" and "dropped" not in event.detail:
            channels = event.detail["channels"]
            following = next((each for each in events[index + 1 : index + 99] if each.kind != "unreferenced"), event)
            if following.kind == "left_out":
                masked = following.detail["masked"]
            elif is_format_1 or events[index - 1].kind == "resume":
                masked = channels
            event = event._replace(detail={"channels": channels, "dropped": sorted(set(channels) - set(masked))})
        yield event


class Format2Loop(ClosedLoop):
    def __init__(self, settings: ServerSettings, call: Caller) -> None:
        self._old_monitor, self._old_output = _Monitor(settings), _Output(settings.output, settings.bin_s)
        super().__init__(settings, call=call, monitor=self._old_monitor, output=self._old_output)

    def apply(self, change: changes.Change) -> int:
        if isinstance(change, changes.Use):
            if change.not_before_seq:  # its `use` follows
                return self.seq
            self._old_monitor.give_to(change.source)
        return super().apply(change)

    def step_as_logged(self, given: BinInput, logged: Update) -> Update:
        self._old_output.is_assisted_anyway = logged.quality.has(Flag.ASSISTED)
        return self.step(given)


class _Output(Output):
    is_assisted_anyway = False

    def hold(self, because: Flags) -> Flags:
        self.position, self.start = self.before, None
        flags = super().hold(because)
        return flags + self._assist(self.position) if self.is_assisted_anyway and Flag.HELD in flags else flags


class _Monitor(Monitor):
    _driver: changes.Choice = Hand()

    def give_to(self, source: changes.Choice) -> None:
        if isinstance(source, Hand):
            self._decoder = self.guard = None
            self._first_bins = FirstBins(self._settings.values_per_channel)
        elif isinstance(source, External) and isinstance(self._driver, Hand):
            for bin in self._last(min(HISTORY_BINS, self._epoch_count)):
                self._first_bins.add(bin)
            self._first_bins.renew()
        self._driver = source

    def check(self, bin: Bin) -> CheckedBin:
        checked = super().check(bin)
        # An external decoder's answer was logged only if it was used.
        return checked._replace(is_sound=True) if isinstance(self._driver, External) else checked

    def learn(self, position: list[float] | None) -> None:
        is_measuring = isinstance(self._driver, External) and self._decoder is None
        if is_measuring or isinstance(self._driver, Decoder):
            super().learn(position)

    def configure(self, settings: ServerSettings, decoder: Decoder | None, left_out: tuple[int, ...]) -> None:
        if isinstance(self._driver, External) and self._decoder and self.guard:
            self._settings, self._left_out = settings, left_out
            self.guard.expect(self.guard.statistics, self._is_measured(self.guard.statistics))
        else:
            super().configure(settings, decoder, left_out)

    def restart(self) -> None:
        self._epoch_count = 0
        if isinstance(self._driver, Decoder):
            self.guard = None

    def accept(self, has_decoder: bool) -> None:
        if not has_decoder:
            self._decoder = None
        super().accept(has_decoder)
        self._has_own_level = False

    def _take_level(self, estimate: RunningStatistics | FirstBins) -> None:
        if isinstance(estimate, FirstBins):
            self._renew_guard(self._statistics())

    def _follow_for(self, decoder: Decoder, is_new: bool) -> None:
        last = self._baseline and self._baseline.mean
        self._baseline_means = {key: mean for key, mean in self._baseline_means.items() if mean is last}
        super()._follow_for(decoder, is_new)

    def _update_guard(self, statistics: FeatureStatistics) -> None:
        super()._update_guard(statistics)
        if self.guard and self._decoder is None and self._first_bins.statistics is None:
            self.guard.array.is_enforced = False

    def _keep_guard(self, statistics: FeatureStatistics) -> None:
        assert self.guard
        self._update_guard(dataclasses.replace(statistics, ranges=self.guard.statistics.ranges))

    def _warm_up(self, guard: Guard) -> None:
        pass

    def _knows_better(self, decoder: Decoder) -> bool:
        return False
