"""From a file's or a rig's own columns to a neural stream in µV, and a hand stream if asked for."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.protocol.wire import DTYPES, StreamFormat
from spikeband_clients.recordings.choices import Choices, HandCalibration, abridged, microvolts_per, select
from spikeband_clients.recordings.recording import Stretch, Track

_NOT_NEURAL = re.compile(
    r"(^|[^a-z])(ainp|adc|aux|sync|sy\d|x[ad]\d|analog|digin|digital|ttl|vdd|accel|force|torque|emg|ecg|ekg|eog|trig"
    r"|photodiode|reward)",
    re.IGNORECASE,
)
_ELECTRODE = re.compile(r"(ch|chan|channel|elec|electrode)[\W_]*\d", re.IGNORECASE)
# At or below this rate a signal cannot hold 1,000 Hz, unless it was band-limited before it was sampled.
BAND_RATE_HZ = 2000
Conversion = Callable[[np.ndarray], np.ndarray]


@dataclass
class Columns:
    rate_hz: float
    dtype: str
    names: Sequence[str]
    microvolts: np.ndarray  # per unit of each column; NaN where its unit is unknown
    stretches: Sequence[Stretch] = ()
    offset_uv: np.ndarray | None = None
    is_neural: np.ndarray | None = None  # by default, judged by name
    scale_hint: str = ""  # the usual --scale, for a source that states no unit
    rail: float | None = None  # in counts, if it is not the type's own
    absent: dict[int, str] = field(default_factory=dict)  # the columns whose own file is missing, with its name
    objection: str | None = None  # why a rig's samples cannot be used as it is set up now

    def neural(self, choices: Choices) -> list[int]:
        if choices.channels:
            return select(choices.channels, len(self.names), self.names)
        is_neural = np.array([not is_named_otherwise(name) for name in self.names])
        is_neural &= True if self.is_neural is None else self.is_neural
        # A stream of nothing but such channels was chosen for them.
        is_neural |= not is_neural.any()
        if choices.hand:
            is_neural[HandCalibration.parse(choices.hand, len(self.names), self.names).columns] = False
        return np.flatnonzero(is_neural).tolist()

    def needed(self, choices: Choices) -> list[int]:
        """The neural columns and the hand's, in rising order."""
        hand = HandCalibration.parse(choices.hand, len(self.names), self.names).columns if choices.hand else []
        return sorted({*self.neural(choices), *hand})

    def left_out(self, choices: Choices) -> list[str]:
        needed = set(self.needed(choices))
        return [name for column, name in enumerate(self.names) if name and column not in needed]

    def count_sizes(self, choices: Choices) -> str:
        """The µV in a count of the neural columns, as a number or a range."""
        gains = np.unique(np.abs(self.microvolts[self.neural(choices)]))
        return " to ".join(dict.fromkeys(f"{each:.6g}" for each in (gains[0], gains[-1])))

    def described(self, choices: Choices) -> dict[str, Any]:
        """For `inspect`."""
        sizes, left_out = self.count_sizes(choices), self.left_out(choices)
        units = (
            f"{choices.scale:g} µV a count, as --scale says"
            if choices.scale
            else f"{sizes} µV a count, as the file says"
        )
        why = "not among --channels" if choices.channels else "no electrodes, by the file's names, types or units"
        return {"units": units, "left_out": left_out, "left_out_because": why if left_out else None}


def is_named_otherwise(name: str) -> bool:
    """Than an electrode is."""
    return bool(_NOT_NEURAL.search(name))


def unit_sizes(units: Iterable[object]) -> np.ndarray:
    """µV in each unit, or NaN."""
    return np.array([microvolts_per(str(unit or "")) or np.nan for unit in units])


def electrodes(names: Sequence[str], unit_uv: np.ndarray) -> np.ndarray:
    """Among channels in µV, those in mV or V are analog inputs, unless they are named like an electrode."""
    is_named_so = np.array([bool(_ELECTRODE.match(name)) for name in names], bool)
    return (unit_uv == 1) | is_named_so | (not (unit_uv == 1).any())


def neural_stream(
    columns: Columns, choices: Choices, kind: str | None = None, name: str = "neural"
) -> tuple[StreamFormat, Conversion]:
    """Counts stay int16 where one scale fits them all, which keeps a rail visible; else they become µV."""
    chosen, kind = columns.neural(choices), choices.kind or kind
    if not chosen:
        raise SpikebandError("no neural channel is left; choose some with --channels")
    gain = np.full(len(chosen), choices.scale) if choices.scale else columns.microvolts[chosen]
    problems = []
    if not np.isfinite(gain).all() or not gain.all():
        hint = f" ({columns.scale_hint})" if columns.scale_hint else ""
        problems.append(f"the samples have no known unit: give µV per count with --scale{hint}")
    if kind is None and columns.rate_hz <= BAND_RATE_HZ:
        problems.append(
            f"{columns.rate_hz:g} samples a second cannot be band-passed to 1,000 Hz. Is the signal already "
            "band-limited? Then give --kind band; for a lower band_hz give --kind broadband"
        )
    if problems:
        raise SpikebandError("; and ".join(problems))
    offset = np.zeros(len(chosen)) if columns.offset_uv is None else columns.offset_uv[chosen]
    if choices.scale:  # the count that stands for 0 V stays what it is
        with np.errstate(all="ignore"):
            offset = np.nan_to_num(offset / columns.microvolts[chosen], posinf=0, neginf=0) * choices.scale
    is_range = chosen == list(range(chosen[0], chosen[-1] + 1))
    index = slice(chosen[0], chosen[-1] + 1) if is_range else np.array(chosen)

    def stream(dtype: str, scale: float, convert: Conversion) -> tuple[StreamFormat, Conversion]:
        # Where the gains differ, the narrowest range counts for all.
        rail = columns.rail and float(np.float32(columns.rail * np.abs(gain / scale).min()))
        format = StreamFormat(
            choices.name or name,
            kind or "broadband",
            float(columns.rate_hz),
            len(chosen),
            dtype,
            float(scale),
            rail=rail,
        )
        return format, lambda rows: np.ascontiguousarray(convert(rows[:, index]), DTYPES[dtype])

    if (gain == gain[0]).all():
        if not offset.any():
            return stream("int16" if columns.dtype == "int16" else "float32", gain[0], lambda rows: rows)
        if columns.dtype == "uint16" and np.allclose(offset, -32768 * gain):
            return stream("int16", gain[0], lambda rows: (rows ^ np.uint16(0x8000)).view(np.int16))
    return stream("float32", 1.0, lambda rows: rows * gain + offset)


def hand_stream(columns: Columns, choices: Choices) -> tuple[StreamFormat, Conversion]:
    """The calibration is in the raw unit of the columns: counts, or the floats that a rig sends."""
    calibration = HandCalibration.parse(choices.hand, len(columns.names), columns.names)
    format = StreamFormat("hand", "hand", float(columns.rate_hz), len(calibration.columns), "float32")
    return format, lambda rows: calibration.positions(rows[:, calibration.columns])


def tracks_of(
    columns: Columns, choices: Choices, kind: str | None = None, name: str = "neural", analog: Columns | None = None
) -> list[Track]:
    """`analog` holds the hand's channels, if they are not among the neural ones."""
    own = replace(choices, hand=()) if analog else choices
    if absent := [columns.absent[each] for each in columns.needed(own) if each in columns.absent]:
        raise SpikebandError(f"the recording lacks {abridged(absent)}; copy that too, or choose others with --channels")
    streams = [(columns, neural_stream(columns, own, kind, name))]
    if choices.hand:
        streams.append((analog or columns, hand_stream(analog or columns, choices)))
    # A hand that was recorded apart may start before the neural samples, which are numbered from 0.
    return [
        Track(format, source.stretches, len(source.names)).mapped(convert).between(0, None)
        for source, (format, convert) in streams
    ]
