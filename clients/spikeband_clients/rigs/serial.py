"""A serial port as an output: a trigger box or a microcontroller, or the port's own two control lines."""

import time
from pathlib import Path

from spikeband.errors import SpikebandError, require
from spikeband_clients.rigs.pulses import Port, wiring
from spikeband_clients.rigs.rig import IDLE_S, Chunks, Request, RigLostError
from spikeband_clients.rigs.settings import RigSettings

LINES = (*"01234567", "dtr", "rts")


def chunks(request: Request) -> Chunks:
    """It gives no samples. Lines 0 to 7 are the bits of one byte, which is written at each change."""
    settings, pyserial, high = request.settings, require("serial", "serial"), set[int]()
    _check(settings)
    port = pyserial.Serial(baudrate=settings.baud, write_timeout=IDLE_S, timeout=0)
    port.port, port.dtr, port.rts = settings.address, False, False

    def set_line(line: str, is_high: bool) -> None:
        if line.isdecimal():
            (high.add if is_high else high.discard)(int(line))
            port.write(bytes([sum(1 << bit for bit in high)]))
        else:
            setattr(port, line, is_high)

    try:
        with port, request.driving(Port(set_line)):
            request.describe({}, {})
            while True:
                port.read(4096)  # fails once the device is unplugged
                time.sleep(IDLE_S)
                yield None
    except OSError as error:
        raise RigLostError(f"the device at {settings.address} gives no pulses ({error})") from None


def absence(settings: RigSettings) -> str | None:
    """Says so if there is no such port, without opening it."""
    _check(settings)
    ports = [each.device for each in require("serial.tools.list_ports", "serial").comports()]
    if settings.address in ports or Path(settings.address or "").is_char_device():
        return None
    return f"there is no port {settings.address}; these are: {', '.join(ports) or 'none'}"


def _check(settings: RigSettings) -> None:
    if not settings.address or not settings.pulses:
        raise SpikebandError("name the port with --address, such as /dev/ttyUSB0 or COM3, and give it a --pulse")
    if odd := [line for _, line, _ in wiring(settings) if line not in LINES]:
        raise SpikebandError(f"a serial port's lines are 0 to 7, dtr and rts, unlike {odd[0]!r}")
