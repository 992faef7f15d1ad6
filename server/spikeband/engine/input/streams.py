"""One named stream each: its format, its gaps and its restarts."""

from collections import deque
from collections.abc import Collection, Sequence

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.features.bank import Bank, binner_for
from spikeband.features.bin_clock import BinClock
from spikeband.features.binner import Bin, Closed
from spikeband.features.calls import Caller, in_line
from spikeband.features.filters import OnCalibrated
from spikeband.protocol import limits
from spikeband.protocol.quality import OF_MOVEMENT, Quality
from spikeband.protocol.wire import UNNUMBERED, Block, StreamFormat
from spikeband.settings.server import ServerSettings
from spikeband_kernels.freshness import Freshness

# Blackrock's converters stop at ±32,764, just short of the type's own range.
INT16_RAIL = 32_764
HAND_STALE_S = 1.0
LINED_UP_S, OFF_FOR_S = 0.25, 1.0


def check_unchanged(known: StreamFormat, new: StreamFormat, is_restart: bool) -> None:
    """A restarted source may change its sample type and scale, but nothing that features depend on."""
    for key in ("kind", "rate_hz", "channels") + (() if is_restart else ("dtype", "scale", "rail")):
        if getattr(known, key) != getattr(new, key):
            raise SpikebandError(
                f"stream {new.stream!r} changed its {key} from {getattr(known, key)} to {getattr(new, key)}; "
                "a new format needs a new session"
            )


class NeuralStream:
    """One run of a stream, from its first block until its source restarts."""

    def __init__(
        self,
        format: StreamFormat,
        settings: ServerSettings,
        epoch: int,
        on_calibrated: OnCalibrated = lambda _: None,
        call: Caller = in_line,
    ) -> None:
        self.format, self.epoch = format, epoch
        self.binner = binner_for(format, settings, rail_of(format, settings.rail_uv), on_calibrated, call=call)
        self._can_blank = format.kind != "features" and not settings.is_field_potential
        self.freshness: Freshness | None = None  # from its first live block on
        self.drift: float | None = None  # that of its last block
        self._last_good = np.zeros(self.binner.width, np.float32)
        clock = self.binner.clock
        self._longest_block = clock.start(limits.BINS_PER_BLOCK)
        self._last_sample = min(clock.start(limits.BIN_INDEX), 2**64)

    @property
    def zero(self) -> float | None:
        """When its sample 0 would have arrived, if it keeps real time."""
        return self.freshness.least_lag if self.freshness and self.drift is not None and self.drift < 1 else None

    def check_block(self, block: Block) -> None:
        count = len(block.samples)
        if count > self._longest_block:
            raise SpikebandError(f"a block spans more than the limit of {limits.BINS_PER_BLOCK:,} bins")
        if block.blank and not self._can_blank:
            raise SpikebandError("blank: only the samples behind features of spikes can be blanked")
        if block.first_sample + count > self._last_sample:
            raise SpikebandError(f"first_sample {block.first_sample} runs past the end of the counter")

    def add(self, block: Block) -> Sequence[Bin]:
        """The completed bins."""
        if block.blank:
            self.binner.leave_out(block.blank)
        bins, self.drift = self.binner.add(block.first_sample, block.samples), block.drift
        for each in bins:
            self._mend(each)
        if block.quality:
            flags = Quality(block.quality).without(OF_MOVEMENT).flags
            return [each._replace(flags=each.flags + flags) for each in bins]
        return bins

    def end_bin(self, closed: Closed | None, expires: float) -> Sequence[Bin]:
        """In place of `add`, for a bin that the fast path has filled and closed."""
        bins = [self.binner.bin_of(closed, expires)] if closed else []
        self.binner.open_next()
        for each in bins:
            self._mend(each)
        return bins

    def _mend(self, bin: Bin) -> None:
        """A feature that is not finite repeats its last value, with its fault set."""
        if bin.faults is not None:
            np.copyto(bin.values, self._last_good, where=~np.isfinite(bin.values))
        self._last_good = bin.values

    def leave_out(self, channels: Collection[int]) -> None:
        """Keep these channels out of the reference, from the bin after the open one."""
        if isinstance(self.binner.extractor, Bank):
            self.binner.extractor.leave_out(channels)


def rail_of(format: StreamFormat, rail_uv: float | None = None) -> float:
    """In the stream's own unit."""
    if format.kind == "features":
        return np.inf
    return min(
        INT16_RAIL if format.dtype == "int16" else np.inf,
        format.rail or np.inf,
        (rail_uv or np.inf) / abs(format.scale),
    )


class HandStream:
    """Measured finger positions. Each bin takes the latest sample from before its own end, or the last to arrive."""

    def __init__(self, format: StreamFormat, bin_s: float) -> None:
        self.format = format
        self.next_sample = 0
        self.clock = BinClock(bin_s, format.rate_hz)
        self._fresh_bins = max(HAND_STALE_S, 2 / format.rate_hz) / bin_s
        self._ahead: deque[tuple[int, list[float]]] = deque(maxlen=limits.BINS_PER_BLOCK)
        self._latest: tuple[int, list[float]] | None = None
        self._arrived: list[float] | None = None
        self._off_since: float | None = None
        self.offset_s: float | None = None  # how far its numbers have kept ahead of the neural ones, if too far

    def line_up(self, block: Block, neural_s: float | None, now: float) -> None:
        """A hand on another clock is not believed. `neural_s` is how far the neural samples have come, if they flow."""
        start_s, end_s = ((block.first_sample + each) / block.format.rate_hz for each in (0, len(block.samples)))
        room_s = LINED_UP_S + self.clock.samples_per_bin / block.format.rate_hz
        if neural_s is None or block.first_sample == UNNUMBERED or start_s - room_s <= neural_s <= end_s + room_s:
            self._off_since = self.offset_s = None
        elif self._off_since is None:
            self._off_since = now
        elif now - self._off_since > OFF_FOR_S:
            self.offset_s = start_s - neural_s

    def add(self, block: Block) -> None:
        first, count = block.first_sample, len(block.samples)
        if first == UNNUMBERED:
            self.format, self._arrived = (
                block.format,
                [each * block.format.scale for each in block.samples[-1].tolist()],
            )
            return
        if min(count, count / self.clock.samples_per_bin) > limits.BINS_PER_BLOCK:
            raise SpikebandError(f"a block spans more than the limit of {limits.BINS_PER_BLOCK:,} bins")
        if first < self.next_sample:
            self._ahead.clear()
        self.format, self.next_sample = block.format, first + count
        row = 0
        while row < count:
            bin = self.clock.bin_of(first + row)
            row = min(count, self.clock.start(bin + 1) - first)
            if self._ahead and self._ahead[-1][0] == bin:
                self._ahead.pop()
            self._ahead.append((bin, [value * block.format.scale for value in block.samples[row - 1].tolist()]))

    def at(self, bin: int) -> list[float] | None:
        """The position that holds at the end of `bin`, or None if there is no recent one."""
        while self._ahead and self._ahead[0][0] <= bin:
            self._latest = self._ahead.popleft()
        if self._arrived:
            self._latest, self._arrived = (bin, self._arrived), None
        if self._latest is None or self.offset_s is not None or not 0 <= bin - self._latest[0] <= self._fresh_bins:
            return None
        return self._latest[1]
