"""Tells a restarted source from a second one that sends under the same name."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.protocol.wire import Block

PROBATION_BYTES = 64 * limits.MIB
MOST_BARRED = 4 * limits.STREAMS
Sender = tuple[str, str]  # a stream's name, and its sender's id as text


@dataclass(slots=True)
class _Owner:
    sender: object
    heard: float
    patience_s: float
    rivals: list[Block] = field(default_factory=list)
    rival_bytes: int = 0


class SenderGate:
    """A new sender's blocks are held. They count if the old sender stays silent, and else it is barred.

    `now` must stand still while the server does, or a pause of its own would pass for a sender's silence.
    """

    def __init__(
        self,
        silence_s: float,
        refuse: Callable[[str, object], None],
        log: Callable[[str, dict[str, Any]], None] = lambda kind, detail: None,
    ) -> None:
        self.barred: dict[Sender, float] = {}  # with the time at which each was last heard
        self.turned_away = 0  # packets of theirs
        self._silence_s, self._refuse, self._log = silence_s, refuse, log
        self._owners: dict[str, _Owner] = {}

    @property
    def is_calm(self) -> bool:
        """Whether no new sender is waiting for an old one's silence."""
        return not any(owner.rivals for owner in self._owners.values())

    def hear(self, stream: str, now: float) -> None:
        """The stream's owner has sent a block that did not come through `admit`."""
        if owner := self._owners.get(stream):
            owner.heard = now

    def admit(self, block: Block, now: float) -> Iterable[Block]:
        """The blocks that may go on now. Report each that the engine takes to `confirm`, before reading the next."""
        format = block.format
        owner = self._owners.get(format.stream)
        if owner and owner.sender == format.sender:
            owner.heard = now
            if owner.rivals and not _precedes(block, owner.rivals[0]):
                for rival in self._release(owner):
                    self._turn_away(rival, now)
            return (block,)
        if (format.stream, str(format.sender)) in self.barred:
            self._turn_away(block, now)
        elif owner is None:
            return (block,)
        elif owner.rival_bytes > PROBATION_BYTES:
            reason = f"stream {format.stream!r} has a new sender, too fast to hold while the old one may live"
            self._refuse(reason, format.sender)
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
            between_s = (1 if block.drift is None else len(block.samples)) / format.rate_hz
            patience_s = max(self._silence_s, 2 / format.rate_hz, min(2 * between_s, 2))
            self._owners[format.stream] = _Owner(format.sender, now, patience_s)

    def let_in(self, stream: str | None, sender: str | None) -> Sender:
        """Give a barred sender that stream, or all of its streams. Whoever has one now is barred in its place."""
        matching = [each for each in self.barred if stream in (None, each[0]) and sender in (None, each[1])]
        if not matching:
            raise SpikebandError("no such sender is barred")
        chosen = max(matching, key=self.barred.__getitem__)
        for name, id in matching:
            if id == chosen[1]:
                self._give(name, id)
        return chosen

    def _give(self, stream: str, sender: str) -> None:
        del self.barred[stream, sender]
        self._log("admitted", {"stream": stream, "sender": sender})
        if owner := self._owners.pop(stream, None):
            self._bar((stream, str(owner.sender)), -math.inf)
            for rival in owner.rivals:
                self._turn_away(rival, owner.heard)

    @staticmethod
    def _release(owner: _Owner) -> list[Block]:
        rivals, owner.rivals, owner.rival_bytes = owner.rivals, [], 0
        return rivals

    def _turn_away(self, block: Block, now: float) -> None:
        format = block.format
        self._bar((format.stream, str(format.sender)), now)
        self.turned_away += 1
        self._refuse(f"stream {format.stream!r} has a second sender; stop one, or give it another name", format.sender)

    def _bar(self, sender: Sender, heard: float) -> None:
        if sender not in self.barred:
            if len(self.barred) >= MOST_BARRED:
                del self.barred[min(self.barred, key=self.barred.__getitem__)]
            self._log("barred", {"stream": sender[0], "sender": sender[1]})
        self.barred[sender] = heard


def _precedes(old: Block, new: Block) -> bool:
    """Whether a block was sent just before another, as the last of a source are before those of its restart."""
    return old.sent_ns is not None and new.sent_ns is not None and 0 < new.sent_ns - old.sent_ns < 60e9
