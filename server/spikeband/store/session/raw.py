"""Records the samples themselves: one flat binary file for each run of each neural stream."""

import io
import os
import re
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from spikeband.protocol import limits
from spikeband.protocol.wire import Block
from spikeband.store import archive
from spikeband.store.flat_binary import BLANK_SUFFIX, Description
from spikeband.store.session.background import BackgroundWriter
from spikeband.store.session.place import nearest_present

# Raw samples stop short of filling the disk, which leaves hours of room for the session log.
RESERVE_BYTES = 256 * limits.MIB
SYNC_S = 1.0
_ENDING = b"]}\n"


class _Run:
    """A gap is added to the description in place, so that noting it costs the same however many came before."""

    def __init__(self, path: Path, block: Block, epoch: int) -> None:
        description = Description(**block.format.describe(), epoch=epoch)
        head = description.model_dump_json(exclude={"segments"}, exclude_none=True).removesuffix("}")
        text = f'{head},"segments":[[0,{block.first_sample}]]}}\n'.encode()
        with archive.replacing(path.with_suffix(".json")) as partial:
            partial.write_bytes(text)
        self._samples, self._notes = path.open("wb", buffering=0), path.with_suffix(".json").open("r+b", buffering=0)
        archive.sync_folder(path.parent)
        self._rows, self._next_sample = 0, block.first_sample
        self._noted_row, self._notes_end = 0, len(text) - len(_ENDING)
        self._is_synced = True
        self._blank_path, self._blank_bytes = path.with_suffix(BLANK_SUFFIX), 0

    def append(self, blocks: list[Block]) -> None:
        blocks = [block for block in blocks if block.first_sample >= self._next_sample]  # not already written
        rows, next_sample, gaps, self._is_synced = self._rows, self._next_sample, [], False
        for block in blocks:
            if block.first_sample != next_sample and rows > self._noted_row:
                gaps.append((rows, block.first_sample))
            rows, next_sample = rows + len(block.samples), block.first_sample + len(block.samples)
        if gaps:
            # Before the samples, so that a file cut short by a crash never has a gap that is not noted.
            self._note(gaps)
        self._note_blanked(blocks)
        for block in blocks:
            _write_at(self._samples, self._rows * block.samples[0].nbytes, block.samples.data.cast("B"))
            self._rows += len(block.samples)
            self._next_sample = block.first_sample + len(block.samples)

    def sync(self) -> None:
        if not self._is_synced:
            os.fsync(self._samples.fileno())
            self._is_synced = True
            if hasattr(os, "posix_fadvise"):  # or the samples fill the memory, and finding room costs more than writing
                os.posix_fadvise(self._samples.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def close(self) -> None:
        with self._samples, self._notes:
            self.sync()

    def _note_blanked(self, blocks: list[Block]) -> None:
        """A span counts only from the block on that named it."""
        spans = [(max(start, block.first_sample), stop) for block in blocks for start, stop in block.blank]
        if spans := [each for each in spans if each[0] < each[1]]:
            self._blank_path.touch()
            with self._blank_path.open("r+b", buffering=0) as file:
                _write_at(file, self._blank_bytes, np.array(spans, "<u8").tobytes())
            self._blank_bytes += 16 * len(spans)

    def _note(self, gaps: list[tuple[int, int]]) -> None:
        text = "".join(f",[{row},{sample}]" for row, sample in gaps).encode()
        # Spaces take the room first: if the disk is full, the JSON is still whole.
        _write_at(self._notes, self._notes_end + len(_ENDING), b" " * len(text))
        _write_at(self._notes, self._notes_end, text + _ENDING)
        self._noted_row, self._notes_end = gaps[-1][0], self._notes_end + len(text)
        os.fsync(self._notes.fileno())


def _write_at(file: io.FileIO, offset: int, unwritten: bytes | memoryview) -> None:
    file.seek(offset)
    while unwritten:
        unwritten = unwritten[file.write(unwritten) :]


class RawRecorder(BackgroundWriter[tuple[Block, int]]):
    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        self._folder = folder
        self._runs: dict[tuple[str, int], _Run] = {}
        numbers = (path.name.partition("-")[0] for path in folder.iterdir())  # a resumed session has some already
        self._count = 1 + max((int(each) for each in numbers if each.isdecimal()), default=-1)
        self._synced = time.perf_counter()
        super().__init__(period_s=0.05, capacity_bytes=256 * limits.MIB)

    def block(self, block: Block, epoch: int) -> None:
        self.put((block, epoch), block.samples.nbytes + 1000)

    def _write(self, items: list[tuple[Block, int]]) -> None:
        # The open files go on taking samples if the folder is renamed.
        if shutil.disk_usage(nearest_present(self._folder)).free < RESERVE_BYTES:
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

    def _idle(self) -> None:
        if time.perf_counter() - self._synced >= SYNC_S:
            self._synced = time.perf_counter()
            self._for_each_run(_Run.sync)

    def _finish(self) -> None:
        self._for_each_run(_Run.close)

    def _for_each_run(self, action: Callable[[_Run], None]) -> None:
        for run in self._runs.values():
            try:
                action(run)
            except OSError as error:  # the system has given up some samples that it had taken
                self.error, self.dropped = str(error), self.dropped + 1
