"""Intan RHD and RHS files, through neo."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from neo import rawio

from spikeband.errors import SpikebandError
from spikeband_clients.recordings import timing
from spikeband_clients.recordings.choices import abridged
from spikeband_clients.recordings.recording import truncated
from spikeband_clients.recordings.signals.neo_files import NeoFile


class Intan(NeoFile):
    description = "Intan"

    def open(self) -> Any:
        if self.path.suffix.lower() not in (".rhd", ".rhs"):
            files = sorted(self.path.glob("*.rh[ds]") if self.path.is_dir() else self.path.parent.glob("info.rh[ds]"))
            if len(files) > 1:
                raise SpikebandError(
                    f"{self.path} holds several recordings; name one of {abridged([f.name for f in files])}"
                )
            self.path = files[0]
        reader = rawio.IntanRawIO(str(self.path))
        # That check holds every time stamp in memory, and refuses the gaps that `runs` keeps.
        reader._assert_timestamp_continuity = lambda: None
        return reader

    def runs(self, segment: int, stream: int) -> Iterator[tuple[int, int, int]]:
        data, length = self.reader._raw_data, self.length(segment, stream)
        blocks = data["timestamp"][0] if isinstance(data["timestamp"], list) else data["timestamp"]
        each = blocks.size // len(blocks)

        def stamps(start: int, stop: int) -> np.ndarray:
            piece = np.array(blocks[start // each : -(-stop // each)]).ravel()
            self.release()
            return piece[start % each :][: stop - start]

        if self.reader.file_format == "header-attached":
            # Auxiliary channels have fewer samples than there are stamps.
            slower = blocks.size // length
            if data.offset + data.nbytes < self.path.stat().st_size:
                self.warnings.append(truncated(self.path, blocks.size))
        else:
            slower, files = 1, data[self.streams[stream]]
            length = min(map(len, files)) if isinstance(files, list) else length
            if length != blocks.size:
                self.warnings.append(truncated(Path(self.path).parent, length))
        for first, row, count in timing.runs(
            timing.Lazy(min(blocks.size, length * slower), stamps), 1, length * slower
        ):
            yield first // slower, row // slower, count // slower
