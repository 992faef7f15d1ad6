"""This installation, as a session records it."""

import platform
from importlib import metadata
from typing import Any

import zmq

from spikeband_kernels.accumulator import PATHS


def versions() -> dict[str, Any]:
    return {
        **{name: metadata.version(name) for name in ("spikeband", "numpy", "scipy", "pyzmq")},
        "libzmq": zmq.zmq_version(),
        "python": platform.python_version(),
        "platform": platform.platform(),
        "kernel": PATHS[0],
        "kernels": list(PATHS),
    }
