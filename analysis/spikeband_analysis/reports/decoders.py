"""The part of a report that says where each decoder came from."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.store.session.events import Event
from spikeband_analysis.reports import page
from spikeband_analysis.reports.record import Record
from spikeband_clients.display import history, words

COLUMNS = {
    "id": "decoder",
    "time": "time",
    "how": "how it came",
    "method": "method",
    "blocks": "trained on",
    "parent": "parent",
    "left_out": "channels left out",
    "notes": "notes",
}


def parts(record: Record) -> Iterator[str]:
    arrivals: dict[str, Event] = {}
    for event in record.of_kind("trained", "loaded", "use", "use_click"):
        arrivals.setdefault(event.detail.get("decoder") or event.detail["source"], event)
    described = (_described(record, id, arrivals.get(id)) for id in record.session.decoder_ids())
    record.summary["decoders"] = rows = [each for each in described if each]
    table = page.listing(list(COLUMNS.values()), ([each[key] or None for key in COLUMNS] for each in rows))
    if table:
        yield page.section("Decoders", table)
        yield page.paragraph(
            "A decoder's parent is the one that it was updated from, or that drove the block it learnt from."
        )


def _described(record: Record, id: str, event: Event | None) -> dict[str, Any] | None:
    """None for one of continuous recalibration's."""
    about: dict[str, Any] = dict.fromkeys(COLUMNS) | {"id": id, "time": event and record.narrator.clock(event.unix_s)}
    try:
        decoder = record.session.decoder(id)
    except SpikebandError as error:
        return about | {"notes": f"its file cannot be read: {error}"}
    if decoder.is_recalibrated and event and "origin" in event.detail and event.seq:
        return None
    about |= {"how": "given at the start", "method": decoder.method, "blocks": []}
    about["parent"] = decoder.ancestors[-1] if decoder.ancestors else None
    about["left_out"] = np.flatnonzero(~decoder.active[:: decoder.values_per_channel]).tolist()
    notes = decoder.notes
    if event and event.kind == "trained":
        notes, parent = event.detail["notes"], event.detail.get("parent") or about["parent"]
        about |= {"how": "trained", "blocks": history.trained_on(event.detail), "parent": parent}
    elif event and event.kind == "loaded":
        about["how"] = "loaded"
    elif event and "origin" in event.detail:
        about |= {"how": "scaled to a new level", "parent": decoder.origin}
    return about | {"notes": "; ".join(map(words.without_keys, notes))}
