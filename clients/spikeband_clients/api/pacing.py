"""Keeping to a recording's or a simulation's own time."""

import time


class Pacer:
    """Waits for stream times at `speed` times real time, or not at all if that is None."""

    def __init__(self, speed: float | None) -> None:
        self._speed = speed
        self._origin: float | None = None

    def wait_until(self, stream_s: float) -> None:
        if self._speed is None:
            return
        now, offset = time.perf_counter(), stream_s / self._speed
        # After a hold-up of a second or more it carries on from here, rather than racing to catch up.
        if self._origin is None or now - (self._origin + offset) > 1.0:
            self._origin = now - offset
        if (early := self._origin + offset - now) > 0:
            time.sleep(early)
