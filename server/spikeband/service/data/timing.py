"""The server's own time: how long each stage of the hot path takes, and how long it has been awake."""

import struct
from time import perf_counter

import numpy as np

STAGES = ("receive", "features", "decode", "publish", "after")
KEPT_BINS = 20_000
LONGEST_STEP_S = 0.1
Times = tuple[float, float, float]  # when a packet's reading began and ended, and when its bin had been extracted
_ROW = struct.Struct(f"{len(STAGES) + 1}d")


class AwakeClock:
    """Seconds, without the times for which this process was held up. Read it many times a second."""

    def __init__(self) -> None:
        self._read, self._awake_s = perf_counter(), 0.0

    def at(self, now: float) -> float:
        if now > self._read:
            self._awake_s += min(now - self._read, LONGEST_STEP_S)
            self._read = now
        return self._awake_s


class StageTimes:
    """For each recent bin, the moment that its block was read and the end of each stage."""

    def __init__(self) -> None:
        self._ring, self._count = np.zeros((KEPT_BINS, len(STAGES) + 1)), 0

    def add(self, *moments: float) -> None:
        _ROW.pack_into(self._ring.data, self._count % KEPT_BINS * _ROW.size, *moments)
        self._count += 1

    def clear(self) -> None:
        self._count = 0

    def last(self, bins: int = KEPT_BINS) -> np.ndarray:
        return self._ring.take(np.arange(max(0, self._count - bins), self._count), axis=0, mode="wrap")


def percentiles_us(moments: np.ndarray) -> dict[str, dict[str, float]]:
    """Percentiles of each stage's time for a block that ends a bin; `total` ends with the position."""
    if not (count := len(moments)):
        return {}
    columns = np.column_stack([np.diff(moments), moments[:, -2] - moments[:, 0]]) * 1e6
    ranked = np.sort(columns, axis=0)[[count // 2, count * 99 // 100, -1]].round(1).T.tolist()
    return {
        name: dict(zip(("p50", "p99", "max"), row, strict=True))
        for name, row in zip((*STAGES, "total"), ranked, strict=True)
    }
