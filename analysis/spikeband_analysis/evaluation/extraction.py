"""Tables from any input, through the server's own engine."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from spikeband.engine.engine import Engine
from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import BinClock, exact
from spikeband.protocol.quality import Flag
from spikeband.protocol.wire import Block
from spikeband.settings import Settings
from spikeband.store.tables import Table
from spikeband_clients.recordings.recording import Cue, Recording

BLOCK_S = 0.25
SMOOTH_ROWS = 50  # with more hand samples a bin than this, the latest one is near enough to its end


def table_of(recording: Recording, settings: Settings, on_block: Callable[[int], None] = lambda samples: None) -> Table:
    """A table stays as it is, unless the user has set another bin length."""
    if recording.table:
        table = recording.table()
        if "bin_s" not in settings.model_fields_set or exact(settings.bin_s) == exact(table.bin_s):
            return table

    def watched(blocks: Iterator[Block]) -> Iterator[Block]:
        for block in blocks:
            yield block
            on_block(len(block.samples) * (block.format.kind != "hand"))

    return extract(recording, settings, watched)


def extract(recording: Recording, settings: Settings, through: Callable[[Iterator[Block]], Iterator[Block]]) -> Table:
    """Thresholds and the reference are calibrated on the first seconds, and then used from the very first bin."""
    names = tuple(dict.fromkeys(track.format.stream for track in recording.neural()))
    if set(settings.streams) != set(names):
        settings = settings.replace(streams=names if len(names) > 1 else ())
    engine = Engine(settings)
    needs_thresholds = {"tcr", "lbtcr"} & set(settings.features) and not settings.calibrations
    needs_weights = settings.reference == "regression" and not settings.reference_fits
    if (needs_thresholds or needs_weights) and recording.neural()[0].format.kind != "features":
        first_updates = (update for block in through(recording.blocks(BLOCK_S)) for update in engine.process(block))
        is_complete = any(not update.quality.has(Flag.CALIBRATING) for update in first_updates)
        if not (is_complete or (engine.settings.calibrations if needs_thresholds else engine.settings.reference_fits)):
            raise SpikebandError(
                f"the input is too short for calibration_s = {settings.calibration_s:g}; set a shorter one"
            )
        engine = Engine(engine.settings)
    updates = [update for block in through(recording.blocks(BLOCK_S)) for update in engine.process(block)]
    if not updates:
        raise SpikebandError(f"the input is shorter than one bin of {settings.bin_s:g} s")
    numbers = np.array([update.bin for update in updates])
    fingers = engine.hand.format.channels if engine.hand else 0
    no_faults = np.zeros(len(updates[0].features), np.uint8)
    has_faults = any(update.faults is not None for update in updates)
    target = _targets(recording.cues, numbers, settings.bin_s) if recording.cues else None
    if target is not None:
        target[[update.epoch > 0 for update in updates]] = np.nan
    position = np.array([update.hand or [np.nan] * fingers for update in updates]) if fingers else None
    return Table(
        np.array([update.features for update in updates]),
        settings.bin_s,
        None if position is None else _evened(position, recording, numbers, settings.bin_s),
        None if np.array_equal(numbers, np.arange(len(numbers))) else numbers,
        np.array([no_faults if update.faults is None else update.faults for update in updates]) if has_faults else None,
        target,
        recording.target_radius,
        settings=None if recording.neural()[0].format.kind == "features" else engine.settings.feature_settings(),
        streams=() if recording.table else engine.settings.streams or names,
        is_bounded=recording.is_bounded,
    )


def _evened(held: np.ndarray, recording: Recording, numbers: np.ndarray, bin_s: float) -> np.ndarray:
    """Positions at the very ends of the bins. A slow hand's latest samples would step unevenly."""
    hand = next((track for track in recording.epochs[0] if track.format.kind == "hand"), None)
    if hand is None or len(recording.epochs) > 1:
        return held
    rows = BinClock(bin_s, hand.format.rate_hz).samples_per_bin
    if rows > SMOOTH_ROWS or not rows % 1:
        return held
    blocks = list(hand.blocks(60))
    samples = np.concatenate([each.first_sample + np.arange(len(each.samples)) for each in blocks])
    values = np.concatenate([each.samples for each in blocks]) * hand.format.scale
    ends = (numbers + 1) * rows - 1
    between = np.column_stack([np.interp(ends, samples, column) for column in values.T])
    is_between = np.isin(np.floor(ends), samples) & np.isin(np.ceil(ends), samples)
    return np.where(is_between[:, None], between, held)


def _targets(cues: Sequence[Cue], numbers: np.ndarray, bin_s: float) -> np.ndarray:
    """The target at the middle of each bin, or NaN."""
    middle = (numbers + 0.5) * bin_s
    latest = np.searchsorted([cue.start_t for cue in cues], middle, "right") - 1
    is_shown = (latest >= 0) & (middle < np.array([cue.stop_t for cue in cues])[latest])
    return np.where(is_shown[:, None], np.array([cue.target for cue in cues])[latest], np.nan)
