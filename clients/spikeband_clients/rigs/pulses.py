"""Passes the server's events out to a rig, as pulses on its digital lines and as comments."""

import json
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.protocol.limits import LONGEST_PULSE_S
from spikeband.protocol.messages import REWARD
from spikeband_clients.api.feed import Feed
from spikeband_clients.rigs.settings import RigSettings

PULSE_S = 0.01
OLD_S = 0.25
DRIFT = 0.002
INPUT = "input"  # the name of the events that come from a rig, and never go back to one


@dataclass(frozen=True)
class Port:
    """A rig's outputs. It either sets a line, or times a whole pulse by itself."""

    set_line: Callable[[str, bool], object] | None = None
    pulse: Callable[[str, float], object] | None = None
    comment: Callable[[str], object] | None = None


def wiring(settings: RigSettings) -> list[tuple[str, str, float | None]]:
    """Each pulse's event, line, and length if that is fixed."""
    parts = [each.split(":") for each in settings.pulses]
    wired = [(name, line, float(length[0]) if length else None) for name, line, *length in parts]
    if any(length is not None and not 0 < length <= LONGEST_PULSE_S for *_, length in wired):
        raise SpikebandError(
            f"a pulse lasts over 0 and at most {LONGEST_PULSE_S:g} seconds, unlike one of {settings.pulses}"
        )
    return wired


def check_numbered(settings: RigSettings) -> None:
    if odd := [line for _, line, _ in wiring(settings) if not line.isdecimal()]:
        raise SpikebandError(f"this rig's lines are numbers, unlike {odd[0]!r}")


class Pulser:
    def __init__(
        self,
        settings: RigSettings,
        feed: Callable[[], Feed],
        warn: Callable[[str], None],
        alert: Callable[[str, str | None], None] = lambda cause, text: None,
        notify: Callable[..., None] = lambda op, **fields: None,
    ) -> None:
        """`alert` and `notify` are a `Reporter`'s."""
        self.pulses = 0
        self._wiring, self._comments, self._feed, self._warn = wiring(settings), settings.comments, feed, warn
        self._alert, self._notify = alert, notify
        self._failures: dict[str, str] = {}  # by line, until it next works
        self._run, self._least_transit, self._heard = None, math.inf, 0.0
        self._idle_at, self._is_gauged = -math.inf, False

    @contextmanager
    def driving(self, port: Port) -> Iterator[None]:
        """For as long as the rig is connected. Every line is low before and after, whatever ended the last program."""
        if self._comments and not port.comment:
            raise SpikebandError("this rig takes no comments")
        is_over = threading.Event()
        thread = threading.Thread(target=self._drive, args=(port, is_over))
        if self._wiring or self._comments:
            thread.start()
        try:
            yield
        finally:
            is_over.set()
            if thread.ident:
                thread.join()

    def _drive(self, port: Port, is_over: threading.Event) -> None:
        low_at = {line: 0.0 for _, line, _ in self._wiring if port.set_line}
        try:
            self._idle_at, self._failures = time.perf_counter(), {}
            with self._feed() as feed:
                while not is_over.is_set():
                    self._lower(port, low_at, time.perf_counter())
                    now = time.perf_counter()
                    if not (update := feed.get(min([0.05, *(max(0.002, each - now) for each in low_at.values())]))):
                        self._idle_at = now
                    elif self._is_fresh(update) and update["topic"] == "event":
                        self._send(port, update, low_at)
        finally:
            self._lower(port, low_at, math.inf)
            self._alert("output", None)  # the rig's own alarm takes over

    def _lower(self, port: Port, low_at: dict[str, float], now: float) -> None:
        """A line that cannot be lowered is tried again."""
        for line in [line for line, due in low_at.items() if due <= now]:
            if self._attempt(f"lowering line {line}", port.set_line, line, False):
                del low_at[line]
            else:
                low_at[line] = now + OLD_S

    def _send(self, port: Port, event: dict[str, Any], low_at: dict[str, float]) -> None:
        name, data = event["name"], event["data"]
        asked = data.get("duration_s") if isinstance(data, dict) else None
        for _, line, length in (each for each in self._wiring if each[0] == name):
            length = length or (min(asked, LONGEST_PULSE_S) if isinstance(asked, int | float) else PULSE_S)
            what = f"a pulse on line {line}"
            if not length > 0:  # the operator has set the reward to nothing
                self._failures.pop(what, None)
            elif port.set_line:
                self.pulses += self._attempt(what, port.set_line, line, True)
                low_at[line] = max(low_at.get(line, 0), time.perf_counter() + length)
            else:
                self.pulses += self._attempt(what, port.pulse, line, length)
            if name == REWARD:
                self._notify("given", sent_ns=event["sent_ns"], error=self._failures.get(what))
        if self._comments and name != INPUT:
            text = f"spikeband {name} seq={event['seq']}" + f" {json.dumps(data)}" * (data is not None)
            self._attempt("a comment", port.comment, text)

    def _is_fresh(self, update: dict[str, Any]) -> bool:
        """By how much later it came than the promptest update of this server, which needs no shared clock.

        That holds only once an update is known not to have waited here, because the feed was idle just before it.
        """
        now = time.perf_counter()
        run = update.get("run", self._run)
        if self._run not in (None, run):
            self._least_transit, self._is_gauged = math.inf, False
        self._run = run
        self._is_gauged |= now - self._idle_at <= OLD_S
        transit = now - update.get("sent_ns", 0) / 1e9
        self._least_transit = min(transit, self._least_transit + DRIFT * min(now - self._heard, 2))
        self._heard = now
        is_old = not self._is_gauged or transit - self._least_transit > OLD_S
        if is_old and update["topic"] == "event":
            self._warn("an event came too late, and was not passed on")
        return not is_old

    def _attempt(self, what: str, act: Callable[..., object] | None, *arguments: object) -> bool:
        try:
            assert act
            act(*arguments)
            self._failures.pop(what, None)
        except Exception as error:
            self._failures[what] = f"{what} failed: {error}"
        self._alert("output", next(iter(self._failures.values()), None))
        return what not in self._failures
