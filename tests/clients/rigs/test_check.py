"""`spikeband check`, and each shipped config against a mock of its rig. No hardware is involved."""

import json
import os
import pty
import select
import shutil

import pytest

import playing_rigs
import rig_mocks as mocks
from playing_rigs import CONFIGS, HUM_UV, NOISE_UV
from rig import run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("rig", ["open-ephys", "falcon", "spikeglx", "intan", "brand", "blackrock"])
@pytest.mark.long
def test_a_shipped_config_passes_the_check_and_runs_a_block(rig, tmp_path):
    if rig == "brand" and not shutil.which("redis-server"):
        pytest.skip("needs redis-server")
    with getattr(playing_rigs, rig.replace("-", "_"))() as (assignments, environment):
        stream = playing_rigs.first_day(rig, assignments, environment, tmp_path)
    gain = 0.195 / mocks.MICROVOLTS if rig == "intan" else 1
    assert (stream["rate_hz"], stream["hum_hz"], stream["flat"], stream["railed"]) == (30_000, 60, [], [])
    assert stream["noise_uv"] == pytest.approx(gain * NOISE_UV * (4700 / 15_000) ** 0.5, rel=0.05)
    assert stream["hum_uv"] == pytest.approx(gain * HUM_UV, rel=0.05)


def test_a_wrong_scale_a_flat_channel_and_a_missing_port_are_named_and_nothing_is_pulsed(tmp_path):
    counts = playing_rigs.second_of(4)
    counts[:, 2] = 7
    bridges = '["spikeglx --scale 1000 --pulse reward:Dev1/port0/line0", "serial --address nowhere --pulse reward:0"]'
    with mocks.RunningSpikeGlx(counts) as rig:
        flags = ["--set", f"rig.address={rig.address}", "--set", f"run.bridges={bridges}", "--seconds", 1]
        result = run("check", CONFIGS / "spikeglx.toml", *flags, "--set", f"run.sessions={tmp_path / 'Dropbox'}")
    assert (result.exit_code, rig.lines) == (1, [])
    for words in ("check rig.scale", "flat: 2", "no port nowhere", "is synced", "at 60 Hz", "serial number: 1842"):
        assert words in result.stdout


def test_bridges_that_do_not_fit_each_other_or_the_server_and_samples_that_stop_are_problems():
    with (
        mocks.RunningSpikeGlx(playing_rigs.second_of(4)) as rig,
        mocks.SpikeGlx([(0, playing_rigs.second_of(4)[:3000])], 30_000, stops=False) as short,
    ):
        bridges = json.dumps([f"spikeglx --address {each.address}" for each in (rig, short)])
        flags = ["--set", f"run.bridges={bridges}", "--set", 'streams=["a"]', "--seconds", 1.5]
        said = run("check", CONFIGS / "spikeglx.toml", *flags).stdout
    for words in ("2 bridges send the stream 'neural'", "streams is ['a']", "2-spikeglx: the samples stopped"):
        assert words in said


def test_an_output_is_pulsed_when_that_is_asked_for(tmp_path):
    terminal, device = pty.openpty()
    bridge = f"serial --address {os.ttyname(device)} --pulse reward:2"
    (config := tmp_path / "rig.toml").write_text(f'run = {{ hours = 0.01, bridges = ["{bridge}"] }}')
    assert run("check", config).exit_code == 0
    assert not select.select([terminal], [], [], 0)[0]
    assert "pulsed 2" in run("check", config, "--pulse").stdout
    assert os.read(terminal, 9) == bytes([4, 0])
    os.close(terminal)
    os.close(device)
