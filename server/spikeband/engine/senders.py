"""Tells a restarted source from a second one that sends under the same name."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from spikeband.protocol import limits
from spikeband.protocol.wire import Block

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

    def __init__(self, silence_s: float, refuse: Callable[[str], None]) -> None:
        self._silence_s, self._refuse = silence_s, refuse
        self._owners: dict[str, _Owner] = {}
        self._refused: dict[tuple[str, object], float] = {}

    def admit(self, block: Block, now: float) -> Iterable[Block]:
        """The blocks that may go on now. Report each that the engine takes to `confirm`, before reading the next."""
        format = block.format
        owner = self._owners.get(format.stream)
        if owner and owner.sender == format.sender:
            owner.heard = now
            if owner.rivals:
                for rival in self._release(owner):
                    self._turn_away(rival, now)
            return (block,)
        if now - self._refused.get((format.stream, format.sender), -FORGET_S) < FORGET_S:
            self._turn_away(block, now)
        elif owner is None:
            return (block,)
        elif owner.rival_bytes > PROBATION_BYTES:
            self._refuse(f"stream {format.stream!r} has a new sender, too fast to hold while the old one may live")
        else:
            owner.rivals.append(block)
            owner.rival_bytes += block.samples.nbytes + 1000
            return self.overdue(now)
        return ()

    def overdue(self, now: float) -> Iterator[Block]:
        """The held blocks of every stream whose old sender has stayed silent."""
        for name, owner in list(self._owners.items()):
            if owner.rivals and now - owner.heard >= owner.patience_s:
                for block in self._release(owner):
                    yield from (block,) if self._owners[name] is owner else self.admit(block, now)

    def confirm(self, block: Block, now: float) -> None:
        """A sender owns its stream from the first samples that the engine takes."""
        format = block.format
        owner = self._owners.get(format.stream)
        if (owner is None or owner.sender != format.sender) and len(block.samples):
            self._owners[format.stream] = _Owner(format.sender, now, max(self._silence_s, 2 / format.rate_hz))

    @staticmethod
    def _release(owner: _Owner) -> list[Block]:
        rivals, owner.rivals, owner.rival_bytes = owner.rivals, [], 0
        return rivals

    def _turn_away(self, block: Block, now: float) -> None:
        if len(self._refused) > 4 * limits.STREAMS:
            self._refused.clear()
        self._refused[block.format.stream, block.format.sender] = now
        self._refuse(f"stream {block.format.stream!r} has a second sender; stop one, or give it another name")
