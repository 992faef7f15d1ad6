"""A lab's two days, through `spikeband run` and the console alone."""

import json
import os
import pty
import select
import shutil
import signal
from contextlib import contextmanager

import psutil
import pytest
from pynwb import NWBHDF5IO

from pages import browser, cells, click, expect, needs_chromium, open_page, run_block  # noqa: F401
from rig import TIMEOUT_S, error_of, run_json, until
from spikeband import Session
from spikeband_clients import Control
from spikeband_clients.api.processes import child

pytestmark = pytest.mark.slow

CONFIG = """
ingest = "tcp://127.0.0.1:*"
updates = "tcp://127.0.0.1:*"
control = "tcp://127.0.0.1:*"
console = {{ port = 0, layout = "array.csv" }}
run.simulate = true
run.speed = 6
run.hours = 0.01
run.sessions = '{folder}'
run.bridges = ["serial --address {port} --pulse reward:1"]
subject = {{ channels = 24, kind = "band", tuning = 2, numbers_hand = false }}
task = {{ timeout_s = 4, reward_s = 0.01, assisted_trials = 10, refit_trials = 12, rest_s = 2 }}
"""


@contextmanager
def day(config):
    with (
        (log := config.with_suffix(".log")).open("w") as errors,
        child(["run", config, "--json"], stderr=errors) as run,
    ):
        ready = json.loads(run.stdout.readline() or pytest.fail(log.read_text()))
        programs = psutil.Process(run.pid).children
        yield ready, programs, log
        children = programs()
        run.send_signal(signal.SIGINT)
        assert run.wait(TIMEOUT_S) == 0, log.read_text()
        assert not any(each.is_running() for each in children)


def written(terminal):
    return os.read(terminal, 4096) if select.select([terminal], [], [], 0)[0] else b""


@needs_chromium
def test_two_days(tmp_path, open_page):
    terminal, device = pty.openpty()
    (config := tmp_path / "rig.toml").write_text(CONFIG.format(folder=tmp_path / "days", port=os.ttyname(device)))
    (tmp_path / "array.csv").write_text("x,y,name\n" + "".join(f"{n % 6},{n // 6},e{n + 1}\n" for n in range(24)))

    with day(config) as (first, programs, log):
        page = open_page(first["console"])
        driver, rewards = page.locator("#driver b"), page.get_by_label("Rewards")
        until(lambda: "Ready:" in log.read_text() or "Before the first" in log.read_text())
        until(lambda: written(terminal), "the bridge to lower its line")
        page.get_by_label("Trials", exact=True).fill("30")
        click(page, "Start block")
        expect(cells(page, "hand").first).to_be_visible()
        page.get_by_label("Target size").fill("0.2")
        page.get_by_label("Target size").press("Enter")
        expect(cells(page, "hand (total)").nth(2)).to_have_text("30")
        expect(rewards).to_have_text("30 rewards")
        click(page, "Give reward")
        expect(rewards).to_have_text("31 rewards")
        lines = bytearray()
        until(lambda: lines.extend(written(terminal)) or (lines.count(2) == 31 and lines[-1] == 0))
        click(page, "Train Kalman")
        expect(driver).to_contain_text("kalman")
        page.locator("#array").click(position={"x": 3, "y": 3})
        expect(page.locator("#scope-name")).to_have_text("Channel 18 (e19)")
        expect(page.locator("#waves")).to_have_attribute("data-channel", "18")
        click(page, "Close")

        next(each for each in programs() if "serve" in each.cmdline()).kill()
        click(page, "Resume output")
        expect(page.get_by_label("Target size")).to_have_value("0.2")
        run_block(page, "kalman", 10)
        assert "the server died" in log.read_text()
    (decoder,) = (tmp_path / "days").glob("*/decoders/*.npz")
    assert run_json("inspect", decoder)["streams"] == ["neural"]

    with day(config) as (second, _, log):
        page = open_page(second["console"])
        expect(page.locator("#task-state")).to_have_text("idle")
        page.locator("#load input:enabled").set_input_files(decoder)
        click(page, f"Use {decoder.stem}")
        expect(page.locator("#driver b")).to_have_text(decoder.stem)
        page.get_by_label("Protocol").select_option("carry-over")
        click(page, "Run whole protocol")
        expect(cells(page, "refit").nth(2)).to_have_text("12", timeout=3000 * TIMEOUT_S)
        expect(page.get_by_label("Adaptive z-scoring")).to_be_checked()
        click(page, "Update decoder")
        expect(page.locator("#decoder-notes")).to_contain_text("continues refit-", timeout=3000 * TIMEOUT_S)
    os.close(terminal)
    os.close(device)

    for each in (first, second):
        assert run_json("verify", each["session"])["mismatches"] == 0
    report = run_json("report", first["session"], second["session"], "--out", tmp_path / "days.html")["sessions"][0]
    assert [(each["name"], each["settings"]["target_width"]) for each in report["parts"]] == [
        ("hand (1)", 0.15),
        ("hand (2)", 0.2),
        ("kalman", 0.2),
    ]
    assert "Across days" in (tmp_path / "days.html").read_text()
    run_json("export", first["session"], "--out", tmp_path / "day.nwb")
    with NWBHDF5IO(tmp_path / "day.nwb") as file, Session(first["session"]) as session:
        labels = list(file.read().intervals["events"]["label"][:])
        assert (
            labels.count("reward")
            == report["rewards"]
            == 1 + sum(each.outcome == "success" for each in session.trials())
        )
    assert run_json("train", first["session"], second["session"], "--out", tmp_path / "both.npz")["channels"] == 24


def test_a_rig_without_a_bridge_is_not_simulated_instead(tmp_path):
    (config := tmp_path / "rig.toml").write_text('[rig]\nstream = "imec0"')
    assert "name no bridge" in error_of("run", config)
    assert "must begin with" in error_of("run", config, "--set", 'run.bridges=["intam"]')


def test_the_checks_say_what_is_wrong(tmp_path):
    text = CONFIG.format(folder=tmp_path, port="").replace('["serial --address  --pulse reward:1"]', "[]")
    text = text.replace(', layout = "array.csv"', "").replace("hours = 0.01", "hours = 1e9")
    (config := tmp_path / "rig.toml").write_text(text.replace("tuning = 2", "can_move = false, noise_uv = 5000"))
    with day(config) as (_, _, log):
        until(lambda: all(f"{word}:" in log.read_text() for word in ("disk", "units", "hand")))


@pytest.mark.slow
def test_a_day_goes_on_when_its_folder_is_deleted_and_its_server_dies(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    free = "".join(f'{name} = "tcp://127.0.0.1:*"\n' for name in ("ingest", "updates", "control"))
    (config := tmp_path / "rig.toml").write_text(free + 'console.port = 0\nsubject.kind = "features"\n')
    log = tmp_path / "run.log"
    with log.open("w") as errors, child(["run", config, "--json", "--session", tmp_path / "day"], stderr=errors) as run:
        ready = json.loads(run.stdout.readline())
        until(lambda: "input running" in log.read_text())
        shutil.rmtree(tmp_path / "day")
        until(lambda: "has gone" in log.read_text())
        next(each for each in psutil.Process(run.pid).children() if "serve" in each.cmdline()).kill()
        until(lambda: "the server died" in log.read_text())
        with Control(ready["control"], timeout_s=TIMEOUT_S) as control:
            assert "spikeband-rescued-" in control.status()["session"]
