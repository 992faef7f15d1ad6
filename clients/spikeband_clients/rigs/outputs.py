"""What the bridges that pass positions on have in common."""

import time
from collections.abc import Iterator
from typing import Any

from spikeband.protocol.quality import Flag, Quality
from spikeband_clients.api.feed import Feed

WAIT_S, PAUSE_S, CAUGHT_UP_S = 0.05, 0.25, 0.005


def updates(feed: Feed) -> Iterator[dict[str, Any]]:
    """Each update, or {} after a silence. A position that queued up while this process was held up is marked stale.

    A server that has stalled or crashed cannot say that the button is up. So if positions stop while it is down, the
    last one comes again, stale and with the button up. It stays up for the rest of that press.
    """
    before, is_behind = time.perf_counter(), False
    pressing: dict[str, Any] | None = None  # the last position, if that had the button down
    heard = before
    while True:
        update, now = feed.get(CAUGHT_UP_S if is_behind else WAIT_S) or {}, time.perf_counter()
        before, is_behind = now, now - before > PAUSE_S or (is_behind and bool(update))
        if update.get("topic") == "position":
            update = {"pressed": False, "click": False} | update  # an earlier release's server has neither
            if is_behind:
                update = let_go(update)
            update["pressed"] &= update["click"] or pressing is not None
            pressing, heard = update if update["pressed"] else None, now
        elif pressing and now - heard > PAUSE_S + feed.status.get("bin_s", 0):
            yield let_go(pressing)
            pressing = None
        yield update


def let_go(update: dict[str, Any]) -> dict[str, Any]:
    """A position that is not to be acted on."""
    return update | {"quality": str(Quality(update["quality"]).with_flag(Flag.STALE)), "pressed": False, "click": False}
