"""What a session should hold and does not, by its own account."""

import itertools
from collections.abc import Iterator

from spikeband.engine.update import HAND
from spikeband.protocol import limits
from spikeband.store.session import schema
from spikeband.store.session.history import parts
from spikeband.store.session.reader import Session


def missing(session: Session) -> list[str]:
    return [*_rows(session), *_decoders(session), *_decoder_files(session), *_samples(session)]


def _rows(session: Session) -> Iterator[str]:
    """Rows are numbered without a break. The tally, and for bins the stop, show those lost from the end."""
    stops = [part.stop.seq for part in parts(session) if part.stop]
    for table in ("bins", "targets", "trials", "events"):
        count, last = session.counts(table)
        numbered = {"bins": max([last + 1, *stops]), "targets": 0}.get(table, last)
        if (expected := max(numbered, session.tally.get(table, 0))) > count:
            yield f"{expected - count:,} of {expected:,} {table}"


def _decoders(session: Session) -> Iterator[str]:
    named = {
        each.detail.get("source") or each.detail["decoder"] for each in session.events("use", "use_click", "trained")
    }
    lost = sorted(named - {HAND, *session.decoder_ids(), *session.outside_decoders()})
    yield from (f"decoder {id}" for id in lost)
    if (unnamed := session.tally.get("decoders", 0) - session.counts("decoders")[0] - len(lost)) > 0:
        yield f"{unnamed:,} decoders that never drove"


def _decoder_files(session: Session) -> Iterator[str]:
    """One that has been moved away is no loss, since the log has a copy. One that is not that copy would mislead."""
    for id in session.decoder_ids():
        path = session.folder / schema.DECODERS / f"{id}.npz"
        if path.exists() and path.read_bytes() != session.decoder_file(id):
            yield f"the contents of {schema.DECODERS}/{path.name}, which is not the log's copy of that decoder"


def _samples(session: Session) -> Iterator[str]:
    files = session.raw_files()
    for part, following in itertools.pairwise([*parts(session), None]):
        if part and part.settings.record_raw and part.stop:
            epochs = range(part.epoch, following.epoch if following else limits.BIN_INDEX)
            taken = part.stop.detail["samples"]
            if (kept := sum(file.rows for file in files if file.description.epoch in epochs)) < taken:
                yield f"{taken - kept:,} of {taken:,} raw samples"
