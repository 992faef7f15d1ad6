"""How long each stage of the hot path takes."""

from collections import deque

import numpy as np

STAGES = ("receive", "features", "decode", "publish", "after")


class StageTimes(deque[tuple[float, ...]]):
    """For each recent bin, the moment that its block was read and the end of each stage."""

    def __init__(self) -> None:
        super().__init__(maxlen=20_000)

    def percentiles_us(self, last: int | None = None) -> dict[str, dict[str, float]]:
        """Percentiles of each stage's time for a block that ends a bin; `total` ends with the position."""
        if not self:
            return {}
        count = min(last or len(self), len(self))
        times = np.array([self[-1 - back] for back in range(count)]) * 1e6
        columns = np.column_stack([np.diff(times), times[:, -2] - times[:, 0]])
        ranked = np.sort(columns, axis=0)[[count // 2, count * 99 // 100, -1]].round(1).T.tolist()
        return {
            name: dict(zip(("p50", "p99", "max"), row, strict=True))
            for name, row in zip((*STAGES, "total"), ranked, strict=True)
        }
