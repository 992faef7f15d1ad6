"""The loop that every rig shares: convert, send, count, and connect again."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.protocol.wire import DRIFT, UNNUMBERED, Block, StreamFormat
from spikeband_clients.api.source import Sender
from spikeband_clients.recordings.choices import HandCalibration
from spikeband_clients.recordings.columns import Columns, Conversion, hand_stream, neural_stream
from spikeband_clients.rigs.blanking import BlankInput
from spikeband_clients.rigs.pulses import OLD_S
from spikeband_clients.rigs.rig import IDLE_S, Chunk, Request, Rig, RigLostError, word_columns

OUTPUTS = ("lsl-out", "udp-out")  # the bridges that only pass positions on
RETRY_S = REPEAT_S = 0.4
MOST_EDGES = 20  # in a chunk


def rig_named(name: str) -> Rig:
    return registry.load("rigs", name)


def bridges() -> list[str]:
    return [*registry.names("rigs"), *OUTPUTS]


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
    def __init__(self, rig: Rig, request: Request, sender: Sender, say: Callable[[str], None]) -> None:
        self.counts = Counts()
        self._rig, self._request, self._sender, self._say = rig, request, sender, say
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
        trouble = None
        while True:
            try:
                with closing(self._rig(self._request)) as chunks:
                    for chunk in chunks:
                        if chunk and self._is_usable(chunk.columns) and len(chunk.samples):
                            if trouble and self.counts.samples:
                                self.counts.reconnections += 1
                                self._say("The rig is back.")
                            trouble = None
                            self._forward(chunk)
                        yield
            except RigLostError as error:
                if str(error) != trouble:
                    self._say(f"Waiting for the rig: {error}")
                trouble = str(error)
            for _ in range(round(RETRY_S / IDLE_S)):
                time.sleep(IDLE_S)
                yield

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
            for row in edges[:MOST_EDGES]:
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
        self._words = dict.fromkeys(word_columns(columns, self._request.settings))
        if self._request.settings.blank_input:
            self._blank_input = BlankInput(columns, self._request.settings)
        # The hand goes first, to be there when the neural block completes a bin.
        streams = [hand_stream(columns, choices)] if hand else []
        self._streams = streams if is_hand_only else [*streams, neural_stream(columns, choices)]
        if self._layout is None:
            self._layout, self.counts.channels, self.counts.rate_hz = (
                layout,
                self._streams[-1][0].channels,
                columns.rate_hz,
            )
            what = "only the hand" if is_hand_only else f"{self.counts.channels} channels at {columns.rate_hz:g} Hz"
            left_out = [] if is_hand_only else columns.left_out(choices)
            self._say(f"Sending {what} to {self._sender.endpoint}{f', leaving out {len(left_out)}' * bool(left_out)}.")
