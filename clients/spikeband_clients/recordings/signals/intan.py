"""Intan RHD and RHS files.

neo parses the header. Its reader would hold every time stamp, and refuses gaps, a truncated file and any missing one.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from neo.core import NeoReadWriteError
from neo.rawio import intanrawio

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import agreement, timing
from spikeband_clients.recordings.columns import Columns, unit_sizes
from spikeband_clients.recordings.folders import found
from spikeband_clients.recordings.recording import PIECE_BYTES, Reader, Stretch, rows_in, truncated
from spikeband_clients.recordings.signals.parts import Part, Streams, side_by_side
from spikeband_clients.recordings.steps import Run

AMPLIFIER, AUXILIARY = 0, 1
# By signal type: its file where each signal has one, and the prefix where each channel has.
_FILES = {AMPLIFIER: ("amplifier.dat", "amp"), AUXILIARY: ("auxiliary.dat", "aux"), 3: ("analogin.dat", "board")}


class _Header(NamedTuple):
    path: Path
    rate_hz: float
    channels: list[dict[str, Any]]
    block: Any  # its layout, if the samples follow the header
    size: int


class Intan(Streams):
    description = "Intan"
    clock = "each sample's time stamp"

    def find(self) -> dict[str, list[Callable[[], Part]]]:
        files = [self.path]
        if self.path.suffix.lower() not in (".rhd", ".rhs") or self.path.is_dir():
            files = (
                found(self.path, "*.rh[ds]")
                or found(self.path, "*.rh[ds]", 1)
                or found(self.path.parent, "info.rh[ds]")
            )
        streams: dict[str, list[Callable[[], Part]]] = {}
        for header in map(_header, [each for each in files if each.stat().st_size] or files):
            names = getattr(intanrawio, f"stream_id_to_stream_name_{header.path.suffix[1:].lower()}")
            for kind in _FILES.keys() & {each["signal_type"] for each in header.channels}:
                streams.setdefault(names[str(kind)], []).append(partial(self._part, header, kind))
        return streams

    def likely(self) -> list[str]:
        return [name for name in self.streams if "amplifier" in name]

    def _part(self, header: _Header, kind: int) -> Part:
        channels = [each for each in header.channels if each["signal_type"] == kind]
        unit, names = unit_sizes(each["units"] for each in channels), [each["custom_channel_name"] for each in channels]
        gain, offset = (np.array([each.get(key, np.nan) for each in channels]) * unit for key in ("gain", "offset"))
        columns = Columns(header.rate_hz, channels[0]["dtype"], names, gain, offset_uv=offset)
        native = [each["native_channel_name"] for each in channels]
        rows, read, stamps = (
            self._attached(header, native) if header.block else self._apart(header, kind, native, columns)
        )
        # An auxiliary input has fewer samples than there are stamps, unless its file repeats them.
        slower = round(header.rate_hz / channels[0]["sampling_rate"]) if stamps and len(stamps) > 2 * rows else 1
        runs = [Run(0, 0, rows)]
        if stamps:
            runs = agreement.stamped_runs(_source(header, kind), stamps, 1, rows * slower, self.warnings)
        columns.rate_hz /= slower
        columns.stretches = [
            Stretch(first // slower, row // slower, count // slower, read) for first, row, count in runs
        ]
        return Part(header.path, columns, float(stamps[:1][0]) / header.rate_hz if stamps else 0.0)

    def _attached(self, header: _Header, native: list[str]) -> tuple[int, Reader, timing.Lazy | None]:
        blocks, read_blocks = rows_in(header.path, header.block, is_cut := list[str](), header.size)
        step, per_block = max(1, PIECE_BYTES // header.block.itemsize), header.block["timestamp"].shape[0]
        self.warnings += [truncated(header.path, blocks * per_block)] * len(is_cut)

        def reading(fields: list[str]) -> Reader:
            each = header.block[fields[0]].shape[0]

            def read(start: int, stop: int) -> np.ndarray:
                end = -(-stop // each)
                pieces = (read_blocks(at, min(at + step, end)) for at in range(start // each, end, step))
                rows = np.concatenate([np.column_stack([piece[name].ravel() for name in fields]) for piece in pieces])
                return rows[start % each :][: stop - start]

            return read

        stamps = timing.Lazy(blocks * per_block, lambda start, stop: reading(["timestamp"])(start, stop)[:, 0])
        return blocks * header.block[native[0]].shape[0], reading(native), stamps if blocks else None

    def _apart(
        self, header: _Header, kind: int, native: list[str], columns: Columns
    ) -> tuple[int, Reader, timing.Lazy | None]:
        folder, (whole, prefix) = header.path.parent, _FILES[kind]
        stamps = timing.Lazy(*rows_in(folder / "time.dat", "<i4", [])) if (folder / "time.dat").exists() else None
        if kind in (AMPLIFIER, AUXILIARY) and (counts := _shared_row(header, stamps)):
            rows, read = rows_in(folder / "amplifier.dat", ("<i2", (sum(counts),)), self.warnings)
            if kind == AMPLIFIER:
                return rows, lambda start, stop: read(start, stop)[:, : counts[0]], stamps
            # There the auxiliary inputs are signed, like their neighbours.
            return rows, lambda start, stop: read(start, stop)[:, counts[0] :].view("<u2") ^ np.uint16(0x8000), stamps
        if (folder / whole).exists():
            if stamps and kind != AUXILIARY:
                agreement.compare_widths(folder / whole, len(native), len(stamps), self.warnings)
            return *rows_in(folder / whole, (columns.dtype, (len(native),)), self.warnings), stamps
        files = [folder / f"{prefix}-{name}.dat" for name in native]
        opened = {each: rows_in(each, columns.dtype, []) for each in files if each.exists()}
        if not opened:
            raise SpikebandError(f"{folder} lacks {whole}, and the files such as {files[0].name}")
        columns.absent = {column: each.name for column, each in enumerate(files) if each not in opened}
        rows = agreement.shortest(folder, {each: rows for each, (rows, _) in opened.items()}, self.warnings)
        return (
            rows,
            side_by_side([opened[each][1] if each in opened else None for each in files], columns.dtype),
            stamps,
        )


def _shared_row(header: _Header, stamps: timing.Lazy | None) -> tuple[int, int] | None:
    """The counts of amplifiers and auxiliary inputs, if RHX has put both in each row of amplifier.dat.

    Its header does not say so. It then writes no auxiliary.dat, but a copy may lack that file as well.
    """
    kinds, path = [each["signal_type"] for each in header.channels], header.path.with_name("amplifier.dat")
    counts = kinds.count(AMPLIFIER), kinds.count(AUXILIARY)
    if not all(counts) or not path.exists() or path.with_name("auxiliary.dat").exists():
        return None
    values, narrow, wide = path.stat().st_size // 2, counts[0], sum(counts)
    fitting = [each for each in (narrow, wide) if stamps and values == each * len(stamps)]
    if fitting:
        return counts if fitting == [wide] else None
    # An auxiliary input is sampled at a quarter of the rate, so each of its values stands in four rows.
    rows = np.fromfile(path, "<i2", min(values // wide, 4096) * wide).reshape(-1, wide)
    is_held = (rows[1:] == rows[:-1]).sum(axis=0) > 0.7 * len(rows)
    return counts if is_held[narrow:].all() and not is_held.all() else None


def _source(header: _Header, kind: int) -> Path:
    """The file with this type of signal, or the folder if each channel has one."""
    if header.block:
        return header.path
    whole = header.path.with_name(_FILES[kind][0])
    return whole if whole.exists() else whole.parent


def _header(path: Path) -> _Header:
    parse = intanrawio.read_rhd if path.suffix.lower() == ".rhd" else intanrawio.read_rhs
    try:
        about, channels, block, size, *_ = parse(path, "header-attached")
        if is_alone := size == path.stat().st_size and bool(found(path.parent, "*.dat")):
            channels = parse(path, "one-file-per-signal")[1]
    except (AssertionError, NeoReadWriteError) as error:
        raise ValueError(error) from None
    return _Header(path, float(about["sampling_rate"]), channels, None if is_alone else np.dtype(block), size)
