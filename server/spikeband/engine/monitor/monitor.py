"""The first part of the closed loop: the array as it is today. It sees every bin, whoever drives.

It keeps one description of normal features, which the guard judges and z-scores each bin by. That is the last
decoder's from its training, moved to today's by adaptive z-scoring or baseline tracking if one of those is on. Until a
decoder has been used, it is measured from the session's first bins.
"""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder, read_without
from spikeband.decoders.stats.features import FeatureStatistics
from spikeband.decoders.stats.guard import CheckedBin, Guard
from spikeband.decoders.stats.ranges import by_channel
from spikeband.decoders.stats.window import Window
from spikeband.engine.monitor.bad_channels import BadChannels
from spikeband.engine.monitor.baseline import Baseline
from spikeband.engine.monitor.feature_match import FeatureMatch, Match
from spikeband.engine.monitor.first_bins import FirstBins, unknown_statistics
from spikeband.engine.monitor.running_statistics import RunningStatistics
from spikeband.features.binner import GUARD_MARKS, Bin
from spikeband.settings.server import ServerSettings
from spikeband.settings.training import MAX_REACH_BINS

HISTORY_BINS = 2 * MAX_REACH_BINS + 1  # the most that a decoder reads
RECENT_S, MOST_RECENT_BINS = 6.0, 300  # long enough for a new guard to find a lasting change of level
LEVEL_BINS = 10


class ArrayState(NamedTuple):
    verdict: str | None = None  # the guard's, on the last bin
    unsound_s: float = 0.0  # for how long it has had one
    level: float = 1.0  # while it has one: the features' size over the normal one
    is_flat: bool = False
    suspect_channels: Sequence[int] = ()  # of those that are read
    flat_channels: Sequence[int] = ()
    noisy_channels: Sequence[int] = ()


class Monitor:
    def __init__(self, settings: ServerSettings) -> None:
        self.guard: Guard | None = None  # until the number of features is known
        self.match: Match | None = None
        self.ended_window: bool | None = None  # whether the subject was active in it, if the last bin ended one
        self.has_moved = False  # whether the last bin has changed what `statistics_for` gives
        self.bad_channels = BadChannels(settings.bin_s)
        self._settings = settings
        self._decoder: Decoder | None = None
        self._left_out: tuple[int, ...] = ()
        self._recent: deque[Bin] = deque(
            maxlen=max(HISTORY_BINS, min(round(RECENT_S / settings.bin_s), MOST_RECENT_BINS))
        )
        self._count = self._epoch_count = 0  # of bins: in all, and since the source last restarted
        self._first_bins = FirstBins(settings.values_per_channel)
        self._has_own_level = False  # whether those are of a level that the operator has accepted
        self._running: RunningStatistics | None = None
        self._baseline: Baseline | None = None
        self._baseline_means: dict[bytes, np.ndarray] = {}  # by the training means that they began as
        self._feature_match = FeatureMatch()

    # Each bin.

    def check(self, bin: Bin) -> CheckedBin:
        if self.guard is None or len(self.guard.is_read) != len(bin.values):
            self._begin(len(bin.values))
        assert self.guard
        checked = self.guard(bin)
        self._recent.append(checked.bin)
        self._count += 1
        self._epoch_count += 1
        return checked

    def learn(self, position: list[float] | None) -> None:
        """From the last bin, once it is published. `position` is where the decoder moved the fingers, if it did."""
        assert self.guard
        bin, self.ended_window, self.has_moved = self._recent[-1], None, False
        if self._decoder is None:
            self._first_bins.add(bin)
            if self._first_bins.renew():
                self._renew_guard(self._statistics())
        elif self._running:
            if self._baseline and position:
                self._baseline.follow(bin, position, self.guard.is_read)
            shown = position if self._settings.adapt.free_use else None
            if self._running.add(bin, shown) and self._is_tracking:
                update = self._renew_guard if self._running.has_jumped else self._update_guard
                update(self._statistics())
                self.has_moved = True
        self._review_channels()

    # Changes.

    def configure(self, settings: ServerSettings, decoder: Decoder | None, left_out: tuple[int, ...]) -> None:
        """Without a new `decoder`, the last one's statistics stay, unless they would undo an `accept`."""
        self._settings, self._left_out = settings, left_out
        last_id = self._decoder and self._decoder.id
        if decoder or (self._has_own_level and self.guard and self.guard.array.verdict):
            self._decoder = decoder
        if self._decoder is None and self.guard is None:
            return
        if self._decoder and not settings.is_field_potential:
            self._follow_for(self._decoder, is_new=self._decoder.id != last_id)
        statistics = self._statistics()
        if self.guard and np.array_equal(self.guard.statistics.ranges.mean, statistics.ranges.mean):
            self._keep_guard(statistics)  # a mask, a freeze or a recalibration must not make it forget
        else:
            self._renew_guard(statistics)
        self._judge()

    def restart(self) -> None:
        """The stream has begun again. Its earlier bins are no history of the next, but their verdict stands."""
        self._epoch_count = 0
        if self.guard:
            self.guard.array.channels.pardon()

    def track_anew(self, decoder: Decoder) -> None:
        """For free use. The means so far have in them how the user fought the last decoder's bias."""
        if self._running and self._running.features == decoder.channels:
            self._running.forget(decoder.statistics)

    def reopen(self) -> None:
        if self._running:
            self._running.reopen()

    def excuse(self, channels: set[int]) -> None:
        self.bad_channels.excuse(channels, self._count)

    def accept(self, has_decoder: bool) -> None:
        """Take the level of the unsound bins as normal. A decoder in use follows it, or has been scaled to it."""
        align = self._is_tracking
        if self._decoder and (has_decoder or (align and self._running)):
            self._feature_match.forget_windows()
            if self._running and self.guard:
                self._running = self._new_running(self._decoder, is_accepted=align)
                self._running.compare_with(self._decoder.statistics, self.guard.is_read)
                if align:
                    self._take_level(self._running)
        else:
            self._decoder, self._has_own_level = None, True
            self._first_bins = FirstBins(self._settings.values_per_channel)
            self._take_level(self._first_bins)
        self._judge()

    def _take_level(self, estimate: RunningStatistics | FirstBins) -> None:
        if bins := self.unsound_bins():
            estimate.begin_with([_unmarked(bin) for bin in bins])
        self._renew_guard(self._statistics())

    # What it knows.

    @property
    def is_settling(self) -> bool:
        return bool(self._is_tracking and self._decoder and self._running and self._running.is_settling)

    @property
    def has_running_statistics(self) -> bool:
        """They begin with the first decoder that moves the fingers."""
        return self._running is not None and self._decoder is not None

    def statistics_for(self, decoder: Decoder) -> FeatureStatistics:
        """Its own, moved to today's if those are tracked."""
        if self._is_tracking and self._decoder and self._running and self._running.features == decoder.channels:
            return self._running.adapted(decoder, self._explained(decoder))
        return decoder.statistics

    def drift(self) -> float:
        """In free use: how far the features' means have moved since the decoder's training, in SDs."""
        if self._decoder and self._running and (explained := self._explained(self._decoder)) is not None:
            return self._running.drift(self._decoder, explained)
        return 0.0

    def _explained(self, reader: Decoder) -> np.ndarray | None:
        """In free use the cursor may keep to one part of the screen, and clicks be many or few. Neither is drift."""
        decoder, behaviour = self._decoder, self._running and self._running.behaviour
        if not (self._settings.adapt.free_use and decoder and decoder.model.integrates and behaviour):
            return None
        if len(behaviour.position) != decoder.fingers:
            return None
        z_scores = decoder.model.expected(behaviour.position) - decoder.model.expected(decoder.rest_position)
        explained = z_scores[: decoder.channels] * decoder.spread * decoder.active
        return explained - behaviour.of_moving if reader.is_click else explained

    @property
    def _is_tracking(self) -> bool:
        return self._settings.adapt.tracks_statistics

    @property
    def last_bin(self) -> int | None:
        """Its number, if there has been one since the stream began."""
        return self._recent[-1].number if self._epoch_count else None

    def state(self) -> ArrayState:
        if self.guard is None or not self._recent:
            return ArrayState()
        array, each = self.guard.array, self._settings.values_per_channel
        suspects = []
        if array.channels.marked:
            suspects = np.flatnonzero(array.channels.suspect & self.guard.is_read[::each]).tolist()
        unsound_s, is_flat = array.unsound_bins * self._settings.bin_s, not array.channels.changed
        bad = self.bad_channels
        return ArrayState(array.verdict, unsound_s, self._level(), is_flat, suspects, bad.flat, bad.noisy)

    def history(self, bins: int) -> Iterator[np.ndarray]:
        """The z-scores of so many of the stream's last bins, the oldest first. Each overwrites the one before."""
        for bin in self._last(min(bins, self._epoch_count)):
            assert self.guard
            yield self.guard.z_scorer(bin.values, bin.faults)

    def unsound_bins(self) -> list[Bin]:
        """The last ones, as far back as the array has been unsound."""
        return self._last(self.guard.array.unsound_bins if self.guard else 0)

    def mended(self, bin: Bin) -> tuple[np.ndarray, np.ndarray]:
        """A coming bin's features for an external decoder, and which are real. The others read as their mean."""
        is_real = np.ones(len(bin.values), bool) if bin.faults is None else bin.faults == 0
        channel_is_real = is_real.reshape(-1, self._settings.values_per_channel)
        channel_is_real[list(self._left_out)] = False
        if self.guard is None or len(self.guard.mean) != len(is_real):
            return np.where(is_real, bin.values, np.float32(0)), is_real
        if self.guard.array.is_enforced and not self.guard.array.verdict:
            channel_is_real[self.guard.array.channels.suspect.view(bool)] = False
        return np.where(is_real, bin.values, self.guard.mean).astype(np.float32), is_real

    # The statistics, and the guard that judges by them.

    def _begin(self, features: int) -> None:
        """A decoder that was chosen and left before any input came need not fit that input."""
        self._decoder = None
        self._renew_guard(unknown_statistics(features, self._settings.values_per_channel))

    def _follow_for(self, decoder: Decoder, is_new: bool) -> None:
        adapt = self._settings.adapt
        half_life_s = None if adapt.tracks_statistics else adapt.baseline_half_life_s
        self._baseline = None
        if half_life_s:  # a recalibrated decoder keeps its origin's means, and so what was tracked from them
            mean = self._baseline_means.setdefault(decoder.mean.tobytes(), decoder.mean.copy())
            self._baseline = Baseline(decoder, half_life_s, mean)
        fits = self._running is not None and self._running.features == decoder.channels
        if self._running is None or not fits or (is_new and self._knows_better(decoder)):
            self._running = self._new_running(decoder)
            self._feature_match.forget_windows()
        self._running.compare_with(decoder.statistics, read_without(decoder, self._left_out))

    def _knows_better(self, decoder: Decoder) -> bool:
        """Whether it was trained on signals like today's, which the running statistics have lost track of."""
        if not (self.guard and self.guard.array.verdict):
            return False
        own = decoder.new_guard()
        for bin in self._recent:
            own(_unmarked(bin))
        return not own.array.verdict

    def _new_running(self, decoder: Decoder, is_accepted: bool = False) -> RunningStatistics:
        return RunningStatistics(decoder.channels, decoder.bin_s, self._on_window, is_accepted)

    def _statistics(self) -> FeatureStatistics:
        if self._decoder is None:
            assert self.guard
            unknown = unknown_statistics(len(self.guard.is_read), self._settings.values_per_channel)
            return self._first_bins.statistics or unknown
        return self.statistics_for(self._decoder)

    def _is_read(self, statistics: FeatureStatistics) -> np.ndarray:
        if self._decoder:
            return read_without(self._decoder, self._left_out)
        return self._is_measured(statistics)

    def _is_measured(self, statistics: FeatureStatistics) -> np.ndarray:
        level = statistics.ranges.level
        is_read = (level > 0) & ~np.isin(np.arange(len(level)), self._left_out)
        return is_read.repeat(statistics.values_per_channel)

    def _update_guard(self, statistics: FeatureStatistics) -> None:
        assert self.guard
        baseline = self._baseline.mean if self._baseline and self._decoder else None
        surge_sd = None if self._settings.is_field_potential else self._settings.adapt.artefact_sd
        self.guard.expect(statistics, self._is_read(statistics), baseline, surge_sd)
        self.guard.array.is_enforced = self._settings.guard

    def _keep_guard(self, statistics: FeatureStatistics) -> None:
        self._update_guard(statistics)

    def _renew_guard(self, statistics: FeatureStatistics) -> None:
        self.guard = Guard(statistics, self._is_read(statistics), self._settings.bin_s)
        self._update_guard(statistics)
        self._warm_up(self.guard)

    def _warm_up(self, guard: Guard) -> None:
        """A new guard first judges the recent bins, or a swap would let a lasting fault through for seconds."""
        bins = [guard(_unmarked(bin)).bin for bin in self._recent]
        self._recent.clear()
        self._recent.extend(bins)

    def _on_window(self, window: Window, is_active: bool) -> None:
        self.ended_window = is_active
        self._feature_match.add(window, is_active)
        if is_active:
            self._judge()

    def _judge(self) -> None:
        self.match = None
        if self._decoder and self.guard and self._settings.guard and not self._settings.is_field_potential:
            follows_means = self._is_tracking or self._baseline is not None
            self.match = self._feature_match.judge(self._decoder, self.guard.is_read, follows_means)

    def _review_channels(self) -> None:
        bad, decoder = self.bad_channels, self._decoder
        if self._count % bad.review_bins or self._count < bad.window_bins or self._settings.is_field_potential:
            return
        always_varies = bool(decoder and decoder.settings and decoder.settings.is_band_power)
        bad.review(self._last(bad.window_bins), self._count, self.guard if decoder else None, always_varies)

    def _level(self) -> float:
        """Unlike the guard's own it has no ceiling, so that a wrong unit shows as what it is."""
        bins = self.unsound_bins()[-LEVEL_BINS:]
        if not (bins and self.guard):
            return 1.0
        each = self._settings.values_per_channel
        is_read, values = self.guard.is_read[::each], np.array([bin.values for bin in bins], float)
        sizes = np.abs(by_channel(values, each)).mean(axis=0)
        return float(sizes[is_read].sum() / max(self.guard.statistics.ranges.level[is_read].sum(), 1e-30))

    def _last(self, bins: int) -> list[Bin]:
        return list(itertools.islice(self._recent, max(0, len(self._recent) - bins), None))


def _unmarked(bin: Bin) -> Bin:
    return bin if bin.faults is None else bin._replace(faults=bin.faults & ~GUARD_MARKS)
