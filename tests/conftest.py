import os
import signal
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from oracles import SOUND
from rig import RunningServer
from spikeband import train

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
threadpool_limits(1)
# A shell's background job ignores SIGINT, and the children that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def real_data():
    if not (folder := os.environ.get("SPIKEBAND_TEST_DATA")):
        pytest.skip("SPIKEBAND_TEST_DATA does not name the folder of real recordings")
    return Path(folder)


@pytest.fixture
def start_server(tmp_path):
    """Starts real server processes on free ports, each with its own session folder."""
    with ExitStack() as stack:
        servers = []

        def start(*arguments, **options):
            servers.append(
                stack.enter_context(RunningServer(tmp_path / f"session-{len(servers)}", arguments, **options))
            )
            return servers[-1]

        yield start


@pytest.fixture
def server(start_server):
    return start_server()


@pytest.fixture
def decoding_server(start_server, tmp_path):
    """A server with a Kalman filter for `oracles.SOUND`."""
    train(SOUND).save(tmp_path / "sound.npz")
    return start_server("--decoder", tmp_path / "sound.npz")


def pytest_collection_modifyitems(items):
    for item in items:
        if {"start_server", "browser", "real_data"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
