"""Packets of samples in, updates out, with no I/O: the streams make bins, and the closed loop steps them.

The live server and every offline command run this engine.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from spikeband.decoders.decoder import Decoder
from spikeband.engine import changes
from spikeband.engine.input.join import Join
from spikeband.engine.input.streams import HandStream, NeuralStream, check_unchanged
from spikeband.engine.loop import ClosedLoop
from spikeband.engine.update import BinInput, EventLog, Update, ignore_event
from spikeband.errors import SpikebandError
from spikeband.features.binner import Bin
from spikeband.features.calls import Caller, in_line
from spikeband.protocol import limits
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.settings.features import Calibration, ReferenceFit
from spikeband.settings.server import ServerSettings
from spikeband_kernels.freshness import Freshness

NEAR_S = 1.0


class Engine:
    def __init__(
        self,
        settings: ServerSettings,
        decoder: Decoder | None = None,
        log: EventLog = ignore_event,
        call: Caller = in_line,
    ) -> None:
        self.settings = settings = (decoder.adopted_by(settings) if decoder else settings).with_plugins()
        self.loop = ClosedLoop(settings, log, call)
        self.loop.listen(self._on_change)
        self.streams: dict[str, NeuralStream] = {}
        self.hand: HandStream | None = None
        self.join: Join | None = None
        if len(settings.streams) > 1:
            self.join = Join(settings.streams, settings.join_wait_s, settings.bin_s, self._shifted)
        self.epoch = 0
        self.missing_samples = 0
        self.clocks: Callable[[], tuple[float, float]] = lambda: (0.0, 0.0)  # the monotonic and Unix time at `now` 0
        self._log, self._call = log, call
        self._hand_review = -1, 0.0  # the seq at which the hand last saw the bins move on, and when
        self._earlier: dict[str, StreamFormat] = {}  # the streams from before the session was resumed
        if decoder:
            if settings.streams and not settings.other_array:
                decoder.check_streams(settings.streams)
            self.loop.apply(changes.using(decoder))

    def resume(
        self, history: Iterable[changes.Change | Update], change: changes.Resume, streams: dict[str, StreamFormat]
    ) -> None:
        """Go on with a session that has this history. Its neural streams must come back as they were."""
        self.epoch, self._earlier = change.epoch, streams
        self.loop.recall(history)
        self.loop.apply(change)

    @property
    def width(self) -> int | None:
        """Features a bin, once every stream has arrived."""
        if len(self.streams) < max(1, len(self.settings.streams)):
            return None
        return sum(stream.binner.width for stream in self.streams.values())

    @property
    def time_s(self) -> float | None:
        """Of the first stream's next sample."""
        name = next((each for each in self.settings.streams or self.streams if each in self.streams), None)
        return self.time_of(name, self.streams[name].binner.next_sample) if name else None

    def time_of(self, stream: str, sample: int) -> float:
        """On the clock of the published bins."""
        return sample / self.streams[stream].format.rate_hz + (self.join.offset_s(stream) if self.join else 0)

    def process(self, block: Block) -> list[Update]:
        """The updates that this block completes."""
        return [self.loop.step(self.input_of(bin, block.sent_ns)) for bin in self.extract(block)]

    def extract(self, block: Block, now: float = 0.0, is_backlog: bool = False) -> Sequence[Bin]:
        """The bins that this block completes. A refused block raises and changes nothing.

        `now`, in seconds, and whether more input waits matter only to late streams and to the age of live ones.
        """
        format = block.format
        if not len(block.samples):
            return ()
        stream = self.streams.get(format.stream)
        if (
            stream is None
            or format is not stream.format
            or block.first_sample != stream.binner.next_sample
            or stream.epoch != self.epoch
        ):
            if format.kind == "hand" and stream is None:
                self._add_hand(block)
                self._line_up_hand(block, now)
                return ()
            stream = self._continued(stream, block) if stream else self._enrol(block, now)
        else:
            stream.check_block(block)
        bins = stream.add(block)
        if block.drift is not None:
            bins = self._aged(stream, block, bins, now, is_backlog)
        return self.joined(stream, bins, now)

    def joined(self, stream: NeuralStream, bins: Sequence[Bin], now: float) -> Sequence[Bin]:
        """The bins of all streams together that these bins of one complete."""
        if not (bins and self.join):
            return bins
        if stream.epoch == self.epoch:
            self.join.add(stream.format.stream, bins, stream.binner.open_bin, now, stream.zero)
        return self.join.ready(now)

    def joined_at_once(self, bins: dict[NeuralStream, Bin], now: float) -> Bin:
        """From one bin of each stream, which the fast path has decoded together."""
        if not self.join:
            return next(iter(bins.values()))
        return self.join.at_once({stream.format.stream: (bin, stream.zero) for stream, bin in bins.items()}, now)

    def input_of(self, bin: Bin, sent_ns: int | None) -> BinInput:
        return BinInput(bin, self.epoch, self.hand.at(bin.number) if self.hand else None, sent_ns)

    def _on_change(self, change: changes.Change) -> None:
        if isinstance(change, changes.Mask):
            self._unreference()

    def _unreference(self) -> None:
        """Keep the channels that decoding leaves out from the reference too."""
        if self.settings.reference == "none" or self.width is None:
            return
        first, left_out = 0, self.loop.snapshot().left_out.of_decoding
        for name in self.settings.streams or self.streams:
            stream = self.streams[name]
            own = (each - first for each in left_out if 0 <= each - first < stream.binner.width)
            stream.leave_out(channels := sorted({each % stream.format.channels for each in own}))
            place = {"stream": name, "epoch": stream.epoch, "bin": stream.binner.open_bin}
            self._log("unreferenced", self.loop.seq, place | {"channels": channels})
            first += stream.binner.width

    def check_fits(self, decoder: Decoder) -> None:
        decoder.adopted_by(self.settings, fixed=True)
        if self.width is not None:
            self._check_input(decoder, self.width, self.settings.streams or tuple(self.streams))

    def _aged(self, stream: NeuralStream, block: Block, bins: Sequence[Bin], now: float, is_backlog: bool) -> list[Bin]:
        age = stream.freshness = stream.freshness or Freshness(
            self.settings.stale_s, block.format.rate_hz, *self.clocks()
        )
        sent_s, unix_s = (math.nan if each is None else each / 1e9 for each in (block.sent_ns, block.unix_ns))
        age.take(block.first_sample, len(block.samples), block.drift or 0.0, sent_s, unix_s, now, is_backlog)
        return [each._replace(expires=age.expiry((each.number + 1) * self.settings.bin_s)) for each in bins]

    def _check_input(self, decoder: Decoder, width: int, names: tuple[str, ...]) -> None:
        decoder.check_width(width)
        if not self.settings.other_array:
            decoder.check_streams(names)

    def _shifted(self, detail: dict[str, Any]) -> None:
        self._log("shifted", self.loop.seq, detail | {"epoch": self.epoch})

    def _calibrated(self, calibration: Calibration | ReferenceFit) -> None:
        """Thresholds and weights outlast a restart of the source, and go into the decoders trained from here on."""
        self.settings = self.settings.with_calibrations([calibration])
        self._log("calibrated", self.loop.seq, calibration.model_dump() | {"epoch": self.epoch})

    def _add_hand(self, block: Block) -> None:
        format = block.format
        if self.hand is None:
            hand = HandStream(format, self.settings.bin_s)
            hand.add(block)
            self.hand = hand
            self._log("stream", self.loop.seq, format.describe())
            return
        if format.stream != self.hand.format.stream:
            raise SpikebandError(f"{format.stream!r} is a second hand stream, beside {self.hand.format.stream!r}")
        if format is not self.hand.format:
            check_unchanged(self.hand.format, format, is_restart=True)
        self.hand.add(block)

    def _line_up_hand(self, block: Block, now: float) -> None:
        assert self.hand
        if self.loop.seq != self._hand_review[0]:
            self._hand_review = self.loop.seq, now
        is_flowing = now - self._hand_review[1] < self.settings.bin_s + self.settings.stall_s
        self.hand.line_up(block, self.time_s if is_flowing else None, now)

    def _enrol(self, block: Block, now: float) -> NeuralStream:
        name, expected = block.format.stream, self.settings.streams or tuple(self.streams or self._earlier)
        if expected and name not in expected:
            raise SpikebandError(
                f"stream {name!r} is not one of {', '.join(map(repr, expected))}; "
                "list every neural stream in the setting streams"
            )
        if self.hand and name == self.hand.format.stream:
            check_unchanged(self.hand.format, block.format, is_restart=True)
        if name in self._earlier:
            check_unchanged(self._earlier[name], block.format, is_restart=True)
        stream = self._new_stream(block.format)
        stream.check_block(block)
        width = stream.binner.width + sum(each.binner.width for each in self.streams.values())
        if width > limits.CHANNELS:
            raise SpikebandError(f"{width:,} features in all are over the limit of {limits.CHANNELS:,}")
        if len(self.streams) + 1 >= len(expected):
            for decoder in self.loop.snapshot().decoders:
                self._check_input(decoder, width, expected or (name,))
        if self.join:
            self.join.enrol(name, stream.binner.width, now)
        return self._begin(stream, block)

    def _continued(self, stream: NeuralStream, block: Block) -> NeuralStream:
        """The stream that takes a block which is not simply the next one."""
        format, jump = block.format, block.first_sample - stream.binner.next_sample
        if self.join and self._is_repeat(stream, block):
            raise SpikebandError(f"stream {format.stream!r} repeated the samples from {block.first_sample:,} on")
        # After one stream has restarted, the others join its epoch at their own next jump, or when it is back.
        # A live one joins at once, since its clock may be its own.
        is_restart = jump < 0 or (
            stream.epoch != self.epoch and (jump > 0 or stream.zero is not None or self._is_overtaken(stream))
        )
        check_unchanged(stream.format, format, is_restart)
        stream.check_block(block)
        if is_restart:
            if stream.epoch == self.epoch:
                self.epoch += 1
                if self.join:
                    self.join.restart()
            return self._begin(self._new_stream(format), block)
        if jump:
            self.missing_samples += jump
            gap = {"stream": format.stream, "first_sample": stream.binner.next_sample, "samples": jump}
            self._log("gap", self.loop.seq, gap)
        stream.format = format
        return stream

    @staticmethod
    def _is_repeat(stream: NeuralStream, block: Block) -> bool:
        """A block from the last moments, sent again or out of turn."""
        back = stream.binner.next_sample - block.first_sample
        is_recent = len(block.samples) <= back <= max(len(block.samples), NEAR_S * block.format.rate_hz)
        return is_recent and block.first_sample > 0 and block.format.sender == stream.format.sender

    def _is_overtaken(self, stream: NeuralStream) -> bool:
        """Whether a stream that jumped back has come up to this one again, so that they still share a clock."""
        assert self.join
        places = (each.binner.open_bin for each in self.streams.values() if each.epoch == self.epoch)
        near = NEAR_S / self.settings.bin_s
        return any(place >= self.join.left_at and abs(place - stream.binner.open_bin) <= near for place in places)

    def _new_stream(self, format: StreamFormat) -> NeuralStream:
        return NeuralStream(format, self.settings, self.epoch, self._calibrated, self._call)

    def _begin(self, stream: NeuralStream, block: Block) -> NeuralStream:
        self.streams[block.format.stream] = stream
        start = {"epoch": self.epoch, "first_sample": block.first_sample, "features": stream.binner.width}
        self._log("stream", self.loop.seq, block.format.describe() | start | {"sender": str(block.format.sender)})
        if self.loop.snapshot().left_out.of_decoding:
            self._unreference()
        return stream
