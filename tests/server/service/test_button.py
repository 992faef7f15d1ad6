"""The button through a real server: where it must be up, and where it must be seen."""

import socket
import struct
import time

import numpy as np
import pytest
from pynwb import NWBHDF5IO

from presses import CALIBRATION, CLICK, CURSOR, QUIET, with_presses
from rig import TIMEOUT_S, run_json, take, until
from spikeband import Session, Table, train
from spikeband.store import decoder_files

DRAG = with_presses(QUIET[:200], [(40, 120), (160, 170)])


class Day:
    def __init__(self, server):
        self.server, self.control, self.feed, self.bin = server, server.control, server.feed("position"), 0

    def until_bin(self, end, rows=DRAG, **header):
        self.server.send_rows(rows[self.bin : end], self.bin, **header)
        shown, self.bin = take(self.feed, end - self.bin), end
        return shown

    def verified(self):
        assert self.server.stop() == 0
        result = run_json("verify", self.server.session)
        assert (result["mismatches"], result["missing"]) == (0, [])


@pytest.fixture
def day(start_server, tmp_path):
    def begin(stall_s=TIMEOUT_S):
        CURSOR.save(tmp_path / "cursor.npz")
        day = Day(start_server("--decoder", tmp_path / "cursor.npz", "--set", f"stall_s={stall_s}"))
        day.control.use(day.control.request("load", file=decoder_files.to_bytes(CLICK))["decoder"])
        return day

    return begin


def down(shown):
    return [each["bin"] for each in shown if each["pressed"]]


def clicks(shown):
    return [each["bin"] for each in shown if each["click"]]


def test_a_drag_outlasts_a_swap_a_mask_and_a_brief_artefact_and_reaches_every_record(day, tmp_path):
    day, other, rows = day(), train(CALIBRATION), DRAG.copy()
    rows[100:102] *= 30
    shown = day.until_bin(60)
    day.control.use(day.control.request("load", file=decoder_files.to_bytes(other))["decoder"])
    day.control.mask([2])
    shown += day.until_bin(200, rows)
    status = day.control.status()
    assert (status["source"], status["click_decoder"], CLICK.id in status["decoders"]) == (other.id, CLICK.id, False)
    assert clicks(shown) == pytest.approx([41, 161], abs=1) and "held" in shown[100]["quality"]
    assert set(range(43, 120)) < set(down(shown)) and not shown[125]["pressed"]
    positions = np.array([each["position"] for each in shown[:60]])
    np.testing.assert_allclose(positions, CURSOR.decode(np.float32(DRAG[:60]))[0], atol=1e-6)
    day.verified()
    run_json("export", day.server.session, "--out", tmp_path / "day.nwb")
    with Session(day.server.session) as session, NWBHDF5IO(tmp_path / "day.nwb") as nwb:
        assert list(np.flatnonzero(session.bins_frame().pressed)) == down(shown)
        assert list(np.flatnonzero(nwb.read().processing["behavior"]["pressed"].data[:])) == down(shown)
    assert (
        "Clicks now come from"
        in (run_json("report", day.server.session), (day.server.session / "report.html").read_text())[1]
    )


@pytest.mark.parametrize("trouble", ["frozen", "held", "stale", "stalled", "restart", "crash"])
def test_trouble_lets_go_of_the_button_until_the_next_press(day, trouble):
    day = day(0.05 if trouble == "stalled" else TIMEOUT_S)
    assert day.until_bin(60)[-1]["pressed"]
    during = []
    if trouble == "frozen":
        day.control.freeze()
        assert not day.control.status()["pressed"]
        during = day.until_bin(65)
        day.control.freeze(False)
    elif trouble == "held":
        during = day.until_bin(70, 0 * DRAG)[5:]
    elif trouble == "stale":
        during = day.until_bin(65, live=True, sent_ns=time.monotonic_ns() - 2 * 10**9)
    elif trouble == "stalled":
        day.server.status_when(state="stalled", pressed=False)
    elif trouble == "restart":
        day.bin = 50
    else:
        day.control.note("all is logged")
        until(lambda: logged(day.server) == 60)
        day.server.crash()
        day = Day(day.server.resumed())
        assert day.control.status()["click_decoder"] == CLICK.id
        day.control.freeze(False)
        day.bin = 60
    after = day.until_bin(200)
    assert all(trouble in each["quality"] for each in during) and not down(during)
    assert down(after)[0] == clicks(after)[0] == pytest.approx(161, abs=1)
    day.verified()


def logged(server):
    with Session(server.session) as session:
        return len(session)


def test_no_click_begins_while_frozen_or_above_the_threshold(day):
    day = day()
    day.until_bin(35)
    day.control.freeze()
    shown = day.until_bin(50)
    day.control.freeze(False)
    shown += day.until_bin(150)
    day.control.set({"click.threshold": 1})
    assert not down(shown + day.until_bin(200))
    day.verified()


def test_an_external_decoder_presses_by_itself(start_server):
    server = start_server("--set", "answer_wait_s=20", "--set", f"stall_s={TIMEOUT_S}")
    asked, positions, shown = server.feed("features"), server.feed("position"), []
    server.control.request("drive", name="mine", seq=0, velocity=[0, 0])
    server.control.use("mine")
    for bin, pressed in enumerate([False, True, True, False, True, True, True, False, True]):
        server.control.freeze(bin == 5)
        server.send_rows(QUIET[[bin]], bin)
        server.control.notify("drive", name="mine", seq=take(asked, 1)[0]["seq"], velocity=[0, 0], pressed=pressed)
        shown += take(positions, 1)
    assert (down(shown), clicks(shown)) == ([1, 2, 4, 8], [1, 4, 8])
    Day(server).verified()


def test_a_tasks_requests_train_a_click_decoder_that_leaves_the_cursors_in_use(start_server, tmp_path):
    CURSOR.save(tmp_path / "cursor.npz")
    day = Day(start_server("--decoder", tmp_path / "cursor.npz"))
    for seq in range(1499):
        day.until_bin(seq + 1, CALIBRATION.features)
        day.control.request("task", state="hold", seq=seq, block="presses", press=bool(CALIBRATION.pressed[seq + 1]))
    reply, status = day.control.request("train", method="click"), day.control.status()
    assert (status["source"], status["click_decoder"]) == (CURSOR.id, reply["decoder"])
    assert clicks(day.until_bin(1699, np.vstack([QUIET[:1499], DRAG]))) == pytest.approx([1540, 1660], abs=1)
    day.verified()
    run_json("export", day.server.session, "--out", tmp_path / "day.nwb")
    run_json("features", tmp_path / "day.nwb", "--out", tmp_path / "table.npz")
    np.testing.assert_array_equal(Table.load(tmp_path / "table.npz").pressed[:1499], CALIBRATION.pressed[:1499])


def test_udp_keeps_its_layout_and_lets_go_when_the_server_dies(day):
    day = day()
    with socket.socket(type=socket.SOCK_DGRAM) as reader:
        reader.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reader.getsockname()[1]}"
        day.server.child("bridge", "udp-out", "--address", address, *day.server.flags("updates", "control"))

        def answer():
            day.until_bin(day.bin + 1, QUIET)
            try:
                return reader.recv(1000)
            except TimeoutError:
                return None

        reader.settimeout(0.1)
        until(answer)
        reader.settimeout(TIMEOUT_S)
        day.until_bin(day.bin + 60, np.vstack([QUIET[: day.bin], DRAG]))
        day.server.crash()
        seen = []
        while not seen or seen[-1][0] != 4:  # stale
            datagram = reader.recv(1000)
            assert len(datagram) == 288
            seen.append(
                [struct.unpack_from(kind, datagram, at)[0] for kind, at in (("<I", 24), ("<f", 156), ("<f", 284))]
            )
    assert seen[-2:] == [[0, 1, 0], [4, 0, 0]] and seen.count([0, 1, 1]) == 1
