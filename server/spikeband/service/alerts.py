"""What the operator should know now. Each alert's start and end are logged, and it is said on the terminal."""

import math
from collections.abc import Callable, Iterable
from time import perf_counter
from typing import Any, Literal, NamedTuple

from spikeband.errors import SpikebandError
from spikeband.protocol import messages
from spikeband.service.system.announcer import Announcer
from spikeband.store.session.events import Event

MOST_OF_PROGRAMS = 100
Level = Literal["alarm", "warning"]


class Choice(NamedTuple):
    """Something that the operator can do about an alert."""

    label: str
    request: dict[str, Any]  # for the control socket


class Alert(NamedTuple):
    """One cause has one. An alarm means lost data, or an output that cannot be trusted."""

    key: str  # it stays the same for as long as the cause does
    level: Level
    text: str  # what is wrong, and what to do
    choices: tuple[Choice, ...] = ()

    def described(self) -> dict[str, Any]:
        return self._asdict() | {"choices": [choice._asdict() for choice in self.choices]}


def alarm(key: str, text: str, *choices: Choice) -> Alert:
    return Alert(key, "alarm", text, choices)


def warning(key: str, text: str, *choices: Choice) -> Alert:
    return Alert(key, "warning", text, choices)


class Alerts:
    """The server's own last while it finds their cause. A program's last until one clears them, also over a resume."""

    def __init__(self, log: Callable[[str, dict[str, Any]], None], announcer: Announcer) -> None:
        self._log, self._announcer = log, announcer
        self._own: dict[str, Alert] = {}
        self._of_programs: dict[str, Alert] = {}
        self._until: dict[str, float] = {}  # of those programs' that clear by themselves

    @property
    def current(self) -> list[Alert]:
        """The alarms first."""
        return sorted([*self._own.values(), *self._of_programs.values()], key=lambda each: each.level != "alarm")

    def review(self, found: Iterable[Alert], now: float) -> None:
        """These are all of the server's own."""
        for key in [key for key, until in self._until.items() if now > until]:
            self.take(messages.Alert(key=key, text=None))
        before, self._own = self._own, {each.key: each for each in found}
        for key in before.keys() - self._own.keys():
            self._end(before[key], {})
        for key, alert in self._own.items():
            if key not in before or before[key].level != alert.level:
                self._start(alert, {})
        for alert in self.current:
            prefix = "ALARM" if alert.level == "alarm" else "warning"
            choices = "".join(f" [{each.label}: op {each.request['op']}]" for each in alert.choices)
            self._announcer.say_sparingly(self._name(alert), f"{prefix}: {alert.text}{choices}", now)

    def take(self, request: messages.Alert) -> None:
        """From a program. It cannot clear one of the server's own, even under the same key."""
        earlier = self._of_programs.get(request.key)
        self._until.pop(request.key, None)
        if not request.text:
            if earlier:
                self._end(earlier, {"by": "program"})
                del self._of_programs[request.key]
            return
        if earlier is None and len(self._of_programs) >= MOST_OF_PROGRAMS:
            raise SpikebandError(f"programs have raised {MOST_OF_PROGRAMS} alerts, which is the limit; clear some")
        alert = self._of_programs[request.key] = Alert(request.key, request.level, request.text)
        if request.for_s:
            self._until[request.key] = perf_counter() + request.for_s
        if alert != earlier:
            self._start(alert, {"by": "program"} | ({"for_s": request.for_s} if request.for_s else {}))

    def resume(self, events: Iterable[Event]) -> None:
        """The last server's own have ended with it. Those whose cause is still there begin again."""
        own: dict[str, Alert] = {}
        for kind, _, _, detail in events:
            alerts = self._of_programs if detail.get("by") == "program" else own
            if kind in ("alarm", "warning"):
                level: Level = "alarm" if kind == "alarm" else "warning"
                alerts[detail["condition"]] = Alert(detail["condition"], level, detail["message"])
                if alerts is self._of_programs:
                    self._until[detail["condition"]] = perf_counter() + detail.get("for_s", math.inf)
            elif kind == "cleared":
                alerts.pop(detail["condition"], None)
        for alert in own.values():
            self._end(alert, {})

    def close(self) -> None:
        for alert in self._own.values():
            self._end(alert, {})

    def _start(self, alert: Alert, more: dict[str, Any]) -> None:
        self._log(alert.level, {"condition": alert.key, "message": alert.text} | more)

    def _end(self, alert: Alert, more: dict[str, str]) -> None:
        self._log("cleared", {"condition": alert.key, "message": alert.text} | more)
        self._announcer.forget(self._name(alert))

    def _name(self, alert: Alert) -> str:
        return f"program {alert.key}" if self._of_programs.get(alert.key) is alert else alert.key
