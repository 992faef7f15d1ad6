"""Tells a restarted source from a second one that sends under the same name."""

from collections.abc import Callable
from dataclasses import dataclass, field

from spikeband import limits
from spikeband.wire import Block

PROBATION_BYTES = 64 * limits.MIB
FORGET_S = 2.0  # a refused sender gets a new hearing after being silent for this long


@dataclass(slots=True)
class _Owner:
    sender: object
    heard: float
    patience_s: float
    rivals: list[Block] = field(default_factory=list)
    rival_bytes: int = 0


class SenderGate:
    """A new sender's blocks are held. They count if the old sender stays silent, and else are refused."""

    def __init__(
        self, silence_s: float, deliver: Callable[[Block, float], bool], refuse: Callable[[str], None]
    ) -> None:
        self._silence_s, self._deliver, self._refuse = silence_s, deliver, refuse
        self._owners: dict[str, _Owner] = {}
        self._refused: dict[tuple[str, object], float] = {}

    def offer(self, block: Block, now: float) -> None:
        format = block.format
        owner = self._owners.get(format.stream)
        if owner and owner.sender == format.sender:
            owner.heard = now
            if owner.rivals:
                for rival in self._release(owner):
                    self._turn_away(rival, now)
            self._deliver(block, now)
        elif now - self._refused.get((format.stream, format.sender), -FORGET_S) < FORGET_S:
            self._turn_away(block, now)
        elif owner is None:
            self._admit(block, now)
        elif owner.rival_bytes > PROBATION_BYTES:
            self._refuse(f"stream {format.stream!r} has a new sender, too fast to hold while the old one may live")
        else:
            owner.rivals.append(block)
            owner.rival_bytes += block.samples.nbytes + 1000
            self.review(now)

    def review(self, now: float) -> None:
        for owner in list(self._owners.values()):
            if owner.rivals and now - owner.heard >= owner.patience_s:
                rivals = self._release(owner)
                while rivals and not self._admit(rivals.pop(0), now):
                    pass
                for block in rivals:
                    self.offer(block, now)

    def _admit(self, block: Block, now: float) -> bool:
        format = block.format
        if is_taken := self._deliver(block, now) and len(block.samples) > 0:
            self._owners[format.stream] = _Owner(format.sender, now, max(self._silence_s, 2 / format.rate_hz))
        return is_taken

    @staticmethod
    def _release(owner: _Owner) -> list[Block]:
        rivals, owner.rivals, owner.rival_bytes = owner.rivals, [], 0
        return rivals

    def _turn_away(self, block: Block, now: float) -> None:
        if len(self._refused) > 4 * limits.STREAMS:
            self._refused.clear()
        self._refused[block.format.stream, block.format.sender] = now
        self._refuse(f"stream {block.format.stream!r} has a second sender; stop one, or give it another name")
