"""Lab Streaming Layer: samples in, and positions out."""

import re
from collections.abc import Generator
from contextlib import redirect_stdout
from io import StringIO
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError, require
from spikeband_clients.api.feed import Feed
from spikeband_clients.recordings.choices import abridged, microvolts_per
from spikeband_clients.recordings.columns import Columns, electrodes
from spikeband_clients.rigs.rig import IDLE_S, Chunks, Request, RigLostError, split

TIMEOUT_S = 2.0
BUFFER_S = 2
LONGEST_PULL_S = 0.05
# Stamps that were regular for this long come from the amplifier's clock, not from the time of each push.
REGULAR_S = 0.25
SET_BACK_S = 1.0
_NOT_NEURAL = re.compile(r"stim|marker|trigger|misc|aux|analog|sync", re.IGNORECASE)


def _library() -> Any:
    try:
        return require("pylsl", "lsl")
    except RuntimeError as error:
        raise SpikebandError(f"pylsl cannot load liblsl: {error}") from None


def chunks(request: Request) -> Chunks:
    if not (name := request.settings.stream):
        raise SpikebandError("name the LSL stream with --stream")
    if request.settings.address:
        raise SpikebandError("LSL finds a stream by its name; KnownPeers in lsl_api.cfg takes addresses")
    pylsl = _library()
    if not (found := pylsl.resolve_byprop("name", name, timeout=1.0)):
        others = abridged(sorted(each.name() for each in pylsl.resolve_streams(0.5))) or "none"
        raise RigLostError(f"no LSL stream is called {name!r}; --stream can choose from: {others}")
    if len({each.uid() for each in found}) > 1:
        raise SpikebandError(f"several LSL streams are called {name!r}; give each its own name")
    # Recovery would hide a restart of the source.
    inlet = pylsl.StreamInlet(found[0], max_buflen=BUFFER_S, recover=False)
    try:
        columns = _columns(pylsl, inlet.info(TIMEOUT_S))
        clock, most = Clock(columns.rate_hz, request.settings.gap_s), max(1, round(LONGEST_PULL_S * columns.rate_hz))
        inlet.open_stream(TIMEOUT_S)
        buffer = np.empty((most, len(columns.names)), columns.dtype)
        while True:
            samples, stamps = inlet.pull_chunk(IDLE_S, most, buffer, min_samples=1, as_numpy=True)
            yield from split(columns, clock.numbers(stamps), samples) if len(stamps) else [None]
    except (pylsl.util.LostError, pylsl.util.TimeoutError):
        raise RigLostError(f"the LSL stream {name!r} has gone") from None
    finally:
        inlet.close_stream()


def _columns(pylsl: Any, info: Any) -> Columns:
    dtypes = {getattr(pylsl, f"cf_{each}"): each for each in ("float32", "int8", "int16", "int32", "int64")}
    dtype, count = (dtypes | {pylsl.cf_double64: "float64"}).get(info.channel_format()), info.channel_count()
    if not dtype or info.nominal_srate() <= 0:
        raise SpikebandError(f"the LSL stream {info.name()!r} does not hold numbers at a regular rate")
    with redirect_stdout(StringIO()):  # where pylsl complains of a description with too few channels
        described = [info.get_channel_labels(), info.get_channel_units(), info.get_channel_types()]
    labels, units, types = ([*(each or []), *[None] * count][:count] for each in described)
    names = [label or str(column) for column, label in enumerate(labels)]
    unit = np.array([_microvolts(each or "") for each in units])
    is_neural = electrodes(names, unit) & [not _NOT_NEURAL.search(each or "") for each in types]
    # A unit says nothing of the size of one count.
    gain = unit if dtype.startswith("float") else np.full(count, np.nan)
    return Columns(info.nominal_srate(), dtype, names, gain, is_neural=is_neural)


def _microvolts(unit: str) -> float:
    """A unit is a word, or a power of ten of volts."""
    return 10.0 ** (int(unit) + 6) if re.fullmatch(r"-?[0-9]{1,2}", unit) else microvolts_per(unit) or np.nan


class Clock:
    """Sample numbers from 0. LSL has no counter, so a loss shows only as a step in the time stamps."""

    def __init__(self, rate_hz: float, gap_s: float) -> None:
        self._rate_hz, self._gap = rate_hz, max(0.5, gap_s * rate_hz)
        self._stamp: float | None = None
        self._number, self._is_regular = -1, True

    def numbers(self, stamps: np.ndarray) -> np.ndarray:
        before = stamps[0] - 1 / self._rate_hz if self._stamp is None else self._stamp
        late = np.diff(stamps, prepend=before) * self._rate_hz - 1
        steps = np.ones(len(stamps), np.int64)
        for row in np.flatnonzero(np.abs(late) > 0.5):
            number = self._number + int(steps[:row].sum())
            if late[row] < -SET_BACK_S * self._rate_hz:
                steps[row] = -number
            elif late[row] > (0.5 if self._is_regular and number > REGULAR_S * self._rate_hz else self._gap):
                steps[row] += round(late[row])
            else:
                self._is_regular = False
        numbers = self._number + np.cumsum(steps)
        self._stamp, self._number = stamps[-1], int(numbers[-1])
        return numbers


def publish_positions(feed: Feed, name: str) -> Generator[bool, None, None]:
    """Pushes each position as it comes, for as long as it is iterated. Yields whether there was one."""
    pylsl, outlet, fingers = _library(), None, 0
    while True:
        if update := feed.get(IDLE_S):
            position = update["position"]
            if outlet is None or len(position) != fingers:
                # No regular rate is declared, because bins can be missing and a replay has any speed.
                fingers = len(position)
                info = pylsl.StreamInfo(name, "Position", fingers, pylsl.IRREGULAR_RATE, "float32", f"spikeband {name}")
                info.set_channel_labels([f"finger{number}" for number in range(fingers)])
                info.set_channel_units("normalized")
                outlet = pylsl.StreamOutlet(info)
            outlet.push_sample(position)
        yield bool(update)
