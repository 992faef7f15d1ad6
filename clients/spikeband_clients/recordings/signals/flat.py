"""Flat binary files: interleaved samples, described by a JSON file beside them or by options."""

import dataclasses
from pathlib import Path

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.store.behaviour import Behaviour
from spikeband.store.flat_binary import BlankedSpans, Description, FlatFile
from spikeband_clients.recordings import agreement
from spikeband_clients.recordings.choices import Choices
from spikeband_clients.recordings.columns import Columns, tracks_of
from spikeband_clients.recordings.recording import Recording, Stretch, Track, cues_of, hand_track, rows_in, truncated
from spikeband_clients.recordings.unread import refuse_if_known

DTYPES = ("int16", "uint16", "int32", "float32", "float64")


def track_of(file: FlatFile) -> Track:
    stretches = [Stretch(*segment, file.read) for segment in file.segments()]
    return Track(file.format, stretches, blanked=BlankedSpans(file.path, file.description))


def read(path: Path, choices: Choices) -> Recording:
    if path.suffix.lower() == ".json":
        path = next(
            (each for each in (path.with_suffix(".bin"), path.with_suffix(".dat")) if each.exists()),
            path.with_suffix(".bin"),
        )
    if not path.with_suffix(".json").exists() or path.suffix.lower() not in (".bin", ".dat"):
        refuse_if_known(path)
    given = {"rate_hz": choices.rate_hz, "channels": choices.channel_count, "scale": choices.scale}
    if path.with_suffix(".json").exists() and None in given.values():
        description = Description.beside(path)
        try:
            description.model_copy(update={"dtype": "int16"} if description.dtype in DTYPES else {}).format()
        except SpikebandError as error:
            raise SpikebandError(f"{path.with_suffix('.json')}: {error}") from None
    elif missing := [
        flag
        for flag, value in zip(("--rate-hz", "--channel-count", "--scale"), given.values(), strict=True)
        if value is None
    ]:
        raise SpikebandError(f"{path} does not describe itself. To read it as flat binary, give {', '.join(missing)}")
    else:
        description = Description.model_validate(given)
    rows = [row for row, _ in description.segments]
    numbers = [first - row for row, first in description.segments]
    if rows[0] or rows != sorted(set(rows)) or numbers != sorted(numbers):
        raise SpikebandError(f"{path.with_suffix('.json')}: segments must start at row 0, rise, and not overlap")
    stored = choices.dtype or description.dtype
    changes = {key: value for key, value in given.items() if value is not None}
    warnings, cuts = list[str](), list[str]()
    changes["rate_hz"] = agreement.meant_rate(path, choices.rate_hz or description.rate_hz, warnings)
    description = description.model_copy(update=changes | {"dtype": "int16"})
    format = description.format()
    length, read = rows_in(path, (np.dtype(stored).newbyteorder("<"), (format.channels,)), cuts)
    if 0 < length < rows[-1]:  # the description has segments beyond the end
        cuts = [truncated(path, length)]
    gain = np.full(format.channels, format.scale)
    columns = Columns(
        format.rate_hz,
        stored,
        [str(number) for number in range(format.channels)],
        gain,
        [Stretch(*segment, read) for segment in description.stretches(length)],
        -32_768 * gain * (stored == "uint16"),
        rail=format.rail,
    )
    stated_kind = description.kind if "kind" in description.model_fields_set else None
    tracks = tracks_of(columns, choices, stated_kind, format.stream)
    blanked = BlankedSpans(path, description)
    tracks = [each if each.format.kind == "hand" else dataclasses.replace(each, blanked=blanked) for each in tracks]
    recording = Recording(f"flat binary ({description.origin})" if description.origin else "flat binary", [tracks])
    recording.details = columns.described(choices) | {"clock": "the rate, and the description's segments"}
    recording.warnings = warnings + [f"{each}, unless the channel count is wrong" for each in cuts]
    if description.behaviour:
        _add_behaviour(recording, path.with_name(Path(description.behaviour).name), choices)
    return recording


def _add_behaviour(recording: Recording, path: Path, choices: Choices) -> None:
    bin_s, position, target, recording.target_radius = Behaviour.load(path)
    numbers = np.arange(len(position))
    hand, neural = hand_track(position, 1 / bin_s, numbers), recording.neural()[0]
    spans = agreement.span_of("the neural signal", neural), agreement.span_of(path.name, hand)
    agreement.compare_spans(*spans, recording.warnings)
    if not choices.hand:
        recording.epochs[0].append(hand)
    recording.is_bounded = True
    recording.cues = cues_of(target, bin_s, numbers)
