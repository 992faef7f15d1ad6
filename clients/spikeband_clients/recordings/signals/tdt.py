"""Tucker-Davis Technologies blocks, through neo."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from neo import rawio

from spikeband.errors import SpikebandError
from spikeband_clients.recordings.choices import abridged
from spikeband_clients.recordings.recording import truncated
from spikeband_clients.recordings.signals.neo_files import NeoFile


class Tdt(NeoFile):
    description = "TDT"
    scale_hint = "1e6 for a store of floats in volts"

    def open(self) -> Any:
        folder = self.path if self.path.is_dir() else self.path.parent
        indexes = sorted(folder.rglob("*.tsq"))
        if len(indexes) > 1:
            blocks = abridged([str(index.parent) for index in indexes])
            raise SpikebandError(f"{folder} holds several TDT blocks; name one of {blocks}")
        if not indexes:
            raise SpikebandError(f"{folder} lacks the .tsq file that indexes a TDT block")
        return rawio.TdtRawIO(str(indexes[0]))

    def units(self, stream: int) -> list[str]:
        """The format has no units. neo says µV whatever was stored."""
        return [""] * len(self.channels(stream))

    def start_s(self, stream: int) -> float:
        if not np.isfinite(start_s := super().start_s(stream)):
            raise SpikebandError(f"{self.path} is damaged: its index has no start time")
        return start_s

    def runs(self, segment: int, stream: int) -> Iterator[tuple[int, int, int]]:
        """A store comes in chunks, each with a time stamp and a place in a data file, which neo keeps to itself."""
        reader, header = self.reader, self.reader.header
        channels = np.flatnonzero(header["signal_channels"]["stream_id"] == header["signal_streams"]["id"][stream])
        points, index, files = (
            int(reader._sig_sample_per_chunk[stream]),
            reader._sigs_index[0],
            reader._sigs_data_buf[0],
        )
        chunk_bytes = points * reader._sig_dtype_by_group[stream].itemsize
        for channel in channels:
            # neo takes a channel's only .sev file for every store, also for those that are in the .tev.
            file = Path(files[channel].filename)
            if file.suffix == ".sev" and f"_{self.streams[stream]}_".casefold() not in file.name.casefold():
                files[channel] = reader._tev_datas[0]
        chunks = min(int((index[each]["offset"] + chunk_bytes <= len(files[each])).sum()) for each in channels)
        if chunks * points < self.length(segment, stream):
            self.warnings.append(truncated(self.path, chunks * points))
        steps = np.diff(index[channels[0]]["timestamp"][:chunks]) * reader.get_signal_sampling_rate(stream)
        lost = np.rint(steps - points).astype(int)
        number = row = 0
        for chunk in np.flatnonzero(lost > 1).tolist():
            end = (chunk + 1) * points
            yield number, row, end - row
            number, row = number + end - row + int(lost[chunk]), end
        yield number, row, chunks * points - row
