"""A session as its closed loop lived it: each change and each bin, in order."""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from spikeband.engine import changes
from spikeband.engine.changes import Change
from spikeband.engine.left_out import LeftOut
from spikeband.engine.sources.hand import Hand
from spikeband.engine.update import Update
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.settings import live, sections
from spikeband.settings.server import ServerSettings
from spikeband.store.session import format2
from spikeband.store.session.events import Event
from spikeband.store.session.reader import Session


class Part(NamedTuple):
    """One server's share of a session. Each `--resume` begins another."""

    format: int
    settings: ServerSettings
    epoch: int  # its first
    first_seq: int
    last_seq: int  # a bound, for the last part
    events: list[Event]

    @property
    def stop(self) -> Event | None:
        """None after a crash, and while the server runs."""
        return next((each for each in self.events if each.kind == "stop"), None)


def parts(session: Session) -> list[Part]:
    found = [Part(session.first_format, session.settings, 0, 0, limits.BIN_INDEX, [])]
    for event in format2.migrated(session.events(), is_format_1=session.first_format == 1):
        if event.kind == "resume":
            detail, settings = event.detail, sections.stored(event.detail["settings"])
            found[-1] = found[-1]._replace(last_seq=event.seq - 1)
            found.append(Part(detail.get("format", 2), settings, detail["epoch"], event.seq, limits.BIN_INDEX, []))
        found[-1].events.append(event)
    return found


def left_out(session: Session) -> LeftOut:
    """The operator's last word on channels."""
    masked, excluded = [], []
    for event in (event for part in parts(session) for event in part.events):
        if event.kind == "mask":
            masked = sorted(set(event.detail["channels"]) - set(event.detail["dropped"]))
        elif event.kind == "left_out":
            excluded = event.detail["excluded"]
    return LeftOut(masked=tuple(masked), excluded=tuple(excluded))


def lineages(session: Session) -> dict[str, str]:
    """For each decoder that continuous recalibration made, the one that it stands for."""
    decoders = map(session.decoder, session.decoder_ids())
    return {each.id: each.lineage for each in decoders if each.is_recalibrated}


class History:
    def __init__(self, session: Session) -> None:
        self.parts = parts(session)
        self.lost: list[str] = []  # why the decoders met so far could not be read. The hand stands in for them
        self._session = session
        self._decoder = lru_cache(maxsize=8)(session.decoder)

    def of(self, parts: Sequence[Part]) -> Iterator[Change | Update]:
        for part in parts:
            if part is self.parts[0]:
                yield changes.Resume(part.settings, 0, 0, None, {})
            events = deque(part.events)
            for update in self._session.updates(part.first_seq, part.last_seq):
                while events and events[0].seq <= update.seq:
                    yield from self._changes(events.popleft(), part)
                yield update
            for event in events:  # a crash may have taken the bins before these
                yield from self._changes(event, part)

    def _changes(self, event: Event, part: Part) -> list[Change]:
        try:
            change = changes.from_event(event.kind, event.seq, event.detail, self._decoder)
        except SpikebandError as error:
            self.lost.append(f"decoder {event.detail['source']} cannot be read: {error}")
            return [] if event.kind == "use_click" else [changes.Use(Hand())]
        if isinstance(change, changes.Set):  # a plug-in may have gone, and its settings with it
            known = live.values(part.settings)
            change = changes.Set({key: value for key, value in change.values.items() if key in known})
        return [] if change is None else [change]
