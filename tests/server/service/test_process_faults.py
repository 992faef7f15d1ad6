"""Faults of the programs and the machine, against real processes."""

import json
import resource
import signal
import socket
import time

import numpy as np
import psutil
import pytest

from oracles import noise, tuned_table
from rig import TIMEOUT_S, error_of, run, run_json, run_process, take, until
from spikeband import Session, SpikebandError
from spikeband_clients import Feed, Source
from spikeband_clients.api.processes import FREE_PORTS, child

pytestmark = pytest.mark.slow


def free_endpoints():
    with socket.socket() as a, socket.socket() as b, socket.socket() as c:
        for each in (a, b, c):
            each.bind(("127.0.0.1", 0))
        return {
            name: f"tcp://127.0.0.1:{each.getsockname()[1]}"
            for name, each in zip(("ingest", "updates", "control"), (a, b, c), strict=True)
        }


def flags(endpoints, *names):
    return [part for name in names or endpoints for part in (f"--{name}", endpoints[name])]


def logged_bins(server):
    with Session(server.session) as session:
        return len(session)


def hand_control(server, table, first=0):
    server.send_rows(table.position, first, kind="hand")
    server.send_rows(table.features, first)
    server.status_when(bins=first + len(table))


def test_clients_may_start_first_and_outlive_the_server(start_server):
    endpoints = free_endpoints()
    with (
        Feed("features", endpoint=endpoints["updates"]) as feed,
        Source(30_000, endpoint=endpoints["ingest"]) as source,
        child(["task", "--json", "--trials", 1, *flags(endpoints, "updates", "control")]) as task,
    ):
        for life in range(2):
            server = start_server(*flags(endpoints))
            run = server.status_when(lambda status: status["task"])["run"]
            until(lambda run=run: feed.get(0.01) or feed.status.get("run") == run)
            for _ in range(5 + 250 * life):
                source.send_hand([0.0])
                source.send(noise(1500, 2))
                update = take(feed, 1)[0]
            assert update["seq"] == 4 + 250 * life
            if not life:
                server.process.kill()
                server.process.wait()
        [block] = json.loads(task.stdout.readline())["blocks"]
        assert (block["trials"], block["interrupted"]) == (1, 1)


def test_a_dead_task_leaves_no_stale_target(server):
    table = tuned_table(200)
    task = server.child("task", *server.flags("updates", "control"))
    server.status_when(lambda status: status["task"])
    hand_control(server, table.rows(slice(20)))
    server.status_when(lambda status: status["task"]["bin"] == 19)
    task.kill()
    task.wait()
    hand_control(server, table, 20)
    server.status_when(task=None)
    server.stop()
    with Session(server.session) as session:
        assert np.flatnonzero(np.isfinite(session.table().target[:, 0])).tolist() == list(range(1, 21))


def test_failed_training_keeps_the_old_decoder_and_says_why(server):
    hand_control(server, tuned_table(300))
    old = server.control.train()["decoder"]
    with pytest.raises(SpikebandError, match="ReFIT needs targets"):
        server.control.train("refit")
    ticket = server.control.submit("train")
    until(psutil.Process(server.process.pid).children)[0].kill()
    with pytest.raises(SpikebandError, match="died of signal 9"):
        server.control.result(ticket, TIMEOUT_S)
    assert server.control.status()["source"] == old


@pytest.mark.parametrize("stop", [[signal.SIGINT], [signal.SIGINT] * 2, [signal.SIGKILL]], ids=str)
def test_stopping_during_training_leaves_a_whole_session_and_no_orphan(server, stop):
    hand_control(server, tuned_table(300))
    server.control.submit("train")
    trainer = until(psutil.Process(server.process.pid).children)[0]
    for number in stop:
        server.process.send_signal(number)
        time.sleep(0.01)
    assert server.process.wait(TIMEOUT_S) == (-9 if stop == [signal.SIGKILL] else 0)
    until(lambda: not trainer.is_running() or trainer.status() == psutil.STATUS_ZOMBIE)
    assert logged_bins(server) == 300


@pytest.mark.parametrize("children", [0, 1, 2])
def test_ctrl_c_at_any_stage_of_the_demo_leaves_no_orphan(tmp_path, children):
    with (tmp_path / "log").open("w") as log, child(["demo", "--out", tmp_path / "demo"], stderr=log) as demo:
        process = psutil.Process(demo.pid)
        until(lambda: process.num_threads() > 1 and len(process.children()) >= children)
        started = process.children()
        demo.send_signal(signal.SIGINT)
        time.sleep(0.02)
        demo.send_signal(signal.SIGINT)
        assert demo.wait(TIMEOUT_S) != 0
    until(lambda: all(not each.is_running() or each.status() == psutil.STATUS_ZOMBIE for each in started))
    assert "Traceback" not in (tmp_path / "log").read_text()


def test_a_port_in_use_is_named_and_no_session_is_left(server, tmp_path):
    taken = server.endpoints["control"]
    result = run_process("serve", *FREE_PORTS, "--control", taken, "--session", tmp_path / "new")
    assert result.returncode == 1
    assert f"{taken}: Address already in use" in result.stderr
    assert not (tmp_path / "new").exists()


def test_a_killed_servers_session_opens_and_is_never_overwritten(start_server):
    server = start_server("--record-raw")
    server.send(noise(15_000, 4))
    until(lambda: logged_bins(server) == 10 and any((server.session / "raw").glob("*.bin")))
    server.process.kill()
    server.process.wait()
    assert "never overwritten" in run_process("serve", *FREE_PORTS, "--session", server.session).stderr
    report = run_json("verify", server.session)
    assert (report["bins"], report["bins_from_raw"], report["mismatches"]) == (10, 10, 0)


def test_on_a_full_disk_decoding_goes_on_with_an_alarm_and_nothing_is_lost_once_there_is_room(start_server):
    server = start_server("--record-raw")
    feed, samples = server.feed("features"), noise(1500 * 200, 64)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (70_001, resource.RLIM_INFINITY))
    server.send(samples[:150_000])
    server.status_when(lambda status: any(alarm.count("cannot be written") == 2 for alarm in status["alarms"]))
    server.send(samples[150_000:], 150_000)
    take(feed, 200)
    until(lambda: "ALARM: the session log cannot be written" in server.stderr)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    server.status_when(lambda status: not any("written" in alarm for alarm in status["alarms"]))
    assert server.stop() == 0
    assert next((server.session / "raw").glob("*.bin")).read_bytes() == samples.tobytes()
    assert logged_bins(server) == 200


def test_a_disk_that_stays_full_fails_the_exit_code(server):
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (70_001, resource.RLIM_INFINITY))
    server.send_rows(np.ones((500, 100)))
    server.status_when(bins=500)
    assert server.stop() == 1
    assert "records of the session log were not written" in server.stderr


@pytest.mark.parametrize("has_room_again", [True, False])
def test_a_full_buffer_drops_bins_but_no_note(has_room_again, server):
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (70_001, resource.RLIM_INFINITY))
    for first in range(0, 3000, 100):
        server.send_rows(np.ones((100, 8192)), first)
    server.status_when(lambda status: status["alarms"], bins=3000)
    server.control.note("the disk is full")
    if has_room_again:
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert server.stop() == 1
    with Session(server.session) as session:
        assert len(session) < 3000
        assert session.events("note")[0].detail == {"text": "the disk is full"}
    assert "of 3,000 bins" in run("verify", server.session).output


def test_a_folder_that_is_no_session_is_named(tmp_path):
    assert "is not a session" in error_of("verify", tmp_path)
    (tmp_path / "session.sqlite").write_bytes(b"not a database" * 100)
    assert "damaged" in error_of("verify", tmp_path)
