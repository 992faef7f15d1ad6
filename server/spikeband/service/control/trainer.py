"""Trains a decoder in a process of its own, from what the session log holds."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from spikeband.decoders.model import Forecast
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Train
from spikeband.service.system.children import APART, exit_with_stdin, step_aside
from spikeband.store import decoder_files
from spikeband.store.training import Training, labels_of_session, train_on_session


class Trainer:
    def __init__(self, folder: Callable[[], Path]) -> None:
        self._folder = folder
        self._process: subprocess.Popen | None = None
        self._is_closed = False

    def run(self, request: Train) -> Training:
        """It blocks, so the event loop calls it in a thread."""
        (blocks, parent, rival), file = self._in_process("decoder", request)
        rival = rival and (rival[0], Forecast(*rival[1]))
        return Training(decoder_files.read(io.BytesIO(file)), file, blocks, parent, rival)

    def labels(self, request: Train) -> tuple[bytes, list[str]]:
        """For an external decoder: their file, and the blocks that they come from."""
        blocks, file = self._in_process("labels", request)
        return file, blocks

    def _in_process(self, what: str, request: Train) -> tuple[list, bytes]:
        command = [sys.executable, "-P", "-m", __name__, str(self._folder()), what]
        pipe = subprocess.PIPE
        with (
            tempfile.TemporaryFile() as errors,
            subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, **APART) as process,
        ):
            self._process = process
            assert process.stdin and process.stdout
            if self._is_closed:
                process.kill()
            step_aside(process.pid)
            with contextlib.suppress(BrokenPipeError):
                os.write(process.stdin.fileno(), request.model_dump_json(exclude_unset=True).encode() + b"\n")
            about, file = process.stdout.readline(), process.stdout.read()
            if process.wait() < 0:
                raise SpikebandError(f"the training process died of signal {-process.returncode}")
            if process.returncode:
                errors.seek(0)
                lines = errors.read().decode(errors="replace").splitlines() or ["its process gave no reason"]
                raise SpikebandError(f"training failed: {lines[-1]}")
        return json.loads(about), file

    def close(self) -> None:
        self._is_closed = True
        if self._process:
            self._process.kill()


def main() -> None:
    request = Train.model_validate_json(sys.stdin.buffer.readline())
    exit_with_stdin()
    result = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a plug-in prints must not end up in the file
    about: list
    try:
        if sys.argv[2] == "labels":
            file, about = labels_of_session(Path(sys.argv[1]), request)
        else:
            _, file, *about = train_on_session(Path(sys.argv[1]), request)
    except SpikebandError as error:
        sys.stdout.flush()
        sys.exit(str(error))
    with result:
        result.write(json.dumps(about).encode() + b"\n")
        result.write(file)


if __name__ == "__main__":
    main()
