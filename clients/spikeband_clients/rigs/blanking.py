"""Finds the samples to blank from a digital input that is high while the stimulator is on."""

import math

import numpy as np

from spikeband.protocol.wire import Spans
from spikeband_clients.recordings.choices import select
from spikeband_clients.recordings.columns import Columns
from spikeband_clients.rigs.settings import RigSettings


def blank_column(columns: Columns, settings: RigSettings) -> list[int]:
    """The one that has the input, if any does."""
    if not settings.blank_input:
        return []
    return [select(settings.blank_input.partition(":")[0], len(columns.names), columns.names)[0]]


class BlankInput:
    def __init__(self, columns: Columns, settings: RigSettings) -> None:
        assert settings.blank_input
        (self._column,) = blank_column(columns, settings)
        bit = settings.blank_input.partition(":")[2]
        self._bits = 1 << int(bit) if bit else 0xFFFF
        self._after = math.ceil(settings.blank_after_s * columns.rate_hz - 1e-9)

    def spans(self, first_sample: int, samples: np.ndarray) -> Spans:
        is_high = samples[:, self._column].astype(np.int64) & self._bits != 0
        edges = np.flatnonzero(np.diff(is_high, prepend=False, append=False)).reshape(-1, 2).tolist()
        spans: list[tuple[int, int]] = []
        for rise, fall in edges:
            start = spans.pop()[0] if spans and spans[-1][1] >= first_sample + rise else first_sample + rise
            spans.append((start, first_sample + fall + self._after))
        return tuple(spans)
