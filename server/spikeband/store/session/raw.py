"""Records the samples themselves: one flat binary file for each run of each neural stream."""

import re
import shutil
from pathlib import Path

from spikeband.protocol import limits
from spikeband.protocol.wire import Block
from spikeband.store.flat_binary import Description
from spikeband.store.session.background import BackgroundWriter

# Raw samples stop short of filling the disk, which leaves hours of room for the session log.
RESERVE_BYTES = 256 * limits.MIB


class _Run:
    def __init__(self, path: Path, block: Block, epoch: int) -> None:
        self._path, self._file = path, path.open("wb", buffering=0)
        self._description = Description(**block.format.describe(), epoch=epoch)
        self._description.segments = []
        self._rows, self._next_sample = 0, -1

    def append(self, blocks: list[Block]) -> None:
        blocks = [block for block in blocks if block.first_sample >= self._next_sample]  # not already written
        segments = [each for each in self._description.segments if each[0] < self._rows]
        rows, next_sample = self._rows, self._next_sample
        for block in blocks:
            if block.first_sample != next_sample:
                segments.append((rows, block.first_sample))
            rows, next_sample = rows + len(block.samples), block.first_sample + len(block.samples)
        if segments != self._description.segments:
            # Before the samples, so that a file cut short by a crash never has a gap that is not noted.
            self._description.model_copy(update={"segments": segments}).save(self._path)
            self._description.segments = segments
        for block in blocks:
            self._file.seek(self._rows * block.samples[0].nbytes)
            unwritten = block.samples.data.cast("B")
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            self._rows += len(block.samples)
            self._next_sample = block.first_sample + len(block.samples)

    def close(self) -> None:
        self._file.close()


class RawRecorder(BackgroundWriter[tuple[Block, int]]):
    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        self._folder = folder
        self._runs: dict[tuple[str, int], _Run] = {}
        self._count = 0
        super().__init__(period_s=0.05, capacity_bytes=256 * limits.MIB)

    def block(self, block: Block, epoch: int) -> None:
        self.put((block, epoch), block.samples.nbytes + 1000)

    def _write(self, items: list[tuple[Block, int]]) -> None:
        if shutil.disk_usage(self._folder).free < RESERVE_BYTES:
            raise OSError("the disk is nearly full, and the rest is kept for the session log")
        by_run: dict[tuple[str, int], list[Block]] = {}
        for block, epoch in items:
            by_run.setdefault((block.format.stream, epoch), []).append(block)
        for (stream, epoch), blocks in by_run.items():
            if (stream, epoch) not in self._runs:
                # A stream's name comes from the network, so only its harmless letters reach the path.
                name = f"{self._count:03d}-{re.sub(r'[^A-Za-z0-9]+', '_', stream)}.bin"
                self._runs[stream, epoch] = _Run(self._folder / name, blocks[0], epoch)
                self._count += 1
            self._runs[stream, epoch].append(blocks)
        for stream, epoch in list(self._runs):
            if any(stream == other and epoch < later for other, later in by_run):
                self._runs.pop((stream, epoch)).close()

    def _finish(self) -> None:
        for run in self._runs.values():
            run.close()
