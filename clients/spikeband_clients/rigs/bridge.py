"""The loop that every rig shares: convert, send, count, and connect again."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.protocol.wire import DRIFT, UNNUMBERED, Block, StreamFormat
from spikeband_clients.recordings.choices import HandCalibration
from spikeband_clients.recordings.columns import Columns, Conversion, hand_stream, neural_stream
from spikeband_clients.rigs.blanking import BlankInput
from spikeband_clients.rigs.pulses import OLD_S
from spikeband_clients.rigs.rig import IDLE_S, Chunk, Facts, Request, Rig, RigLostError, word_columns

OUTPUTS = ("lsl-out", "udp-out", "pointer")  # the bridges that only pass positions on
RETRY_S = REPEAT_S = 0.4
PATIENCE_S = 4.0  # for the first samples
MOST_EDGES = 20  # in a chunk


def rig_named(name: str) -> Rig:
    return registry.load("rigs", name)


def bridges() -> list[str]:
    return [*registry.names("rigs"), *OUTPUTS]


class Outlet(Protocol):
    """Where the packets go. `Sender` documents it."""

    endpoint: str
    dropped_samples: int

    def send_block(self, block: Block) -> bool: ...


@dataclass
class Counts:
    channels: int = 0
    rate_hz: float = 0.0
    samples: int = 0  # received from the rig
    missing_samples: int = 0  # that the rig numbered, and that never came whole
    dropped_samples: int = 0  # that the server did not take
    restarts: int = 0
    reconnections: int = 0


class Bridge:
    def __init__(
        self,
        rig: Rig,
        request: Request,
        sender: Outlet,
        say: Callable[[str], None],
        alert: Callable[[str, str | None], None] = lambda cause, text: None,
    ) -> None:
        self.counts = Counts()
        self.known: dict[str, str] = {}  # what the rig said of itself when its first samples were sent
        self._rig, self._sender, self._say, self._alert = rig, sender, say, alert
        self._request = replace(request, describe=self._hear)
        self._identity: Facts = {}
        self._setup: Facts = {}
        self._trouble: str | None = None
        self._was_found = False
        self._columns: Columns | None = None
        self._streams: list[tuple[StreamFormat, Conversion]] = []
        self._layout: tuple[float, list[str]] | None = None  # the first that was sent
        self._objection: str | None = None
        self._objected = 0.0
        self._next_sample: int | None = None
        self._words: dict[int, int | None] = {}  # each digital column's last value
        self._blank_input: BlankInput | None = None

    def steps(self) -> Generator[None, None, None]:
        """Forwards samples for as long as it is iterated, and yields several times a second at least."""
        began = time.perf_counter()
        while True:
            try:
                with closing(self._rig(self._request)) as chunks:
                    for chunk in chunks:
                        if isinstance(chunk, RigLostError):
                            self._lose(chunk)
                        elif chunk:
                            self._take(chunk)
                        elif not (self._was_found or self._trouble) and time.perf_counter() - began > PATIENCE_S:
                            self._lose(RigLostError("no samples have come; is it acquiring, and is the address right?"))
                        yield
            except RigLostError as error:
                self._lose(error)
            for _ in range(round(RETRY_S / IDLE_S)):
                time.sleep(IDLE_S)
                yield

    def _take(self, chunk: Chunk) -> None:
        is_usable = self._is_usable(chunk.columns)
        if len(chunk.samples):
            self._find()
            if is_usable:
                self._forward(chunk)

    def _lose(self, error: RigLostError) -> None:
        if str(error) != self._trouble:
            self._say(f"Waiting for the rig: {error}")
            self._alert("rig", f"waiting for the rig: {error}")
        self._trouble = str(error)

    def _find(self) -> None:
        if self._trouble and self.counts.samples:
            self.counts.reconnections += 1
            self._say("The rig is back.")
        if self._trouble or not self._was_found:
            self._alert("rig", None)
        self._trouble, self._was_found = None, True

    def _hear(self, identity: Facts, setup: Facts) -> None:
        if (identity, setup) != (self._identity, self._setup):
            self._identity, self._setup, self._columns = identity, setup, None
        if not (identity or setup):  # a device with outputs alone, which no samples will vouch for
            self._find()

    def _changes(self, facts: Facts) -> str:
        changed = {key: new for key, new in facts.items() if new is not None and self.known.get(key, new) != new}
        return "; ".join(f"its {key} was {self.known[key]}, and is {new}" for key, new in changed.items())

    def _forward(self, chunk: Chunk) -> None:
        counts, arrived_ns = self.counts, chunk.arrived_ns or time.perf_counter_ns()
        if self._next_sample is not None:
            jump = chunk.first_sample - self._next_sample
            counts.missing_samples += max(jump, 0)
            counts.restarts += jump < 0
        self._next_sample = chunk.first_sample + len(chunk.samples)
        for format, convert in self._streams:
            if not self._request.settings.hand_only:
                block = Block(format, chunk.first_sample, convert(chunk.samples), arrived_ns, drift=DRIFT)
                if self._blank_input and format.kind != "hand":
                    block = block._replace(blank=self._blank_input.spans(chunk.first_sample, chunk.samples))
                self._sender.send_block(block)
            elif time.perf_counter_ns() - arrived_ns < OLD_S * 1e9:  # it holds from its arrival, so it must be new
                self._sender.send_block(Block(format, UNNUMBERED, convert(chunk.samples[-1:])))
        self._report_edges(chunk)
        counts.samples += len(chunk.samples)
        counts.dropped_samples = self._sender.dropped_samples

    def _report_edges(self, chunk: Chunk) -> None:
        for column, last in self._words.items():
            words = chunk.samples[:, column].astype(np.int64) & 0xFFFF
            edges = np.flatnonzero(np.diff(words, prepend=words[0] if last is None else last)).tolist()
            if len(edges) > MOST_EDGES:
                self._request.warn(f"input {chunk.columns.names[column]} changes too fast to log; is it connected?")
            is_noise = len(edges) > max(MOST_EDGES, len(words) // 2)
            for row in () if is_noise else edges[:MOST_EDGES]:
                self._request.on_input(
                    chunk.first_sample + row, {"line": chunk.columns.names[column], "value": int(words[row])}
                )
            self._words[column] = int(words[-1])

    def _review(self, columns: Columns) -> None:
        """Other channels in the same places would reach the decoder as the old ones, so they are refused."""
        before, self._columns, self._objection = self._objection, columns, None
        try:
            if columns.objection:
                raise SpikebandError(columns.objection)
            self._adopt(columns)
        except SpikebandError as error:
            if not self._streams:
                raise
            self._objection = str(error)
        if self._objection != before:
            self._say(f"ALARM: holding the samples back: {self._objection}" if self._objection else "Sending again.")

    def _is_usable(self, columns: Columns) -> bool:
        """If not, it tells the server why."""
        if columns is not self._columns:
            self._review(columns)
        if (reason := self._objection) and time.perf_counter() - self._objected > REPEAT_S:
            self._objected, format = time.perf_counter(), self._streams[-1][0]
            self._sender.send_block(Block(format, self._next_sample or 0, np.empty(0), refused=reason))
        return not reason

    def _adopt(self, columns: Columns) -> None:
        choices, is_hand_only = self._request.choices, self._request.settings.hand_only
        hand = HandCalibration.parse(choices.hand, len(columns.names), columns.names).columns if choices.hand else []
        layout = (
            columns.rate_hz,
            [columns.names[each] for each in hand + ([] if is_hand_only else columns.neural(choices))],
        )
        if self._layout not in (None, layout):
            raise SpikebandError(
                "the rig's channels or rate have changed. Set them back, or start a new bridge, session and decoder"
            )
        if other := self._changes(self._identity):
            raise SpikebandError(f"this is not the rig that it was: {other}. Set it back, or start a new bridge")
        self._words = dict.fromkeys(word_columns(columns, self._request.settings))
        if self._request.settings.blank_input:
            self._blank_input = BlankInput(columns, self._request.settings)
        # The hand goes first, to be there when the neural block completes a bin.
        streams = [hand_stream(columns, choices)] if hand else []
        self._streams = streams if is_hand_only else [*streams, neural_stream(columns, choices)]
        self._compare(columns)
        if self._layout is None:
            self._layout, self.counts.channels, self.counts.rate_hz = (
                layout,
                self._streams[-1][0].channels,
                columns.rate_hz,
            )
            what = "only the hand" if is_hand_only else f"{self.counts.channels} channels at {columns.rate_hz:g} Hz"
            left_out = [] if is_hand_only else columns.left_out(choices)
            self._say(f"Sending {what} to {self._sender.endpoint}{f', leaving out {len(left_out)}' * bool(left_out)}.")

    def _compare(self, columns: Columns) -> None:
        """The samples still come from the same electrodes and in µV, but a decoder may no longer fit them."""
        setup, choices = dict(self._setup), self._request.choices
        if not (self._request.settings.hand_only or choices.scale):
            setup["µV a count"] = columns.count_sizes(choices)
        changes = self._changes(setup)
        if changes:
            self._say(f"warning: the rig is set up otherwise now: {changes}")
        self._alert("changed", f"the rig is set up otherwise now: {changes}" if changes else None)
        self.known = {key: value for key, value in (self._identity | setup).items() if value is not None} | self.known
