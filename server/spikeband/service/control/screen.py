"""Whether the subject can still see the task. A console says so for as long as a subject's screen is open."""

from collections.abc import Callable

from spikeband.protocol.messages import Screen
from spikeband.service.control.requests import Peer, Reply
from spikeband.service.system.departures import Departures

SILENCE_S = 3.0


class ScreenWatch:
    def __init__(
        self,
        asking: Callable[[], Peer],
        departures: Departures,
        is_task_at_work: Callable[[], bool],
        clock: Callable[[], float],
    ) -> None:
        self._asking, self._is_task_at_work, self._clock = asking, is_task_at_work, clock
        self._console: Peer | None = None  # the one whose screen the subject watches, if any
        self._shown_until = 0.0
        departures.listeners.append(self._on_departures)

    @property
    def is_lost(self) -> bool:
        return self._console is not None and self._clock() >= self._shown_until

    def take(self, request: Screen) -> Reply:
        """A screen that is closed between blocks was closed on purpose."""
        if request.is_shown:
            self._console, self._shown_until = self._asking(), self._clock() + SILENCE_S
        elif request.is_shown is None or not self._is_task_at_work():
            self._console = None
        else:
            self._shown_until = 0.0
        return {}

    def _on_departures(self, ended: set[int]) -> None:
        if self._console and self._console.descriptor in ended:
            self._shown_until = 0.0
