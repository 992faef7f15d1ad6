"""A session as a recording: its raw samples if it kept them, else its features."""

import dataclasses
from pathlib import Path

import numpy as np

from spikeband.features.bin_clock import BinClock
from spikeband.protocol import limits
from spikeband.protocol.wire import StreamFormat
from spikeband.store.session.reader import Session
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.recording import Recording, Stretch, Track, cues_of, hand_track, numbered
from spikeband_clients.recordings.signals.flat import track_of


def read(path: Path, choices: Choices) -> Recording:
    with Session(path) as session:
        bin_s, targets, raw = session.settings.bin_s, session.targets(), session.raw_files()
        shifts = session.shifts()
        rows, width, names = [], 1, list(session.streams())
        for update in session.updates():
            rows.append((update.epoch, update.seq, update.bin, update.hand))
            width = len(update.features)

    def read_features(start: int, stop: int) -> np.ndarray:
        with Session(path) as session:
            updates = session.updates(start, stop - 1)
            return np.array(
                [
                    each.features if each.faults is None else np.where(each.faults, np.nan, each.features)
                    for each in updates
                ]
            )

    format = StreamFormat(
        choices.name or (names[0] if len(names) == 1 else "neural"), "features", 1 / bin_s, width, "float32"
    )
    recording = Recording("session, from its raw samples" if raw else "session, from its features", [], is_bounded=True)
    for epoch in sorted({row[0] for row in rows} | {file.description.epoch for file in raw}):
        seqs, numbers = np.array([row[1:3] for row in rows if row[0] == epoch], int).reshape(-1, 2).T
        tracks = [
            _shifted(track_of(file), shifts.get((file.format.stream, epoch), {}), bin_s)
            for file in raw
            if file.description.epoch == epoch
        ]
        if not raw:
            # Where the log lost bins to a full disk, seq skips as well as the bin number.
            stretches = [
                Stretch(each.first_sample, int(seqs[each.row]), each.length, read_features)
                for each in numbered(numbers, read_features)
            ]
            tracks.append(Track(format, stretches))
        hands = [row[3] for row in rows if row[0] == epoch]
        if fingers := next((len(hand) for hand in hands if hand), 0):
            tracks.append(hand_track(np.array([hand or [np.nan] * fingers for hand in hands]), 1 / bin_s, numbers))
        if not recording.epochs and (fingers := next((len(targets[seq]) for seq in seqs if seq in targets), 0)):
            shown = [targets[seq] if len(targets.get(seq, ())) == fingers else [np.nan] * fingers for seq in seqs]
            recording.cues = cues_of(np.array(shown), bin_s, numbers)
        recording.epochs.append(tracks)
    return recording


def _shifted(track: Track, shifts: dict[int, int], bin_s: float) -> Track:
    """A stream with its own clock, numbered as the server joined it. Each slip drops a bin, or leaves a gap of one."""
    start, stretches, done = BinClock(bin_s, track.format.rate_hz).start, [], 0
    spans = {0: 0} | shifts
    for (first, offset), end in zip(spans.items(), [*list(spans)[1:], limits.BIN_INDEX], strict=True):
        own = max(first - offset, done, 0)
        done, by = max(own, end - offset), start(own + offset) - start(own)
        cut = track.samples_between(start(own), start(done))
        stretches += [each._replace(first_sample=each.first_sample + by) for each in cut.stretches]
    return dataclasses.replace(track, stretches=stretches)
