"""A file that arrives in parts. It waits on disk, so that one which is refused or abandoned takes no memory."""

import tempfile
from typing import IO

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Load
from spikeband.store import archive


class Upload:
    """Its methods may block, so the event loop calls them in a thread, one at a time."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    def add(self, part: Load) -> IO[bytes] | None:
        """After the last part, the whole file. The caller closes it."""
        if part.offset == 0:
            self.close()
            self._file = tempfile.TemporaryFile(prefix="spikeband-load-")  # noqa: SIM115
        try:
            if self._file is None or part.offset != self._file.tell():
                raise SpikebandError("this part does not follow on from the last one")
            if part.offset + len(part.file) > archive.DECODER_BYTES:
                raise SpikebandError(f"the file is too large: a decoder has {archive.DECODER_BYTES:,} bytes at most")
            self._file.write(part.file)
        except (SpikebandError, OSError):
            self.close()
            raise
        if part.more:
            return None
        file, self._file = self._file, None
        return file

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None
