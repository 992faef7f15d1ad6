"""Asks the server what became of a sender's blocks, since the ingest socket gives no answer."""

import time

from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband.settings.server import INGEST
from spikeband.store import running
from spikeband_clients.api.control import Control
from spikeband_clients.api.source import Sender

ASK_S = 0.5
PATIENCE_S = 2.0  # without an answer, or without progress


def control_endpoint(settings: Settings) -> str | None:
    """That of the server at the ingest endpoint, if it is known."""
    is_meant = "control" in settings.model_fields_set or settings.ingest == INGEST
    return running.control_beside(settings.ingest) or (settings.control if is_meant else None)


class Receipt(Control):
    """Its methods raise once the server has refused a block."""

    def __init__(self, sender: Sender, endpoint: str, settings: Settings) -> None:
        super().__init__(endpoint, timeout_s=0, keys=settings.keys)
        self._sender, self._asked, self._ticket = sender, 0.0, 0

    def review(self) -> None:
        """It never waits, so call it after every block."""
        if (now := time.perf_counter()) - self._asked > ASK_S:
            self._asked = now
            if self._ticket and self.is_answered(self._ticket):
                self._taken(self.result(self._ticket, 0))
            self._ticket = self.submit("status") if self.is_connected() else 0

    def is_confirmed(self) -> bool:
        """Waits until the server has taken every block. False if that cannot be learnt."""
        self.timeout_s, seen, since = PATIENCE_S, -1, time.perf_counter()
        while time.perf_counter() - since < PATIENCE_S:
            try:
                status = self.status()
            except SpikebandError:
                return False
            if (taken := self._taken(status)) >= self._sender.sent_blocks:
                return True
            if taken > seen or status["backlog_s"]:
                seen, since = taken, time.perf_counter()
            time.sleep(0.02)
        return False

    def _taken(self, status: dict) -> int:
        receipt = status.get("senders", {}).get(self._sender.sender_id, {"taken": 0, "refused": 0})
        if receipt["refused"]:
            raise SpikebandError(f"the server refused {receipt['refused']:,} blocks, because {receipt['reason']}")
        return receipt["taken"]
