"""What the acquisition systems' own files share: streams to choose from, each in parts that may make one recording."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import agreement
from spikeband_clients.recordings.choices import Choices, hand_is_among, one_of
from spikeband_clients.recordings.columns import Columns, tracks_of
from spikeband_clients.recordings.recording import Reader, Recording


@dataclass
class Part:
    """One file's share of a stream."""

    path: Path
    columns: Columns  # its samples are numbered from 0
    start_s: float  # on the stream's own clock
    run: str = ""  # parts share a clock only if they agree in this
    lead_s: float = 0.0  # what puts `start_s` on the clock that the streams share


class Streams:
    """A format's subclass finds the streams. It reads a part only when that is asked for, so others may be damaged."""

    description = ""
    clock = ""  # where the gaps come from, for `inspect`

    def __init__(self, path: Path) -> None:
        self.path, self.warnings = path, list[str]()
        with self._reading():
            self.streams = self.find()
        if not self.streams:
            raise SpikebandError(f"{path} holds no samples that can be read as {self.description}")

    def find(self) -> dict[str, list[Callable[[], Part]]]:
        raise NotImplementedError

    def likely(self) -> list[str]:
        """The streams that may be meant where --stream is not given."""
        return list(self.streams)

    def contents(self) -> list[dict[str, Any]]:
        rows = []
        for name, columns in self._firsts():
            unit = "uV" if np.isfinite(columns.microvolts).any() else "none"
            rows.append({"name": name, "channels": len(columns.names), "rate_hz": float(columns.rate_hz), "unit": unit})
        return rows

    def recording(self, choices: Choices) -> Recording:
        name = one_of(list(self.streams), choices.stream, self.likely() or list(self.streams), "stream", "--stream")
        parts, analog = self._parts(name), None
        columns = joined(parts, parts[0].start_s)
        holders = (each for each, own in self._firsts() if hand_is_among(own.names, choices))
        if choices.hand and not hand_is_among(columns.names, choices) and (holder := next(holders, None)):
            others = self._parts(holder)
            analog = joined(others, parts[0].start_s + parts[0].lead_s - others[0].lead_s)
        tracks = tracks_of(columns, choices, analog=analog)
        if analog:
            spans = agreement.span_of(name, tracks[0]), agreement.span_of(f"the hand in {holder}", tracks[1])
            agreement.compare_spans(*spans, self.warnings)
        details = {"stream": name, "files": [each.path.name for each in parts], "clock": self.clock}
        details |= columns.described(replace(choices, hand=()) if analog else choices)
        return Recording(self.description, [tracks], warnings=self.warnings, details=details)

    def _parts(self, name: str) -> list[Part]:
        with self._reading():
            parts = [part() for part in self.streams[name]]
        filled = [each for each in parts if any(stretch.length for stretch in each.columns.stretches)]
        return sorted(filled, key=lambda each: each.start_s) or parts[:1]

    def _firsts(self) -> Iterator[tuple[str, Columns]]:
        """Each stream that can be read. What is wrong with one that is not used is not worth a warning."""
        for name, parts in self.streams.items():
            count = len(self.warnings)
            try:
                with self._reading():
                    columns = parts[0]().columns
            except SpikebandError:
                continue
            finally:
                del self.warnings[count:]
            yield name, columns

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (SpikebandError, PermissionError):
            raise
        except (OSError, ValueError, LookupError, TypeError, ArithmeticError, AttributeError, struct.error) as error:
            raise SpikebandError(
                f"cannot read {self.path} as {self.description}: {type(error).__name__}: {error}"
            ) from None


def joined(parts: Sequence[Part], origin_s: float) -> Columns:
    """Only parts whose channels agree and whose times follow on. Each keeps its own gains."""
    first, stretches, end = parts[0].columns, [], None
    is_even = all(np.array_equal(each.columns.microvolts, first.microvolts, equal_nan=True) for each in parts)
    for before, part in zip([parts[0], *parts], parts, strict=False):
        own, start = part.columns, round((part.start_s - origin_s) * first.rate_hz)
        problems = {
            "their channels or rates differ": (list(own.names), own.rate_hz, own.dtype, own.absent.keys())
            != (list(first.names), first.rate_hz, first.dtype, first.absent.keys()),
            "they are from different runs": part.run != before.run,
            "their times overlap": end is not None and start < end,
        }
        if reason := next((each for each in problems if problems[each]), None):
            raise SpikebandError(f"{before.path} and {part.path} are not one recording: {reason}. Name one of them")
        for each in own.stretches:
            read = each.read if is_even else _scaled(each.read, np.nan_to_num(own.microvolts / first.microvolts, nan=1))
            stretches.append(each._replace(first_sample=start + each.first_sample, read=read))
        end = stretches[-1].first_sample + stretches[-1].length if stretches else end
    return (
        replace(first, stretches=stretches)
        if is_even
        else replace(first, stretches=stretches, dtype="float64", rail=None)
    )


def _scaled(read: Reader, factors: np.ndarray) -> Reader:
    return lambda start, stop: read(start, stop) * factors


def side_by_side(readers: Sequence[Reader | None], dtype: Any) -> Reader:
    """From a file a channel. One that is missing is never used, and reads as 0."""
    return lambda start, stop: np.column_stack(
        [each(start, stop) if each else np.zeros(stop - start, dtype) for each in readers]
    )
