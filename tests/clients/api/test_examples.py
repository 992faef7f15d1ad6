"""The examples that follow the positions, each in its own language."""

import itertools
import select
import shutil
import socket
import struct
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from installed import EXAMPLES
from oracles import SOUND
from rig import TIMEOUT_S, take, until


@contextmanager
def running(*command):
    with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as process:
        try:
            yield process
        finally:
            process.kill()


def first_words(server, process, bins, wanted=lambda words: True):
    """Sends bins until the process has printed such a line."""

    def line():
        if select.select([process.stdout], [], [], 0.05)[0]:
            words = process.stdout.readline().decode().split()
            return wanted(words) and words
        return server.send_rows(SOUND.features[bin := next(bins), None], bin)

    return until(line)


def check_follower(server, process):
    feed, bins = server.feed("position"), itertools.count()
    seq, *position = first_words(server, process, bins)
    assert list(map(float, position)) == pytest.approx(take(feed, int(seq) + 1)[-1]["position"], abs=1e-4)
    server.control.freeze()
    first_words(server, process, bins, lambda words: words[1] == "stop")


@pytest.mark.skipif(not Path("/usr/include/zmq.h").exists(), reason="needs libzmq's header")
def test_the_c_client(decoding_server, tmp_path):
    subprocess.run(["cc", "-Wall", "-Werror", EXAMPLES / "client.c", "-lzmq", "-o", tmp_path / "client"], check=True)
    with running(tmp_path / "client", decoding_server.endpoints["updates"]) as client:
        check_follower(decoding_server, client)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_the_matlab_reader(decoding_server):
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    decoding_server.child("bridge", "udp-out", "--address", f"127.0.0.1:{port}", *decoding_server.flags("updates"))
    code = f"pkg load instrument-control; page_output_immediately(true); read_udp({port}, 1e6)"
    with running("octave-cli", "--no-history", "--path", EXAMPLES, "--eval", code) as octave:
        check_follower(decoding_server, octave)


def test_the_datagram_is_as_documented(decoding_server):
    server, bins = decoding_server, itertools.count()
    feed = server.feed("position")
    server.send_rows(SOUND.features[:1], next(bins))
    server.status_when(bins=1)
    server.control.freeze()
    with socket.socket(type=socket.SOCK_DGRAM) as reader:
        reader.bind(("127.0.0.1", 0))
        reader.settimeout(TIMEOUT_S)
        server.child("bridge", "udp-out", "--address", f"127.0.0.1:{reader.getsockname()[1]}", *server.flags("updates"))
        until(lambda: select.select([reader], [], [], 0.05)[0] or server.send_rows(SOUND.features[:1], next(bins)))
        assert struct.unpack_from("<I", reader.recv(1000), 24)[0] & 8
        seq = server.control.freeze(False)
        server.send_rows(SOUND.features[1:3], next(bins))
        while struct.unpack_from("<Q", data := reader.recv(1000), 8)[0] <= seq:
            pass
    shown = take(feed, seq + 2)[-1]
    assert (len(data), struct.unpack_from("<4sHHQd", data)) == (288, (b"SPKB", 1, 2, seq + 1, shown["t"]))
    values = np.frombuffer(data, "<f4", offset=32).reshape(2, 32)
    np.testing.assert_allclose(values[:, :2], [shown["position"], shown["velocity"]], rtol=1e-6)


def test_the_effector_limits_its_steps_and_stops(decoding_server):
    server, bins = decoding_server, itertools.count()
    with running(sys.executable, EXAMPLES / "effector.py", server.endpoints["updates"]) as effector:
        _, *position = first_words(server, effector, bins, lambda words: words[0] == "move")
        assert all(0.4 <= float(each) <= 0.6 for each in position)
        server.control.freeze()
        first_words(server, effector, bins, lambda words: words == ["stop"])
