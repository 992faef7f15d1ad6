"""What the bridges that pass positions on have in common."""

import time
from collections.abc import Iterator
from typing import Any

from spikeband.protocol.quality import Flag, Quality
from spikeband_clients.api.feed import Feed

WAIT_S, PAUSE_S, CAUGHT_UP_S = 0.05, 0.25, 0.005


def updates(feed: Feed) -> Iterator[dict[str, Any]]:
    """Each update, or {} after a silence. A position that queued up while this process was held up is marked stale."""
    before, is_behind = time.perf_counter(), False
    while True:
        update, now = feed.get(CAUGHT_UP_S if is_behind else WAIT_S) or {}, time.perf_counter()
        before, is_behind = now, now - before > PAUSE_S or (is_behind and bool(update))
        if is_behind and "quality" in update:
            update["quality"] = str(Quality(update["quality"]).with_flag(Flag.STALE))
        yield update
