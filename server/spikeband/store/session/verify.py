"""Runs a session again and compares every bin with what was published."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spikeband.engine.input.streams import NeuralStream
from spikeband.engine.loop import ClosedLoop
from spikeband.engine.update import BinInput, Update
from spikeband.errors import PluginError
from spikeband.features import calls
from spikeband.features.binner import Bin
from spikeband.protocol import quality
from spikeband.protocol.quality import OF_MOVEMENT, STILL, Flag, Quality
from spikeband.protocol.wire import Block
from spikeband.settings.server import ServerSettings
from spikeband.store.flat_binary import BlankedSpans, FlatFile
from spikeband.store.session import losses
from spikeband.store.session.format2 import Format2Loop
from spikeband.store.session.history import History, Part
from spikeband.store.session.reader import Session

PIECE_BYTES = 1 << 21
CRASH_S = 1.0


@dataclass
class Verification:
    bins: int = 0
    bins_from_raw: int = 0  # whose features were made again from raw samples, for every stream
    positions: int = 0
    unlogged_bins: int = 0  # published, but not in the log
    differences: list[dict[str, Any]] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)  # what the server made or took, and the session no longer has
    altered: list[str] = field(default_factory=list)  # the tables that no longer match their checksums

    def compare(self, update: Update, what: str, logged: Any, again: Any) -> None:
        if not np.array_equal(logged, again):
            is_numeric = not isinstance(logged, str | None) and np.shape(logged) == np.shape(again)
            size = float(np.abs(np.subtract(logged, again, dtype=float)).max()) if is_numeric else None
            self.differences.append(
                {"seq": update.seq, "epoch": update.epoch, "bin": update.bin, "what": what, "by": size}
            )


def verify(session: Session, on_bin: Callable[[], object] = lambda: None) -> Verification:
    """Features come from raw samples where there are any, and positions from the logged features and hand.

    Which stream was late for a bin, which bin was stale, which hand sample had arrived and which plug-in overran
    depended on the wall clock, so those facts are taken from the log. So are an external decoder's answers.
    """
    result = Verification(missing=losses.missing(session), altered=session.altered_tables())
    history, raw = History(session), _RawFeatures(session)
    replay = Replay(history)
    for part in history.parts:
        replay.begin(part)
        next_seq, without_raw = part.first_seq, []
        for logged in history.of([part]):
            if not isinstance(logged, Update):
                replay.loop.apply(logged)
                continue
            result.bins += 1
            result.unlogged_bins += logged.seq - next_seq
            next_seq = logged.seq + 1
            if not history.lost:  # with a decoder goes the way to every later position
                replay.compare(logged, result)
            if _compare_features(logged, raw, result):
                result.bins_from_raw += 1
            elif part.settings.record_raw:
                without_raw.append(logged.seq)
            on_bin()
        # A crash takes the last moments of raw samples and of the log, and not the same of each.
        spared = 0 if part.stop else math.ceil(CRASH_S / part.settings.bin_s)
        if lost := [seq for seq in without_raw if seq < next_seq - spared]:
            result.missing.append(f"the raw samples of {len(lost):,} bins, the first at seq {lost[0]}")
    if history.lost:
        result.missing.append(f"the way to later positions, since {history.lost[0]}")
    return result


def _compare_features(logged: Update, raw: "_RawFeatures", result: Verification) -> bool:
    """Whether there were raw samples for all of them."""
    pieces = list(raw.at(logged))
    if not logged.quality.has(Flag.PLUGIN_FAULT):
        for name, columns, values in pieces:
            result.compare(logged, f"features of {name}", logged.features[columns], values)
    return bool(pieces) and len(pieces) == raw.expected(logged)


class Replay:
    """One loop runs through all parts of today's format, so it also checks that each resume restored everything."""

    loop: ClosedLoop

    def __init__(self, history: History) -> None:
        self._history, self._has_plugin_failed = history, False

    def begin(self, part: Part) -> None:
        earlier = list(itertools.takewhile(lambda each: each is not part, self._history.parts))
        if part.format < 3:
            self.loop = Format2Loop(part.settings, self._call)
        elif not earlier:
            self.loop = ClosedLoop(part.settings, call=self._call)
        elif earlier[-1].format < 3:
            self.loop = ClosedLoop(part.settings, call=self._call)
            self.loop.recall(self._history.of(earlier))

    def compare(self, logged: Update, result: Verification) -> None:
        self._has_plugin_failed = logged.quality.has(Flag.PLUGIN_FAULT)
        flags = (Flag.STALE,) if logged.quality.has(Flag.STALE) else ()
        given = BinInput(Bin(logged.bin, logged.features, logged.faults, flags), logged.epoch, logged.hand)
        given.answer = logged.answer
        if logged.answer is None and not logged.quality.has(Flag.NO_ANSWER):  # it was dropped for a bad feature
            given.was_sent = np.ones(len(logged.features), bool)
        if isinstance(self.loop, Format2Loop):
            again = self.loop.step_as_logged(given, logged)
            agrees = STILL.intersection(again.quality.flags) <= set(logged.quality.flags)
        else:
            again = self.loop.step(given)
            agrees = _agrees(logged.quality, again.quality)
        for what in ("t", "source", "position", "velocity", "pressed", "click"):
            result.compare(logged, what, getattr(logged, what), getattr(again, what))
        if not agrees:
            result.compare(logged, "quality", logged.quality, again.quality)
        result.positions += logged.position is not None

    def _call(self, name: str, job: Callable[[], Any]) -> Any:
        return None if self._has_plugin_failed else calls.in_line(name, job)


def _agrees(logged: Quality, again: Quality) -> bool:
    """The log may have more flags of the input's, which cannot be made again, but none of the movement's."""
    return set(again.flags) <= set(logged.flags) and OF_MOVEMENT.intersection(logged.flags) <= set(again.flags)


class _RawFeatures:
    """Each stream's bins, made again from its raw files as the log is read."""

    def __init__(self, session: Session) -> None:
        widths = {
            event.detail["stream"]: event.detail["features"]
            for event in session.events("stream")
            if "features" in event.detail
        }
        self._columns, start = {}, 0
        for name in session.settings.streams or widths:
            self._columns[name] = slice(start, start := start + widths.get(name, 0))
        masks = [event.detail for event in session.events("unreferenced")]
        self._runs = {
            (file.format.stream, file.description.epoch): _bins_of(
                file, session.settings_at(file.description.epoch), masks
            )
            for file in session.raw_files()
        }
        self._shifts = {run: deque(each.items()) for run, each in session.shifts().items()}
        self._offsets: dict[tuple[str, int], int] = {}
        self._heads: dict[tuple[str, int], Bin | None] = {}

    def expected(self, update: Update) -> int:
        return len(self._present(update))

    def at(self, update: Update) -> Iterator[tuple[str, slice, np.ndarray]]:
        for name in self._present(update):
            run, head = (name, update.epoch), self._heads.get((name, update.epoch))
            while (shifts := self._shifts.get(run)) and shifts[0][0] <= update.bin:
                self._offsets[run] = shifts.popleft()[1]
            number = update.bin - self._offsets.get(run, 0)
            while run in self._runs and (head is None or head.number < number):
                if (head := next(self._runs[run], None)) is None:
                    del self._runs[run]
            self._heads[run] = head
            if head and head.number == number:
                yield name, self._columns[name], head.values

    def _present(self, update: Update) -> list[str]:
        return [name for name in self._columns if not update.quality.has(quality.missing(name))]


def _bins_of(file: FlatFile, settings: ServerSettings, masks: list[dict[str, Any]]) -> Iterator[Bin]:
    """`masks` are the changes of the channels that its reference leaves out."""
    stream = NeuralStream(file.format, settings, file.description.epoch, call=_or_nothing)
    due = deque(each for each in masks if (each["stream"], each["epoch"]) == (file.format.stream, stream.epoch))
    blanked = BlankedSpans(file.path, file.description)
    rows = max(1, PIECE_BYTES // (4 * file.format.channels))
    for first_sample, row, length in file.segments():
        done = 0
        while done < length:
            while due and due[0]["bin"] <= stream.binner.open_bin:
                stream.leave_out(due.popleft()["channels"])
            count = min(length - done, rows)
            if due:  # no piece may pass the start of the bin in which the next change came
                count = min(count, max(1, stream.binner.clock.start(due[0]["bin"]) - first_sample - done))
            first, samples = first_sample + done, file.read(row + done, row + done + count)
            yield from stream.add(Block(file.format, first, samples, blank=blanked.within(row + done, count, first)))
            done += count


def _or_nothing(name: str, job: Callable[[], Any]) -> Any:
    """A feature that raised in the session raises again."""
    with suppress(PluginError):
        return calls.in_line(name, job)
