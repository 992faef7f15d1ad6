"""Runs a session again and compares every bin with what was published."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spikeband.engine.input.streams import NeuralStream
from spikeband.engine.loop import ClosedLoop
from spikeband.engine.sources.external import External
from spikeband.engine.update import HAND, STALE, Update
from spikeband.errors import PluginError
from spikeband.features import calls
from spikeband.features.binner import Bin
from spikeband.features.calls import PLUGIN_FAULT
from spikeband.protocol.wire import Block
from spikeband.settings.server import ServerSettings
from spikeband.store.flat_binary import FlatFile
from spikeband.store.session import losses
from spikeband.store.session.reader import Event, Session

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
    depended on the wall clock, so those facts are taken from the log. So are an outside decoder's answers.
    """
    result, raw, known = Verification(missing=losses.missing(session)), _RawFeatures(session), session.decoder_ids()
    outside = session.outside_decoders()
    for part in losses.parts(session):
        driver: ClosedLoop | None = ClosedLoop(part.settings)
        assert driver
        driver.resume(part.epoch, part.first_seq, part.position)
        changes = deque(
            each for each in part.events if each.kind in ("use", "mask", "freeze", "assist", "set", "relearn")
        )
        next_seq, without_raw = part.first_seq, []
        for logged in session.updates(part.first_seq, part.last_seq):
            result.unlogged_bins += logged.seq - next_seq
            next_seq = logged.seq + 1
            while driver and changes and changes[0].seq <= logged.seq:
                driver.seq = logged.seq
                if changes[0].detail.get("source", HAND) in (HAND, *known, *outside):
                    _apply(changes.popleft(), driver, session)
                else:  # its decoder is lost, and with it the way to every later position
                    driver = None
            if driver:
                _decode(logged, driver, result)
            pieces = list(raw.at(logged))
            for name, columns, values in pieces if PLUGIN_FAULT not in logged.quality else ():
                result.compare(logged, f"features of {name}", logged.features[columns], values)
            result.bins += 1
            if pieces and len(pieces) == raw.expected(logged):
                result.bins_from_raw += 1
            elif part.settings.record_raw:
                without_raw.append(logged.seq)
            on_bin()
        # A crash takes the last moments of raw samples and of the log, and not the same of each.
        spared = 0 if part.stop else math.ceil(CRASH_S / part.settings.bin_s)
        if lost := [seq for seq in without_raw if seq < next_seq - spared]:
            result.missing.append(f"the raw samples of {len(lost):,} bins, the first at seq {lost[0]}")
    return result


def _decode(logged: Update, driver: ClosedLoop, result: Verification) -> None:
    flags = (STALE,) if STALE in logged.quality.split(",") else ()
    driver.call = (lambda name, job: None) if PLUGIN_FAULT in logged.quality.split(",") else calls.in_line
    again = driver.step(
        logged.epoch, Bin(logged.bin, logged.features, logged.faults, flags), logged.hand, answer=logged.answer
    )
    driver.learn()
    for what in ("source", "position", "velocity"):
        result.compare(logged, what, getattr(logged, what), getattr(again, what))
    result.positions += logged.position is not None


def _apply(event: Event, driver: ClosedLoop, session: Session) -> None:
    if event.kind == "freeze":
        driver.freeze(event.detail["frozen"])
        return
    if event.kind == "set":
        driver.set(event.detail["settings"])
        return
    if event.kind == "assist":
        driver.assist(**event.detail)
        return
    if event.kind == "relearn":
        driver.relearn()
        return
    if "fingers" in event.detail:
        driver.use(External(event.detail["source"], event.detail["fingers"]))
        return
    source = event.detail.get("source", driver.source)
    masked = tuple(event.detail.get("channels", driver.masked))
    decoder = (
        None if source == HAND or (event.kind == "mask" and driver.outside) else session.decoder(source).without(masked)
    )
    if event.kind == "use":
        driver.use(decoder)
    else:
        driver.mask(masked, decoder)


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
        return [name for name in self._columns if f",missing:{name}," not in f",{update.quality},"]


def _bins_of(file: FlatFile, settings: ServerSettings, masks: list[dict[str, Any]]) -> Iterator[Bin]:
    """`masks` are the changes of the channels that its reference leaves out."""
    stream = NeuralStream(file.format, settings, file.description.epoch, call=_or_nothing)
    due = deque(each for each in masks if (each["stream"], each["epoch"]) == (file.format.stream, stream.epoch))
    rows = max(1, PIECE_BYTES // (4 * file.format.channels))
    for first_sample, row, length in file.segments():
        done = 0
        while done < length:
            while due and due[0]["bin"] <= stream.binner.open_bin:
                stream.leave_out(due.popleft()["channels"])
            count = min(length - done, rows)
            if due:  # no piece may pass the start of the bin in which the next change came
                count = min(count, max(1, stream.binner.clock.start(due[0]["bin"]) - first_sample - done))
            yield from stream.add(Block(file.format, first_sample + done, file.read(row + done, row + done + count)))
            done += count


def _or_nothing(name: str, job: Callable[[], Any]) -> Any:
    """A feature that raised in the session raises again."""
    with suppress(PluginError):
        return calls.in_line(name, job)
