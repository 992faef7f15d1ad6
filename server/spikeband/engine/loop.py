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
from spikeband.engine.assistance import Assistance
from spikeband.engine.changes import Change, Choice, Job
from spikeband.engine.left_out import LeftOut
from spikeband.engine.monitor import accept
from spikeband.engine.monitor.control import ControlWatch, Target
from spikeband.engine.monitor.monitor import Monitor
from spikeband.engine.output import Output
from spikeband.engine.overrides import Overrides
from spikeband.engine.recalibration import RecalibrationScheduler
from spikeband.engine.snapshot import CompiledStep, Snapshot, lineage_of
from spikeband.engine.sources.decoder import DecoderSource
from spikeband.engine.sources.external import External, ExternalSource
from spikeband.engine.sources.hand import Hand, HandSource, measured
from spikeband.engine.sources.source import NoMovement, Source
from spikeband.engine.update import ASSIST, BinInput, EventLog, Update, ignore_event
from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import exact
from spikeband.features.binner import Bin, fault_flags
from spikeband.features.calls import Caller, in_line
from spikeband.protocol.quality import Flag, Flags, Quality
from spikeband.settings import live
from spikeband.settings.server import ServerSettings

Publish = Callable[[Update], None]
_NO_FEATURES = np.empty(0, np.float32)
SURE_S = 1.0  # of signals at their new level, before the operator can accept it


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
        self._recalibration = RecalibrationScheduler(settings)
        # The operator's word.
        self._chosen: Choice = Hand()
        self._scheduled: changes.Use | None = None
        self._waiting_set: changes.Set | None = None
        self._overrides = Overrides()
        self._left_out = LeftOut()
        self._changed_keys: dict[str, None] = {}  # of the settings, in order
        # Where it stands.
        self._seq = self._epoch = 0
        self._has_hand = False
        self._assisted_until = math.inf  # a seq
        self._is_recalling = False
        self._last_drop: tuple = ()  # what the last job that drops channels was asked for
        self._seconds, self._bins = exact(settings.bin_s).as_integer_ratio()
        self._solved = lru_cache(maxsize=4)(_solved)
        self._listeners: list[Callable[[Change], None]] = []
        self._output.restart(self._source.start, self._source.bounds)

    # From a bin to its update.

    def step(self, given: BinInput, publish: Publish | None = None) -> Update:
        """What can wait until the position is out is done after `publish`."""
        self._begin_bin(given.epoch)
        checked = self._monitor.check(given.bin)
        if isinstance(self._chosen, Hand):  # it needs no features, so the guard has no say
            checked = CheckedBin(given.bin, checked.z_scores, (), is_sound=True)
        flags = given.bin.flags + self._signal_flags(checked) + self._move(given, checked)
        return self._end_bin(given, flags, publish)

    def record(self, given: BinInput, publish: Publish) -> Update:
        """In place of `step`, for a bin that the fast path has taken through the `compiled_step`."""
        self._monitor.check(given.bin)
        return self._end_bin(given, (), publish)

    def _begin_bin(self, epoch: int) -> None:
        if self._scheduled and self._is_scheduled_now():
            self._apply(changes.Use(self._scheduled.source))
        if self._waiting_set and self._waiting_set.not_before_seq <= self._seq:
            due, self._waiting_set = self._waiting_set, None
            self._apply(due)
        self._take_up_condition()
        if self._seq >= self._assisted_until:
            self._apply(changes.Assist())
        if epoch != self._epoch:
            self._epoch, self._output.velocity = epoch, None
            self._monitor.restart()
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

    def _end_bin(self, given: BinInput, flags: Flags, publish: Publish | None) -> Update:
        update = self._update(given, flags)
        self._seq += 1
        if publish:
            publish(update)
        self._learn(update)
        return update

    def _update(self, given: BinInput, flags: Flags) -> Update:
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
        )

    def _learn(self, update: Update) -> None:
        self._has_hand = update.hand is not None
        has_decoded = isinstance(self._chosen, Decoder) and not update.quality.is_still
        self._monitor.learn(update.position if has_decoded else None)
        if not isinstance(self._chosen, Hand):
            self._control.add(update, lineage_of(self._chosen))
        if isinstance(self._source, DecoderSource):
            self._recalibration.add(update, self._source.runner.inputs)

    def note_target(self, target: Target, is_open_loop: bool = False) -> None:
        """The task's target labels a bin for recalibration, and shows whether the subject is in control.

        Under a perturbation it does neither: the misses are meant, and a recalibration would undo them.
        """
        if self._output.perturbation:
            return
        self._recalibration.note(target)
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
        if isinstance(change, changes.Use | changes.Set | changes.Condition):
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
        left_out, sources = self._left_out.of_decoding, []
        match change:
            case changes.Use(source) | changes.Adapt(source) | changes.Condition(source=Decoder() as source):
                sources = [source]
            case changes.Mask(masked, dropped):
                left_out, sources = LeftOut(masked, dropped).of_decoding, self.snapshot().sources
            case changes.Freeze(is_frozen=False):
                sources = self.snapshot().sources

        def prepare() -> None:
            for source in sources:
                if isinstance(source, Decoder):
                    self._solved(source, left_out)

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
                self._choose(decoder)
            case changes.Accept():
                self._monitor.accept(has_decoder=isinstance(self._chosen, Decoder))
            case changes.Mask(masked, dropped):
                self._monitor.excuse(set(self._left_out.masked) - set(masked))
                self._left_out = LeftOut(masked, dropped, self._left_out.excluded)
                self._start_source()
            case changes.Exclude(channels):
                self._left_out = dataclasses.replace(self._left_out, excluded=channels)
                change = changes.Exclude(channels, self._left_out.masked)
            case changes.Freeze(is_frozen):
                self._output.freeze(is_frozen)
                self._start_source()
            case changes.Set(values, not_before_seq) if not_before_seq > self._seq:
                live.changed(self._settings, values)
                self._waiting_set = change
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

    def _choose(self, source: Choice) -> None:
        self._chosen = source
        self._recalibration.use(source if isinstance(source, Decoder) else None)
        self._start_source()

    def _start_source(self, is_from_rest: bool = False) -> None:
        """From where the fingers are. A frozen loop starts none, and so needs no plug-in."""
        chosen, output, left_out = self._chosen, self._output, self._left_out.of_decoding
        self._monitor.configure(self._settings, chosen if isinstance(chosen, Decoder) else None, left_out)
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
        output.restart(self._source.start, self._source.bounds)

    def _set(self, values: dict[str, Any]) -> dict[str, Any]:
        """Returns the values as they were understood."""
        self._settings = live.changed(self._settings, values)
        self._changed_keys |= dict.fromkeys(values)
        if any(key.startswith("output.") for key in values):
            self._output.set(self._settings.output)
        if "adapt.align" in values:
            self._monitor.reopen()
            self._start_source()
        return {key: live.values(self._settings)[key] for key in values}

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
        self._output.freeze(self._output.is_frozen or set(self.snapshot().sources) != {Hand()})
        self._output.set(self._settings.output)
        self._monitor.restart()
        self._recalibration = RecalibrationScheduler(self._settings)
        self._choose(self._chosen)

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
        left_out, state, jobs = self._left_out, self._job_state(), []
        bad = tuple(sorted(self._monitor.bad_channels.lasting.difference(left_out.masked)))
        if not self._settings.adapt.drop_channels:
            bad = ()
        if bad == left_out.dropped:
            self._last_drop = ()
        elif (bad, state) != self._last_drop:  # one that failed is not tried again until something is different
            self._last_drop = bad, state
            jobs.append(Job(lambda: [changes.Mask(left_out.masked, bad)], state))
        recalibrate = self._recalibration.due(left_out.of_decoding)
        if recalibrate:
            jobs.append(Job(lambda: [changes.Adapt(better) for better in [recalibrate()] if better], state))
        return jobs

    def accept_job(self) -> Job:
        """For the operator's `accept`. Unless adaptive z-scoring will follow the level, a decoder is scaled to it."""
        array, chosen, bins = self._monitor.state(), self._chosen, self._monitor.unsound_bins()
        if isinstance(chosen, Hand) or not self._settings.guard or array.unsound_s < SURE_S:
            raise SpikebandError(
                f"there is nothing to accept: no change of level has held the fingers for {SURE_S:g} s"
            )
        if array.is_flat:
            raise SpikebandError(accept.FLAT)
        is_followed = self._settings.adapt.align and not self._settings.is_field_potential
        if isinstance(chosen, Decoder) and not is_followed:
            return Job(lambda: [changes.Adapt(accept.scaled(chosen, bins)), changes.Accept()], self._job_state())
        return Job(lambda: [changes.Accept()], self._job_state())

    def is_current(self, job: Job) -> bool:
        """Whether its changes may still be applied."""
        return job.started_from == self._job_state()

    def _job_state(self) -> tuple:
        return self._chosen, self._left_out.masked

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
        )

    def compiled_step(self, epoch: int, number: int) -> CompiledStep | None:
        """The parts themselves, if the next bin, of this epoch and number, needs nothing but their compiled code."""
        source, output, guard = self._source, self._output, self._monitor.guard
        if not (isinstance(source, DecoderSource) and source.is_compiled and guard):
            return None
        if output.is_frozen or output.assistance or output.perturbation or output.start:
            return None
        if epoch != self._epoch or self._is_scheduled_now() or self._waiting_set or self._overrides.is_due(self._seq):
            return None
        update = self._update(BinInput(Bin(number, _NO_FEATURES, None, ())), ())
        return CompiledStep((guard.array, guard.z_scorer, source.runner, output), update)


def _solved(decoder: Decoder, left_out: tuple[int, ...]) -> Decoder:
    solved = solved_without(decoder, left_out)
    Runner(solved)  # so that one which cannot run is refused before anything has changed
    return solved
