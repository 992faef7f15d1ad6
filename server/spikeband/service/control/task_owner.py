"""One client owns the task. A second one's targets would be logged as labels between the first one's."""

from collections import deque
from collections.abc import Callable

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import TASK_TAKEN, TaskReport, Trial
from spikeband.service.control.requests import Peer, Reply
from spikeband.service.control.task_relay import TaskRelay
from spikeband.service.system.departures import Departures


class TaskOwner:
    def __init__(self, relay: TaskRelay, asking: Callable[[], Peer], departures: Departures) -> None:
        self.refused_reports = 0
        self._relay, self._asking, self._departures = relay, asking, departures
        self._owner: Peer | None = None
        self._refused: deque[Peer] = deque(maxlen=32)

    def review(self) -> None:
        """A client that has hung up owns nothing, so one may connect anew for each request."""
        ended = self._departures.take()
        if self._owner and self._owner.descriptor in ended:
            self._owner = None

    def report(self, report: TaskReport) -> Reply:
        peer = self._asking()
        if peer != self._owner:
            if self._is_owned_against(peer, report.takes_requests):
                if report.state == "done":
                    return {}
                if peer not in self._refused:
                    self._refused.append(peer)
                self.refused_reports += report.state != "idle" or not report.takes_requests
                raise self._taken()
            self._owner = peer
        return self._relay.report(report)

    def trial(self, trial: Trial) -> Reply:
        peer = self._asking()
        if peer != self._owner and peer in self._refused and self._is_owned_against(peer, takes_requests=True):
            raise self._taken()
        return self._relay.trial(trial)

    def _is_owned_against(self, peer: Peer, takes_requests: bool) -> bool:
        """A client that only waits for requests gives way to one that has a task to run."""
        self.review()
        current = self._relay.current
        if not (self._owner and current) or current["state"] == "done" or peer.descriptor == self._owner.descriptor:
            return False
        return takes_requests or not (current["takes_requests"] and current["state"] == "idle")

    def _taken(self) -> SpikebandError:
        block = (self._relay.current or {}).get("block")
        return SpikebandError(f"{TASK_TAKEN}{f' (block {block!r})' if block else ''}; stop that one first")
