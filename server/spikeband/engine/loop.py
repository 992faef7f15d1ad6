"""The closed loop: bin ─▶ monitor ─▶ source ─▶ output ─▶ update. docs/architecture.md has its diagram.

It knows nothing of sockets, threads or disks. Its state is private: `step` and `apply` alter it, and
`snapshot` shows it.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from spikeband.decoders.decoder import Decoder, Runner, solved_without
from spikeband.decoders.stats.guard import CheckedBin
from spikeband.engine import changes
from spikeband.engine.adaptation import Adaptation
from spikeband.engine.assistance import Assistance
from spikeband.engine.button import Button
from spikeband.engine.changes import Change, Choice, Job
from spikeband.engine.left_out import LeftOut
from spikeband.engine.monitor.control import ControlWatch, Target
from spikeband.engine.monitor.monitor import Monitor
from spikeband.engine.output import Output
from spikeband.engine.overrides import Overrides
from spikeband.engine.snapshot import CompiledStep, Snapshot, lineage_of
from spikeband.engine.sources.decoder import DecoderSource
from spikeband.engine.sources.external import External, ExternalSource
from spikeband.engine.sources.hand import Hand, HandSource, measured
from spikeband.engine.sources.source import NoMovement, Source
from spikeband.engine.update import ASSIST, BinInput, EventLog, Update, ignore_event
from spikeband.features.bin_clock import exact
from spikeband.features.binner import Bin, fault_flags
from spikeband.features.calls import Caller, in_line
from spikeband.protocol.quality import Flag, Flags, Quality
from spikeband.settings import live
from spikeband.settings.server import ServerSettings

Publish = Callable[[Update], None]
_NO_FEATURES = np.empty(0, np.float32)


class ClosedLoop:
    def __init__(
        self,
        settings: ServerSettings,
        log: EventLog = ignore_event,
        call: Caller = in_line,
        monitor: Monitor | None = None,
        output: Output | None = None,
    ) -> None:
        self._settings, self._log, self._call = settings, log, call
        self._monitor = monitor or Monitor(settings)
        self._source: Source = HandSource(settings.bin_s, None)
        self._output = output or Output(settings.output, settings.bin_s)
        self._control = ControlWatch(settings.bin_s)
        self._button = Button(settings.bin_s)
        self._adaptation = Adaptation(settings, self._monitor, self._output)
        # The operator's word.
        self._chosen: Choice = Hand()
        self._scheduled: changes.Use | None = None
        self._waiting: dict[type, changes.Set | changes.UseClick] = {}  # for their bins: the last of each kind
        self._overrides = Overrides()
        self._left_out = LeftOut()
        self._changed_keys: dict[str, None] = {}  # of the settings, in order
        # Where it stands.
        self._seq = self._epoch = 0
        self._has_hand = False
        self._assisted_until = math.inf  # a seq
        self._is_recalling = False
        self._seconds, self._bins = exact(settings.bin_s).as_integer_ratio()
        self._solved = lru_cache(maxsize=6)(_solved)
        self._listeners: list[Callable[[Change], None]] = []
        self._output.restart(self._source.start, self._source.bounds)

    # From a bin to its update.

    def step(self, given: BinInput, publish: Publish | None = None) -> Update:
        """What can wait until the position is out is done after `publish`."""
        self._begin_bin(given.epoch)
        checked = to_move = self._monitor.check(given.bin)
        if isinstance(self._chosen, Hand):  # it needs no features, so the guard has no say
            to_move = CheckedBin(given.bin, checked.z_scores, (), is_sound=True)
        flags = given.bin.flags + self._signal_flags(to_move) + self._move(given, to_move)
        answer = given.answer.pressed if given.answer and isinstance(self._chosen, External) else None
        has_clicked = self._button.step(checked, flags, answer, self._settings.click.threshold)
        return self._end_bin(given, flags, publish, has_clicked)

    def record(self, given: BinInput, publish: Publish) -> Update:
        """In place of `step`, for a bin that the fast path has taken through the `compiled_step`."""
        self._monitor.check(given.bin)
        return self._end_bin(given, (), publish)

    def _begin_bin(self, epoch: int) -> None:
        if self._scheduled and self._is_scheduled_now():
            self._apply(changes.Use(self._scheduled.source))
        for kind in [kind for kind, each in self._waiting.items() if each.not_before_seq <= self._seq]:
            self._apply(self._waiting.pop(kind))
        self._take_up_condition()
        if self._seq >= self._assisted_until:
            self._apply(changes.Assist())
        if epoch != self._epoch:
            self._epoch, self._output.velocity = epoch, None
            self._monitor.restart()
            self._button.restart()
            estimates = isinstance(self._chosen, Decoder) and not self._chosen.model.integrates
            self._start_source(is_from_rest=estimates)

    def _is_scheduled_now(self) -> bool:
        return self._scheduled is not None and not self._scheduled.waits_at(self._seq)

    def _signal_flags(self, checked: CheckedBin) -> Flags:
        if checked.bin.faults is None:
            return checked.flags
        faults = checked.bin.faults.copy()
        faults.reshape(-1, self._settings.values_per_channel)[list(self._left_out.of_decoding)] = 0
        if isinstance(self._chosen, Decoder):
            faults *= self._chosen.active
        flags = fault_flags(faults)
        if Flag.ARTEFACT in checked.flags:
            flags = tuple(flag for flag in flags if flag != Flag.OUT_OF_RANGE)
        return checked.flags + flags

    def _move(self, given: BinInput, checked: CheckedBin) -> Flags:
        source, output = self._source, self._output
        if output.is_frozen:
            return output.hold((Flag.FROZEN,))
        source.read(given, checked)
        if Flag.STALE in given.bin.flags:
            return output.hold((Flag.STALE,))
        if self._is_watching():
            return output.move_alone()
        movement = source.step(output.before) if checked.is_sound else NoMovement((Flag.HELD,))
        flags = output.hold(movement.because) if isinstance(movement, NoMovement) else output.move(movement)
        if Flag.ASSISTED in flags and output.position:
            source.move_to(output.position)
        return flags

    def _is_watching(self) -> bool:
        """Whether the computer alone moves the fingers."""
        return isinstance(self._chosen, Hand) and self._output.assistance is not None and not self._output.is_frozen

    def _caveats(self) -> Flags:
        """What speaks against the decoder, although the fingers move."""
        flags: Flags = ()
        if isinstance(self._chosen, Hand) or self._output.is_frozen:
            return flags
        if self._monitor.is_settling:
            flags += (Flag.SETTLING,)
        match = self._monitor.match if isinstance(self._chosen, Decoder) else None
        if (match and match.is_poor) or self._control.is_failing(lineage_of(self._chosen)):
            flags += (Flag.MISFIT,)
        return flags

    def _end_bin(self, given: BinInput, flags: Flags, publish: Publish | None, has_clicked: bool = False) -> Update:
        update = self._update(given, flags, has_clicked)
        self._seq += 1
        if publish:
            publish(update)
        self._learn(update)
        return update

    def _update(self, given: BinInput, flags: Flags, has_clicked: bool = False) -> Update:
        bin, output, chosen = given.bin, self._output, self._chosen
        quality = Quality.of(flags + self._caveats())
        source = ASSIST if self._is_watching() else chosen.id
        return Update(
            seq=self._seq,
            epoch=self._epoch,
            bin=bin.number,
            t=self.end_of(bin.number),
            quality=quality,
            features=bin.values,
            faults=bin.faults,
            source=source if output.position else None,
            position=output.position,
            velocity=output.velocity,
            hand=measured(given.hand),
            sent_ns=given.sent_ns,
            answer=given.answer if isinstance(chosen, External) and not quality.is_still else None,
            origin=chosen.origin if isinstance(chosen, Decoder) else None,
            blanked=bin.blanked,
            pressed=self._button.is_down,
            click=has_clicked,
        )

    def _learn(self, update: Update) -> None:
        self._has_hand = update.hand is not None
        has_decoded = isinstance(self._chosen, Decoder) and not update.quality.is_still
        self._monitor.learn(update.position if has_decoded else None)
        if not isinstance(self._chosen, Hand):
            self._control.add(update, lineage_of(self._chosen))
        if self._monitor.has_moved:
            self._start_button()
        inputs = self._source.runner.inputs if isinstance(self._source, DecoderSource) else None
        self._adaptation.add(update, inputs, self._button.z_scores)

    def note_target(self, target: Target, is_open_loop: bool = False) -> None:
        """The task's target labels a bin for recalibration, and shows whether the subject is in control.

        Under a perturbation it does neither: the misses are meant, and a recalibration would undo them.
        """
        if self._output.perturbation:
            return
        self._adaptation.note_target(target)
        if is_open_loop or isinstance(self._chosen, Hand) or not self._settings.guard:
            return
        lineage = lineage_of(self._chosen)
        is_failing = self._control.note(target, lineage)
        if is_failing != self._control.is_failing(lineage):
            self.apply(changes.Judge(lineage, is_failing))

    # Changes.

    def apply(self, change: Change) -> int:
        """Returns the first seq that it affects. A change that is refused raises, and alters nothing."""
        seq = self._seq
        if isinstance(change, changes.Use | changes.UseClick | changes.Set | changes.Condition):
            seq = max(seq, change.not_before_seq)
        if self._apply(change):
            for listener in self._listeners:
                listener(change)
        return seq

    def listen(self, listener: Callable[[Change], None]) -> None:
        """It is called after each `apply` that has changed something."""
        self._listeners.append(listener)

    def preparation(self, change: Change) -> Callable[[], None]:
        """The slow part of applying a change, which any thread may run first: solving decoders for their channels."""
        left_out, decoders = self._left_out.of_decoding, []
        match change:
            case changes.Use(Decoder() as decoder) | changes.Condition(source=Decoder() as decoder):
                decoders = [decoder]
            case changes.Adapt(decoder) | changes.UseClick(decoder):
                decoders = [decoder]
            case changes.Mask(masked, dropped):
                left_out, decoders = LeftOut(masked, dropped).of_decoding, self.snapshot().decoders
            case changes.Freeze(is_frozen=False):
                decoders = self.snapshot().decoders

        def prepare() -> None:
            for decoder in decoders:
                self._solved(decoder, left_out)

        return prepare

    def _apply(self, change: Change) -> bool:
        if not self._is_recalling:
            self.preparation(change)()
        match change:
            case changes.Use(source):
                self._scheduled = change if change.waits_at(self._seq) else None
                if not self._scheduled:
                    self._choose(source)
            case changes.Adapt(decoder):
                (self._choose_click if decoder.is_click else self._choose)(decoder, is_adapted=True)
            case changes.UseClick(_, not_before_seq) if not_before_seq > self._seq:
                self._waiting[changes.UseClick] = change
                return True
            case changes.UseClick(decoder):
                self._choose_click(decoder)
            case changes.Release():
                self._button.release()
            case changes.CorrectBias(velocity):
                self._correct(velocity)
            case changes.Accept():
                self._monitor.accept(has_decoder=isinstance(self._chosen, Decoder))
                self._start_button()
            case changes.Mask(masked, dropped):
                self._monitor.excuse(set(self._left_out.masked) - set(masked))
                self._left_out = LeftOut(masked, dropped, self._left_out.excluded)
                self._start_source()
            case changes.Exclude(channels):
                self._left_out = dataclasses.replace(self._left_out, excluded=channels)
                change = changes.Exclude(channels, self._left_out.masked)
            case changes.Freeze(is_frozen):
                self._output.freeze(is_frozen)
                if is_frozen:
                    self._button.release()
                self._start_source()
            case changes.Set(values, not_before_seq) if not_before_seq > self._seq:
                live.changed(self._settings, values)
                self._waiting[changes.Set] = change
                return True
            case changes.Set(values):
                change = changes.Set(self._set(values))
            case changes.Condition(values=values):
                live.changed(self._settings, values)  # it refuses what could not be set when the time comes
                self._overrides = self._overrides.asked_for(change, self._chosen, live.values(self._settings))
            case changes.Assist():
                if not self._assist(change):
                    return False
            case changes.Judge(lineage, is_failing):
                self._control.set_verdict(lineage, is_failing)
            case changes.Excuse(lineage):
                self._control.excuse(lineage)
            case changes.Resume():
                self._resume(change)
        self._record(change)
        if isinstance(change, changes.Condition):
            self._take_up_condition()
        return True

    def _record(self, change: Change, **more: Any) -> None:
        if not self._is_recalling:
            kind, detail = changes.as_event(change, self._seq)
            self._log(kind, self._seq, detail | more)

    def _take_up_condition(self) -> None:
        """If one is due. What it alters is logged like the operator's changes, for those who read the session."""
        overrides = self._overrides
        if not overrides.is_due(self._seq):
            return
        self._overrides = overrides.taken_up()
        source, now = overrides.next_source, live.values(self._settings)
        if source and source.id != self._chosen.id:
            self._choose(source)
            self._record(changes.Use(source), by_condition=True)
        wanted = live.values(live.changed(self._settings, overrides.next_values))
        if different := {key: value for key, value in wanted.items() if value != now[key]}:
            self._record(changes.Set(self._set(different)), by_condition=True)

    def _choose(self, source: Choice, is_adapted: bool = False) -> None:
        self._chosen = source
        self._adaptation.use(source, self._button.decoder, is_adapted)
        self._start_source()

    def _choose_click(self, decoder: Decoder, is_adapted: bool = False) -> None:
        self._button.use(decoder, is_adapted)
        self._adaptation.use(self._chosen, decoder, is_adapted)
        self._start_button()

    def _start_button(self) -> None:
        decoder = self._button.decoder
        if decoder and not self._is_recalling:
            self._button.expect(
                self._solved(decoder, self._left_out.of_decoding), self._monitor.statistics_for(decoder)
            )

    def _start_source(self, is_from_rest: bool = False) -> None:
        """From where the fingers are. A frozen loop starts none, and so needs no plug-in."""
        chosen, output, left_out = self._chosen, self._output, self._left_out.of_decoding
        self._monitor.configure(self._settings, chosen if isinstance(chosen, Decoder) else None, left_out)
        self._start_button()
        if output.is_frozen or self._is_recalling:
            return
        match chosen:
            case Hand():
                self._source = HandSource(self._settings.bin_s, self._monitor.last_bin)
            case External():
                self._source = ExternalSource(chosen.fingers, output.position)
            case Decoder():
                position = None if is_from_rest else output.position
                history = self._monitor.history(chosen.lag_bins + chosen.history_bins + 1)
                solved = self._solved(chosen, left_out)
                self._source = DecoderSource(solved, position, output.source_velocity, history, self._call)
                if self._adaptation.bias:
                    self._correct(self._adaptation.bias)
        output.restart(self._source.start, self._source.bounds)

    def _set(self, values: dict[str, Any]) -> dict[str, Any]:
        """Returns the values as they were understood."""
        self._settings = live.changed(self._settings, values)
        self._changed_keys |= dict.fromkeys(values)
        if any(key.startswith("output.") for key in values):
            self._output.set(self._settings.output)
        self._adaptation.configure(self._settings)
        if "adapt.align" in values or "adapt.free_use" in values:
            self._monitor.reopen()
            self._start_source()
        return {key: live.values(self._settings)[key] for key in values}

    def _correct(self, bias: tuple[float, ...]) -> None:
        self._adaptation.bias = bias
        if isinstance(self._source, DecoderSource) and not (self._output.is_frozen or self._is_recalling):
            self._source.correct(bias, self._output.source_velocity)

    def _assist(self, change: changes.Assist) -> bool:
        """Whether that is news. A task repeats itself in every bin."""
        level, target, bins = change
        current = self._output.assistance
        if not (level and target):
            self._output.assistance, self._assisted_until = None, math.inf
            return current is not None
        self._assisted_until = self._seq + bins
        if current and (current.level, current.target) == (level, target):
            return False
        self._output.assistance = Assistance(level, target, self._settings.bin_s)
        return True

    def _resume(self, change: changes.Resume) -> None:
        """A decoder comes back frozen, since the subject and the effector may not be ready for it."""
        self._settings, self._epoch, self._seq = change.settings, change.epoch, change.seq
        self._assist(changes.Assist())
        self._has_hand = False
        self._output.position = change.position
        self._output.freeze(self._output.is_frozen or not self.snapshot().is_hand_alone)
        self._output.set(self._settings.output)
        self._monitor.restart()
        self._button.restart()
        self._adaptation.configure(self._settings)
        self._adaptation.resume()
        self._start_source()

    def recall(self, history: Iterable[Change | Update]) -> None:
        """Come to where an earlier server's loop was, from its changes and bins in order. Then apply a `Resume`.

        The monitor sees every bin again. The sources need not, since their positions are known.
        """
        self._is_recalling = True
        for each in history:
            if isinstance(each, Update):
                self._seq = each.seq
                self._begin_bin(each.epoch)
                self._monitor.check(Bin(each.bin, each.features, each.faults, ()))
                self._learn(each)
                self._seq += 1
            else:
                self._apply(each)
        self._is_recalling = False

    # Jobs.

    def due_jobs(self) -> list[Job]:
        """Finish these before asking again."""
        state = self._job_state()
        return [Job(work, state) for work in self._adaptation.due(self._left_out, state)]

    def accept_job(self) -> Job:
        return Job(self._adaptation.accepting(), self._job_state())

    def is_current(self, job: Job) -> bool:
        """Whether its changes may still be applied."""
        return job.started_from == self._job_state()

    def _job_state(self) -> tuple:
        return self._chosen, self._button.decoder, self._left_out.masked, self._settings.adapt.free_use

    # What it shows.

    @property
    def seq(self) -> int:
        """Of the next update."""
        return self._seq

    @property
    def settings(self) -> ServerSettings:
        """With what the operator has set live."""
        return self._settings

    @property
    def scheduled(self) -> changes.Use | None:
        return self._scheduled

    @property
    def awaited(self) -> External | None:
        """The external decoder whose answer the next bin needs."""
        source = self._chosen
        if self._scheduled and self._is_scheduled_now():
            source = self._scheduled.source
        if self._overrides.is_due(self._seq):
            source = self._overrides.next_source or source
        if self._output.is_frozen or not isinstance(source, External):
            return None
        return source

    def end_of(self, bin: int) -> float:
        """In seconds."""
        return (bin + 1) * self._seconds / self._bins

    def mended(self, bin: Bin) -> tuple[np.ndarray, np.ndarray]:
        return self._monitor.mended(bin)

    def snapshot(self) -> Snapshot:
        chosen = self._chosen
        return Snapshot(
            chosen=chosen,
            scheduled=self._scheduled,
            overrides=self._overrides,
            is_frozen=self._output.is_frozen,
            left_out=self._left_out,
            changed_keys=tuple(self._changed_keys),
            position=self._output.position,
            has_hand=self._has_hand,
            array=self._monitor.state(),
            match=self._monitor.match if isinstance(chosen, Decoder) else None,
            is_settling=self._monitor.is_settling and not isinstance(chosen, Hand),
            is_failing=self._control.is_failing(lineage_of(chosen)) and not isinstance(chosen, Hand),
            doubts_all=self._control.doubts_all,
            click=self._button.decoder,
            is_pressed=self._button.is_down,
            bias=self._adaptation.bias,
            adaptation=self._adaptation.state(),
        )

    def compiled_step(self, epoch: int, number: int) -> CompiledStep | None:
        """The parts themselves, if the next bin, of this epoch and number, needs nothing but their compiled code."""
        source, output, guard = self._source, self._output, self._monitor.guard
        if not (isinstance(source, DecoderSource) and source.is_compiled and guard):
            return None
        if output.is_frozen or output.assistance or output.perturbation or output.start:
            return None
        if self._button.decoder or self._button.is_down:
            return None
        if epoch != self._epoch or self._is_scheduled_now() or self._waiting or self._overrides.is_due(self._seq):
            return None
        update = self._update(BinInput(Bin(number, _NO_FEATURES, None, ())), ())
        return CompiledStep((guard.array, guard.z_scorer, source.runner, output), update)


def _solved(decoder: Decoder, left_out: tuple[int, ...]) -> Decoder:
    solved = solved_without(decoder, left_out)
    Runner(solved)  # so that one which cannot run is refused before anything has changed
    return solved
