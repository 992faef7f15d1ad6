"""What a session should hold and does not, by its own account."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from spikeband.engine.update import HAND
from spikeband.protocol import limits
from spikeband.settings import sections
from spikeband.settings.server import ServerSettings
from spikeband.store.session.reader import Event, Session


class Part(NamedTuple):
    """One server's share of a session. Each `--resume` begins another."""

    settings: ServerSettings
    epoch: int  # its first
    first_seq: int
    last_seq: int  # a bound, for the last part
    position: list[float] | None  # where the fingers were when it began
    events: list[Event]

    @property
    def stop(self) -> Event | None:
        """None after a crash, and while the server runs."""
        return next((each for each in self.events if each.kind == "stop"), None)


def parts(session: Session) -> list[Part]:
    found = [Part(session.settings, 0, 0, limits.BIN_INDEX, None, [])]
    for event in session.events():
        if event.kind == "resume":
            settings, detail = sections.stored(event.detail["settings"]), event.detail
            found[-1] = found[-1]._replace(last_seq=event.seq - 1)
            found.append(Part(settings, detail["epoch"], event.seq, limits.BIN_INDEX, detail["position"], []))
        found[-1].events.append(event)
    return found


def missing(session: Session) -> list[str]:
    return [*_rows(session), *_decoders(session), *_samples(session)]


def _rows(session: Session) -> Iterator[str]:
    """Rows are numbered without a break. The tally, and for bins the stop, show those lost from the end."""
    stops = [part.stop.seq for part in parts(session) if part.stop]
    for table in ("bins", "targets", "trials", "events"):
        count, last = session.counts(table)
        numbered = {"bins": max([last + 1, *stops]), "targets": 0}.get(table, last)
        if (expected := max(numbered, session.tally.get(table, 0))) > count:
            yield f"{expected - count:,} of {expected:,} {table}"


def _decoders(session: Session) -> Iterator[str]:
    named = {each.detail.get("source") or each.detail["decoder"] for each in session.events("use", "trained")}
    lost = sorted(named - {HAND, *session.decoder_ids(), *session.outside_decoders()})
    yield from (f"decoder {id}" for id in lost)
    if (unnamed := session.tally.get("decoders", 0) - session.counts("decoders")[0] - len(lost)) > 0:
        yield f"{unnamed:,} decoders that never drove"


def _samples(session: Session) -> Iterator[str]:
    files = session.raw_files()
    for part, following in itertools.pairwise([*parts(session), None]):
        if part and part.settings.record_raw and part.stop:
            epochs = range(part.epoch, following.epoch if following else limits.BIN_INDEX)
            taken = part.stop.detail["samples"]
            if (kept := sum(file.rows for file in files if file.description.epoch in epochs)) < taken:
                yield f"{taken - kept:,} of {taken:,} raw samples"
