"""Turns each bin of features into an update: who moves the fingers, and to where."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from spikeband.decoders.decoder import Decoder, Runner
from spikeband.decoders.output_filter import OutputFilter
from spikeband.decoders.plugin import PluggedStepper
from spikeband.decoders.stats.guard import ARTEFACT, Guard
from spikeband.engine.assistance import Assistance
from spikeband.engine.monitor.baseline import Baseline
from spikeband.engine.monitor.feature_match import MISFIT, Fit
from spikeband.engine.monitor.running_statistics import SETTLING, RunningStatistics
from spikeband.engine.sources.external import Apprentice, External, Follower, attending, read_unsound
from spikeband.engine.update import ASSIST, HAND, STALE, Answer, EventLog, Update, ignore_event
from spikeband.features.bin_clock import exact
from spikeband.features.binner import FAULT_NAMES, Bin
from spikeband.features.calls import PLUGIN_FAULT, Caller, in_line
from spikeband.settings import live
from spikeband.settings.server import ServerSettings
from spikeband.settings.training import MAX_REACH_BINS


class Ahead(NamedTuple):
    """The steps that the compiled lane has already taken for a bin."""

    has_passed: bool  # the guard
    moved: tuple[list[float], list[float], tuple[str, ...]] | None  # the runner's answer, if the bin had passed


class ClosedLoop:
    """Every change takes effect between two bins and is logged, so that a session can be run again."""

    def __init__(self, settings: ServerSettings, log: EventLog = ignore_event, call: Caller = in_line) -> None:
        self.seq = 0  # of the next update
        self.decoder: Decoder | None = None
        self.outside: External | None = None
        self.call = call
        self.masked: tuple[int, ...] = ()
        self.is_frozen = self.has_hand = False
        self.changed: dict[str, Any] = {}  # the settings that the operator has set live
        self.recent: deque[Bin] = deque(maxlen=2 * MAX_REACH_BINS + 1)
        self.scheduled: tuple[int, Decoder | External | None] | None = None
        self.bin_s, self.settings, self._log = settings.bin_s, settings, log
        self._seconds, self._bins = exact(settings.bin_s).as_integer_ratio()
        self.runner: Runner | None = None
        self.guard: Guard | None = None
        self._follower: Follower | None = None
        self._apprentice: Apprentice | None = None
        self.assistance: Assistance | None = None
        self._assisted_until = math.inf
        self._baseline: Baseline | None = None
        self.alignment: RunningStatistics | None = None  # it watches also while `adapt.align` is off, to judge the fit
        self.fit: Fit | None = None
        self.caveats: tuple[str, ...] = ()  # the flags of a bin with no fault of its own
        self._is_trusted = False  # whether the last bin was decoded as usual
        self._position: list[float] | None = None
        self._velocity: list[float] | None = None
        self.epoch, self._last_bin = 0, -1

    @property
    def source(self) -> str:
        return self.decoder.id if self.decoder else self.outside.id if self.outside else HAND

    @property
    def fingers(self) -> int | None:
        chosen = self.decoder or self.outside
        return chosen.fingers if chosen else len(self._position or ()) or None

    @property
    def awaited(self) -> External | None:
        """The outside decoder whose answer the next bin needs."""
        chosen = self.scheduled[1] if self.scheduled and self.scheduled[0] <= self.seq else self.outside
        return chosen if isinstance(chosen, External) and not self.is_frozen else None

    def decoders(self) -> list[Decoder]:
        """The decoder in use and the one scheduled, where there are any."""
        return [each for each in (self.decoder, self.scheduled and self.scheduled[1]) if isinstance(each, Decoder)]

    def aligned(self, decoder: Decoder) -> Decoder:
        """A decoder for the present input, with the levels by which it scores the next bin."""
        return self.alignment.aligned(decoder) if self.alignment and self.settings.adapt.align else decoder

    def resume(self, epoch: int, seq: int, position: list[float] | None) -> None:
        self.epoch, self.seq, self._position = epoch, seq, position

    def use(self, decoder: Decoder | External | None, not_before_seq: int = 0) -> int:
        """Give the fingers to a decoder, or with None to the hand. Returns the first seq that it drives."""
        detail: dict[str, Any] = {"source": decoder.id if decoder else HAND}
        detail |= {"fingers": decoder.fingers} if isinstance(decoder, External) else {}
        if not_before_seq > self.seq:
            self.scheduled = not_before_seq, decoder
            self._log("scheduled", self.seq, detail | {"seq": not_before_seq})
            return not_before_seq
        self.scheduled = None
        self.decoder, self.outside = (None, decoder) if isinstance(decoder, External) else (decoder, None)
        self._start()
        self._log("use", self.seq, detail)
        return self.seq

    def relearn(self) -> None:
        """Take the signals from here on as the usual ones, for an outside decoder or an aligned one."""
        if self.alignment and self.decoder:
            self.alignment = RunningStatistics(self.decoder, is_vouched=True)
        else:
            self.guard, self._apprentice = None, Apprentice(self.settings)
        self._log("relearn", self.seq, {})

    def mask(self, channels: tuple[int, ...], decoder: Decoder | None) -> None:
        """Stop flagging these channels, and go on with the same decoder solved without them."""
        self.masked, self.decoder = channels, decoder
        self._start()
        self._log("mask", self.seq, {"channels": list(channels)})

    def freeze(self, is_frozen: bool) -> None:
        self.is_frozen, self._velocity = is_frozen, None
        self._start()
        self._log("freeze", self.seq, {"frozen": is_frozen})

    def set(self, changes: dict[str, Any]) -> None:
        """Change some of the live settings."""
        self.settings = live.changed(self.settings, changes)
        applied = {key: live.values(self.settings)[key] for key in changes}
        self.changed |= applied
        if (mover := self.runner or self._follower) and any(key.startswith("output.") for key in changes):
            mover.shape_output(self._output(), self._velocity)
        if "adapt.align" in changes:
            if self.alignment:
                self.alignment.reopen()
            self._start()
        self._log("set", self.seq, {"settings": applied})

    def assist(self, level: float, target: list[float] | None, bins: float = math.inf) -> None:
        """Let the computer supply this share of the movement toward a target, for so many bins; 0 ends that."""
        self._assisted_until = self.seq + bins
        wanted = (level, target) if level and target else None
        if wanted != (self.assistance and (self.assistance.level, self.assistance.target)):
            self.assistance = Assistance(*wanted, self.bin_s) if wanted else None
            self._log("assist", self.seq, {"level": level, "target": target})

    def end_of(self, bin: int) -> float:
        return (bin + 1) * self._seconds / self._bins

    def learn(self) -> None:
        """The work that can wait until the last bin is published."""
        if self._baseline and self.runner and self._is_trusted:
            self._baseline.follow(self.recent[-1], self.runner.position)
        if self.alignment and self.decoder and self.alignment.add(self.recent[-1]):
            self._judge(self.decoder, MISFIT in self.caveats)
            if self.settings.adapt.align:
                self._realign(self.aligned(self.decoder), self.alignment.has_jumped)
        if self._apprentice and not (self.guard and self.guard.verdict):
            self._apprentice.add(self.recent[-1])
            self.guard = attending(self._apprentice.new_guard(), self.masked, self.settings) or self.guard

    def step(
        self,
        epoch: int,
        bin: Bin,
        hand: list[float] | None,
        sent_ns: int | None = None,
        ahead: Ahead | None = None,
        answer: Answer | None = None,
        is_mended: np.ndarray | None = None,
    ) -> Update:
        """An outside decoder's `answer` is dropped if it read an unsound feature: one that is not `is_mended`."""
        if epoch != self.epoch:
            self._restart(epoch)
        if self.scheduled and self.scheduled[0] <= self.seq:
            self.use(self.scheduled[1])
        if self.assistance and self.seq >= self._assisted_until:
            self.assist(0, None)
        own_faults, moved = bin.faults, ahead and ahead.moved
        if self.guard and not (ahead and ahead.has_passed):
            bin = self.guard.marked(bin) if ahead else self.guard(bin)
        number, features, faults, flags, _ = bin
        is_stale = STALE in flags
        if faults is not None:
            flags += self._fault_names(faults)
        if hand is not None and not all(map(math.isfinite, hand)):
            hand = None
        self.has_hand = hand is not None
        self._is_trusted, source = False, self.source
        if self.is_frozen:
            flags += self._hold("frozen")
        elif mover := self.runner or self._follower:
            before = mover.position
            if self.runner:
                self._position, self._velocity, flag = moved or self.runner.step(features, faults, not is_stale)
                flag += self._plugin_fault(self.runner) + self.caveats
            elif self._follower:
                may_move = not (is_stale or read_unsound(faults, is_mended, len(self.masked)))
                self._position, self._velocity, flag = self._follower.step(answer, may_move)
            flags = tuple(each for each in flags if each != "out_of_range") if ARTEFACT in flag else flags
            self._is_trusted, flags = not is_stale and "held" not in flag, flags + flag
            may_assist = self._is_trusted or not (is_stale or self.guard)
            if self.assistance and may_assist and len(self.assistance.target) == len(before):
                self._position, self._velocity = self.assistance.blend(before, self._velocity)
                mover.move_to(self._position)
                flags += ("assisted",)
        elif is_stale:
            flags, source = flags + self._hold(STALE), ASSIST if self.assistance else source
        elif self.assistance:
            self._position, self._velocity = self.assistance.blend(self._position, None)
            flags, source = (*flags, "assisted"), ASSIST
        elif hand is not None:
            flags += self._follow(hand, number)
        elif self._position is not None:
            flags += self._hold("no_hand")
        self.recent.append(bin)
        self._last_bin = number
        self.seq += 1
        quality = ",".join(dict.fromkeys(flags)) if flags else "ok"
        position, velocity = self._position, self._velocity
        return Update(
            self.seq - 1,
            epoch,
            number,
            self.end_of(number),
            quality,
            features,
            own_faults,
            source if position else None,
            position,
            velocity,
            hand,
            sent_ns,
            answer if self._is_trusted and self.outside else None,
        )

    @staticmethod
    def _plugin_fault(runner: Runner) -> tuple[str, ...]:
        if isinstance(stepper := runner.own_stepper, PluggedStepper) and stepper.has_failed:
            stepper.has_failed = False
            return (PLUGIN_FAULT,)
        return ()

    def _start(self) -> None:
        decoder, adapt = self.decoder, self.settings.adapt
        was_poor, self.runner, self.fit, self.caveats = MISFIT in self.caveats, None, None, ()
        if self.outside:
            self._follower = Follower(self.outside.fingers, self._position, self._velocity, self._output(), self.bin_s)
            if self.settings.guard and not (self.guard or self._apprentice):  # else it keeps the last decoder's guard
                self._apprentice = Apprentice(self.settings, self.recent)
                self.guard = self._apprentice.new_guard()
            attending(self.guard, self.masked, self.settings)
            return
        self._follower = self._apprentice = None
        if decoder is None:
            self.guard = None
            return
        is_field = self.settings.features == ("lfp",)
        if not is_field:
            self._adapt(decoder)
            self._judge(decoder, was_poor)
            decoder = self.aligned(decoder)
        mean, artefact_sd = self._baseline.mean if self._baseline else None, None if is_field else adapt.artefact_sd
        self.runner = Runner(decoder, self._position, self._velocity, self.recent, mean, artefact_sd, self._output())
        if isinstance(self.runner.own_stepper, PluggedStepper):
            self.runner.own_stepper.call = lambda name, job: self.call(name, job)
        if self.settings.guard:
            guard = decoder.new_guard()
            # A mask, a freeze or a recalibration must not make it forget what it has seen.
            self.guard = self.guard if self.guard and np.array_equal(self.guard.usual.mean, guard.usual.mean) else guard
            self.guard.attend(decoder.active, mean)

    def _adapt(self, decoder: Decoder) -> None:
        half_life_s = None if self.settings.adapt.align else self.settings.adapt.baseline_half_life_s
        self._baseline = Baseline(decoder, half_life_s, self._baseline) if half_life_s else None
        if self.alignment is None or self.alignment.decoder.channels != decoder.channels:
            self.alignment = RunningStatistics(decoder)
        self.alignment.decoder = decoder

    def _judge(self, decoder: Decoder, was_poor: bool) -> None:
        adapt = self.settings.adapt
        if self.alignment and self.settings.guard and decoder.method != "recalibrated":
            self.fit = self.alignment.judge.fit(decoder, adapt.align or bool(adapt.baseline_half_life_s), was_poor)
        is_settling = bool(adapt.align and self.alignment and self.alignment.is_settling)
        self.caveats = (SETTLING,) * is_settling + (MISFIT,) * bool(self.fit and self.fit.is_poor)

    def _realign(self, decoder: Decoder, has_jumped: bool) -> None:
        assert self.runner
        self.runner.rescore(decoder)
        if self.guard and has_jumped:
            self.guard = decoder.new_guard()
        elif self.guard:
            self.guard.expect(decoder.known_usual)

    def _output(self) -> OutputFilter | None:
        output = self.settings.output
        return None if (output.gain, output.smoothing_s) == (1, 0) else OutputFilter(output.gain, output.smoothing_s)

    def _restart(self, epoch: int) -> None:
        self.epoch, self._last_bin, self._velocity = epoch, -1, None
        self.recent.clear()
        self.guard = self.guard if self.outside else None
        if self.decoder and not self.decoder.model.integrates and not self.is_frozen:
            self._position = None
        self._start()

    def _hold(self, reason: str) -> tuple[str, ...]:
        if self._position is not None:
            self._velocity = [0.0] * len(self._position)
        return (reason,)

    def _follow(self, hand: list[float], number: int) -> tuple[str, ...]:
        position = [min(max(value, 0.0), 1.0) for value in hand]
        is_continued = self._position is not None and len(self._position) == len(hand) and self._last_bin >= 0
        before = self._position if is_continued and self._position else position
        elapsed_s = (number - self._last_bin) * self.bin_s
        self._velocity = [(new - old) / elapsed_s for new, old in zip(position, before, strict=True)]
        self._position = position
        return () if position == hand else ("hand_clipped",)

    def _fault_names(self, faults: np.ndarray) -> tuple[str, ...]:
        watched = faults * self.decoder.active if self.decoder else faults.copy()
        watched.reshape(-1, self.settings.values_per_channel)[list(self.masked)] = 0
        bits = np.bitwise_or.reduce(watched)
        return tuple(name for bit, name in FAULT_NAMES.items() if bits & bit)
