"""Puts the ZMQ Interface plugin's messages together: one for each channel of each block, or one a block before 0.3."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband_clients.recordings.choices import abridged
from spikeband_clients.recordings.columns import Columns
from spikeband_clients.rigs.rig import Chunk, Request
from spikeband_kernels import open_ephys

# No message says how many channels there are, and a subscriber may join within a block.
LEARNING_BLOCKS = 3
LEARNING_SILENCES = 3
BROKEN_BLOCKS = 20  # so many in a row, and the plugin's selection must have changed
DATA = b"DATA\0"
_CHANGING = re.compile(rb'("(?:message_num|timestamp|num_samples|data_size)": ?)\d+')
_FIRST_SAMPLE = re.compile(rb'("sample_num": ?)\d+')


class Piece(NamedTuple):
    """One channel of one block."""

    stream: str
    rate_hz: float
    first_sample: int
    channel: int
    name: str
    samples: np.ndarray


def parse(frames: list[bytes]) -> list[Piece]:
    """Nothing for an event or a spike."""
    header = json.loads(frames[1].rstrip(b"\0"))
    if header["type"] != "data":
        return []
    content, values = header["content"], np.frombuffer(frames[2], "<f4")
    if "n_channels" in content:
        first, channel = int(content["timestamp"]), 0
        rows = values.reshape(content["n_channels"], content["n_samples"])[:, : content["n_real_samples"]]
    else:
        first, channel = int(content["sample_num"]), int(content["channel_num"])
        rows = values.reshape(1, content["num_samples"])
    rate_hz = float(content["sample_rate"])
    if not (0 <= first < 2**63 and 0 <= channel <= limits.CHANNELS - len(rows) and 0 < rate_hz <= limits.RATE_HZ):
        raise ValueError("out of range")
    stream, name = str(content.get("stream", "")), str(content.get("channel_name", ""))
    return [
        Piece(stream, rate_hz, first, number, name or f"CH{number + 1}", row)
        for number, row in enumerate(rows, channel)
        if len(row)
    ]


def _pattern(header: bytes) -> bytes:
    header = _CHANGING.sub(rb"\1" + open_ephys.ANY_NUMBER, header)
    return _FIRST_SAMPLE.sub(rb"\1" + open_ephys.FIRST_SAMPLE, header)


@dataclass
class _Block:
    first_sample: int
    length: int
    rows: dict[int, np.ndarray] = field(default_factory=dict)
    is_sent: bool = False


class Blocks:
    """Puts pieces together. A block that lacks a needed channel is left out whole, and so becomes a gap."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._forget()

    def _forget(self) -> None:
        self._names: dict[int, str] = {}
        self._held: list[_Block] = []
        self._columns: Columns | None = None
        self._needed: set[int] = set()
        self._patterns: list[bytes] = []  # of the headers of a usual block
        self._rate_hz, self._broken, self._silences = 0.0, 0, 0

    def add(self, piece: Piece) -> Iterator[Chunk]:
        if self._columns and self._has_changed(piece):
            # The block under way may already hold channels of the new layout.
            names, held = self._names, [each for each in self._held if each.first_sample == piece.first_sample]
            self._forget()
            self._held = held
            self._names = {channel: names[channel] for block in held for channel in block.rows}
        block = self._held[-1] if self._held else None
        if (
            not block
            or piece.channel in block.rows
            or (block.first_sample, block.length) != (piece.first_sample, len(piece.samples))
        ):
            if not self._columns and len(self._held) == LEARNING_BLOCKS:
                yield from self._learn()
            if self._columns and block:
                self._broken = 0 if block.is_sent else self._broken + 1
                self._held.clear()
            self._held.append(block := _Block(piece.first_sample, len(piece.samples)))
        block.rows[piece.channel] = piece.samples
        self._names[piece.channel], self._rate_hz, self._silences = piece.name, piece.rate_hz, 0
        yield from self._if_whole(block)

    def rest_after(self, piece: Piece) -> int:
        """How many messages should follow this one, if it begins a block like the last."""
        is_first = self._columns and not self._has_changed(piece) and piece.channel == min(self._names)
        return len(self._names) - 1 if is_first and not (self._held and not self._held[-1].is_sent) else 0

    def at_once(self, first: Piece, frames: list[bytes]) -> Chunk | None:
        """A usual block from all of its frames. Parsing each header would take longer than the block lasts."""
        assert self._columns
        channels, headers, number = sorted(self._names), frames[1::3], b"%d" % first.first_sample
        if not len(frames) == 3 * len(channels) == 3 * frames[::3].count(DATA):
            return None
        if not open_ephys.are_alike(headers, self._patterns, number):
            pieces = [piece for at in range(0, len(frames), 3) for piece in parse(frames[at : at + 3])]
            if [each[:-1] for each in pieces] != [(*first[:3], *each) for each in sorted(self._names.items())]:
                return None
            self._patterns = [_pattern(header) for header in headers]
        samples = np.zeros((len(first.samples), len(self._columns.names)), np.float32)
        open_ephys.fill(samples, frames[2::3], channels)
        self._held, self._broken = [], 0
        return Chunk(self._columns, first.first_sample, samples)

    def after_silence(self) -> Iterator[Chunk]:
        self._silences += 1
        if not self._columns and len(self._held) > 1 and self._silences >= LEARNING_SILENCES:
            yield from self._learn()

    def _has_changed(self, piece: Piece) -> bool:
        is_other = self._names.get(piece.channel) != piece.name or piece.rate_hz != self._rate_hz
        return is_other or self._broken >= BROKEN_BLOCKS

    def _learn(self) -> Iterator[Chunk]:
        """Columns are the plugin's own channel numbers, with holes where its selection has them."""
        names = [self._names.get(channel, "") for channel in range(max(self._names) + 1)]
        microvolts = np.array([1e6 if name.upper().startswith("ADC") else 1.0 for name in names])
        columns = Columns(self._rate_hz, "float32", names, microvolts, is_neural=np.array(list(map(bool, names))))
        self._columns, self._needed = columns, set(self._request.needed(columns))
        if absent := self._needed - self._names.keys():
            sent = abridged([str(channel) for channel in sorted(self._names)])
            raise SpikebandError(f"the plugin does not send channel {min(absent)}; choose with --channels from {sent}")
        for block in self._held:
            yield from self._if_whole(block)
        del self._held[:-1]

    def _if_whole(self, block: _Block) -> Iterator[Chunk]:
        if (
            self._columns
            and not block.is_sent
            and len(block.rows) >= len(self._needed)
            and self._needed <= block.rows.keys()
        ):
            block.is_sent = True
            samples = np.zeros((len(self._columns.names), block.length), np.float32)
            for channel in self._needed:
                samples[channel] = block.rows[channel]
            yield Chunk(self._columns, block.first_sample, samples.T)
