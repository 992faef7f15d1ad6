"""The biofeedback part of a report."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spikeband.decoders.biofeedback.cursor import Cursor
from spikeband.settings.features import LFP_RATE_HZ
from spikeband.store.session.reader import Session
from spikeband_analysis.evaluation.biofeedback import control, maps, spikes
from spikeband_analysis.reports import array_maps, page, session_plots
from spikeband_clients.tasks.biofeedback import TARGETS

SIGNIFICANT_P = 0.05
MEASURES = (
    "Distance is the mean from the cursor to the target's edge, in ranges. Shuffled is the same with the targets in a"
    " random order, and so what chance gives. RIC, the relative improvement in control, is 1 less the one over the "
    "other: 0 is chance, and 1 is perfect. Each p is the share of shuffles that did as well."
)
_COLUMNS = {
    "targets": "targets",
    "distance": "distance",
    "distance_interval": "its 95%",
    "shuffled_distance": "shuffled",
    "ric": "RIC",
    "ric_interval": "its 95%",
    "p_value": "its p",
    "normalised_path": "path / distance",
    "path_p_value": "its p",
    "normalised_time_s": "seconds / distance",
    "time_p_value": "its p",
}


def parts(session: Session, summary: dict[str, Any], places_mm: np.ndarray | None = None) -> Iterator[str]:
    """`places_mm` are the electrodes', if they are known. It also adds the figures to `summary`."""
    blocks, bin_s = control.scored_blocks(session), session.settings.bin_s
    if not blocks:
        return
    whole = list(blocks.values())
    groups: dict[str, Sequence] = {name: [block] for name, block in blocks.items()}
    if sum(map(len, whole)) >= 2 * len(TARGETS):
        groups |= dict(zip(("first half", "second half"), control.halves(whole), strict=True))
    measures = {name: control.measure(group, bin_s) for name, group in (groups | {"overall": whole}).items()}
    summary |= {"control": measures, "ric": measures["overall"]["ric"], "p_value": measures["overall"]["p_value"]}
    yield page.heading("Control of the cursor")
    yield page.paragraph(_verdict(measures["overall"]))
    cells = (
        [name, *(page.p_value(each[key]) if "p_value" in key else np.asarray(each[key]).tolist() for key in _COLUMNS)]
        for name, each in measures.items()
    )
    yield page.table(["", *_COLUMNS.values()], cells, 3)
    yield page.paragraph(MEASURES)
    if "first half" in measures:
        summary["halves_differ_p"] = control.change_p(measures["first half"], measures["second half"])
        yield page.paragraph(f"RIC differs between the halves with p = {page.p_value(summary['halves_differ_p'])}.")
    yield page.image(session_plots.overview(session, "", "distance", "distance", 60), "the cursor and its targets")

    source = next(trial.source for trial in session.trials() if trial.start_seq == whole[0][0].first_seq)
    decoder = session.decoder(source) if source in session.decoder_ids() else None
    if decoder is None or not isinstance(cursor := decoder.model, Cursor):
        return
    summary |= {"electrodes": cursor.electrodes, "band_hz": cursor.band_hz}
    summary["delay_s"] = control.processing_delay_s(cursor.window / LFP_RATE_HZ, cursor.smoothing_bins, bin_s)
    yield page.paragraph(f"Control: {decoder.notes[0]}. Processing delay: {1000 * summary['delay_s']:.0f} ms.")
    yield page.heading("Correlation maps")
    correlations = maps.correlation_maps([session.table(name) for name in blocks], cursor)
    yield from array_maps.parts(correlations, cursor.electrodes[0], places_mm, summary)
    yield page.heading("Spikes on the control electrode")
    summary["spikes"] = found = spikes.check(session, whole, decoder)
    if isinstance(found, str):
        yield page.paragraph(f"Not checked: {found}.")
        return
    yield page.table(
        ["crossings", "amplitude (σ)", "limit (σ)", "limit as published", "over the limit"],
        (list(unit.values()) for unit in found["units"]),
    )
    if "ric" in found:
        ric = f"RIC is {found['ric']:.3f} as recorded and {found['ric_without_spikes']:.3f} without the mean spikes"
        yield page.paragraph(f"{ric} (p = {page.p_value(found['p_value'])}).")
    else:
        yield page.paragraph("No cluster of crossings is larger than chance would make it.")


def _verdict(overall: dict[str, Any]) -> str:
    figures = f"over {overall['targets']} targets (RIC {overall['ric']:.2f}, p = {page.p_value(overall['p_value'])})"
    if overall["p_value"] < SIGNIFICANT_P:
        closer = f"{overall['ric']:.0%} closer to the target than by chance"
        return f"The subject had control: the cursor stayed {closer}, {figures}."
    return f"The subject showed no control: the cursor was not clearly closer to the target than by chance, {figures}."


def across_sessions(summaries: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    pairs = itertools.pairwise(each for each in summaries if "control" in each)
    return [
        {
            "from": a["session"],
            "to": b["session"],
            "ric_change": b["ric"] - a["ric"],
            "p_value": control.change_p(a["control"]["overall"], b["control"]["overall"]),
        }
        for a, b in pairs
    ]
