"""The session's report, made by `spikeband report` in a process that yields to the server."""

import asyncio
import tempfile
from pathlib import Path

from spikeband.errors import SpikebandError
from spikeband.service.system.children import step_aside
from spikeband_clients.api.processes import child

POLL_S = 0.1


async def report_of(session: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as errors:
        page = Path(folder) / "report.html"
        with child(["report", session, "--out", page], stderr=errors) as process:
            step_aside(process.pid)
            while process.poll() is None:
                await asyncio.sleep(POLL_S)
        if process.returncode:
            errors.seek(0)
            lines = errors.read().decode(errors="replace").splitlines() or ["its process gave no reason"]
            raise SpikebandError(f"the report could not be made: {lines[-1].removeprefix('Error: ')}")
        return page.read_bytes()
