import io
import zipfile

import numpy as np
import pytest

from oracles import noise
from rig import error_of, run_json, take, until
from spikeband import SpikebandError
from spikeband.service.system.sockets import Sockets
from spikeband.settings import Settings
from spikeband_clients import Control, Feed, Keys, Source


def test_only_listed_keys_can_send_subscribe_or_control(start_server, tmp_path):
    folder = tmp_path / "clés du labo"
    run_json("keygen", *(folder / name for name in ("server", "allowed/rig", "stranger")))
    assert {path.stat().st_mode & 0o777 for path in folder.rglob("*.key*")} == {0o600}
    assert "never overwritten" in error_of("keygen", folder / "server")
    listed, unlisted = (
        Keys(secret=folder / f"{name}.key_secret", server=folder / "server.key") for name in ("allowed/rig", "stranger")
    )
    server = start_server("--key", folder / "server.key_secret", "--allow", folder / "allowed", keys=listed)
    endpoints, feed = server.endpoints, server.feed("features")

    for index, keys in enumerate([unlisted, None]):
        with (
            Source(30_000, endpoint=endpoints["ingest"], keys=keys) as intruder,
            Feed("features", "status", endpoint=endpoints["updates"], keys=keys) as spy,
            Control(endpoints["control"], timeout_s=0.5, keys=keys) as meddler,
            Source(30_000, endpoint=endpoints["ingest"], keys=listed) as rig,
        ):
            intruder.send(noise(1500, 2), index * 1500)
            with pytest.raises(SpikebandError, match="keys match"):
                meddler.freeze()
            rig.send(noise(1500, 2), index * 1500)
            take(feed, 1)
            assert spy.get(0.2) is None
    status = server.control.status()
    assert (status["blocks"], status["rejected_blocks"], status["frozen"]) == (2, 0, False)
    until(lambda: "unlisted key" in server.stderr)


@pytest.mark.parametrize("endpoint", ["tcp://0.0.0.0:*", "tcp://*:*", "tcp://[::]:*", "tcp://127.0.0.1.example:*"])
def test_anything_but_loopback_needs_keys(endpoint):
    with pytest.raises(SpikebandError, match="--insecure"):
        Sockets(Settings(ingest=endpoint))


def test_an_ipc_endpoint_never_replaces_a_file(tmp_path):
    (tmp_path / "notes").write_text("keep")
    with pytest.raises(SpikebandError, match="already in use"):
        Sockets(Settings(ingest=f"ipc://{tmp_path}/notes"))
    assert (tmp_path / "notes").read_text() == "keep"


def test_names_from_the_network_never_become_paths(start_server, tmp_path):
    server = start_server("--record-raw")
    with pytest.raises(SpikebandError, match="there is no source"):
        server.control.use("../../decoder.npz")
    server.send(noise(1500, 2), stream="../../escape")
    server.status_when(bins=1)
    server.stop()
    assert [path.parent for path in tmp_path.rglob("*escape*.bin")] == [server.session / "raw"]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_no_file_is_unpickled(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")])
    np.savez(tmp_path / "file.npz", features=trap, bin_s=0.05, decoder=trap, version=1)
    assert "damaged" in error_of("evaluate", tmp_path / "file.npz")
    assert "damaged" in error_of("serve", "--decoder", tmp_path / "file.npz")
    assert not (tmp_path / "sprung").exists()


def test_a_file_that_unpacks_to_too_much_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": (2**26, 1)})
    with (
        zipfile.ZipFile(tmp_path / "bomb.npz", "w", zipfile.ZIP_DEFLATED) as file,
        file.open("features.npy", "w") as member,
    ):
        member.write(header.getvalue())
        for _ in range(256):
            member.write(bytes(2**20))
    assert "over the limit" in error_of("evaluate", tmp_path / "bomb.npz")
    assert "over the limit" in error_of("serve", "--decoder", tmp_path / "bomb.npz")
