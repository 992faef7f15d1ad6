import json
from pathlib import Path

import numpy as np
import pytest

from oracles import band_power, noise, tuned_table
from rig import error_of, run_json, take
from spikeband import Decoder, Table

SAMPLE = Path(__file__).parents[3] / "replay_data" / "two-fingers.bin"


def replayed(server, path, count, *options, topic="features"):
    feed = server.feed(topic)
    server.child("replay", path, "--speed", "max", *server.flags("ingest"), *options)
    updates = take(feed, count)
    assert [update["seq"] for update in updates] == list(range(count))
    return updates


@pytest.mark.parametrize(
    ("folder", "pattern", "columns", "neural", "rate_hz", "microvolts"),
    [("open-ephys", "continuous.dat", 16, 16, 40_000, 0.05), ("spikeglx", "*.bin", 385, 384, 30_000, 0.762939453125)],
)
def test_real_recordings_give_scipys_band_power(
    server, real_data, folder, pattern, columns, neural, rate_hz, microvolts
):
    path = real_data / "recordings" / folder
    counts = np.fromfile(next(path.rglob(pattern)), "<i2").reshape(-1, columns)[:, :neural]
    expected = band_power(counts, rate_hz) * microvolts
    updates = replayed(server, path, len(expected))
    assert [(update["bin"], update["quality"]) for update in updates] == [(bin, "ok") for bin in range(len(expected))]
    np.testing.assert_allclose([update["features"] for update in updates], expected, rtol=1e-5)


def test_a_real_day_decodes_live_exactly_as_offline(start_server, real_data, tmp_path):
    table = Table.load(real_data / "fingers" / "two-fingers-2021-04-12.npz")
    cut = int(0.7 * len(table))
    np.savez(tmp_path / "first.npz", features=table.features[:cut], position=table.position[:cut], bin_s=0.05)
    np.savez(tmp_path / "rest.npz", features=table.features[cut:], position=table.position[cut:], bin_s=0.05)
    run_json("train", tmp_path / "first.npz", "--out", tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz")
    live = np.array(
        [each["position"] for each in replayed(server, tmp_path / "rest.npz", len(table) - cut, topic="position")]
    )
    np.testing.assert_array_equal(live, Decoder.load(tmp_path / "decoder.npz").decode(table.features[cut:])[0])
    assert np.corrcoef(live[:, 1], table.position[cut:, 1])[0, 1] > 0.7


def test_flat_binary_needs_its_layout_and_then_equals_offline_extraction(server, tmp_path):
    samples, path = noise(9000, 5), tmp_path / "raw.dat"
    samples.tofile(path)
    assert "--rate-hz, --channel-count, --scale" in error_of("replay", path)
    layout = ["--rate-hz", 30_000, "--channel-count", 5, "--scale", 0.195]
    live = [update["features"] for update in replayed(server, path, 6, *layout, "--block-ms", 7)]
    run_json("features", path, *layout, "--out", tmp_path / "table.npz")
    np.testing.assert_array_equal(live, np.load(tmp_path / "table.npz")["features"])
    np.testing.assert_allclose(live, band_power(samples) * 0.195, rtol=1e-5)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_large_table_is_replayed_in_pieces_with_its_hand(server, tmp_path, save):
    table = tuned_table(1500, 800)
    save(tmp_path / "table.npz", features=table.features, position=table.position, bin_s=np.float32(0.05))
    positions = server.feed("position")
    features = [update["features"] for update in replayed(server, tmp_path / "table.npz", 1500)]
    np.testing.assert_array_equal(features, table.features)
    np.testing.assert_allclose([update["position"] for update in take(positions, 1500)], table.position, rtol=1e-6)


def test_a_replay_is_scored_open_loop_against_its_own_targets(server, tmp_path):
    written = run_json("simulate", "--out", tmp_path / "day.bin", "--seconds", 20, "--set", "subject.channels=4")
    task = server.child("task", "--recording", tmp_path / "day.bin", "--json", *server.flags("updates", "control"))
    server.status_when(lambda status: status["task"])
    run_json("replay", tmp_path / "day.bin", "--speed", "max", *server.flags("ingest"))
    [block] = json.loads(task.stdout.read())["blocks"]
    assert block["open_loop"]
    assert round(block["success_rate"] * block["trials"]) == written["trials"] > 10


def test_the_shipped_recording_decodes():
    # Its folds last four seconds, too short for position to vary in each; velocity does.
    assert min(run_json("evaluate", SAMPLE)["velocity_r"]) > 0.3


def test_an_option_that_would_do_nothing_is_refused():
    assert "--set bin_s=" in error_of("inspect", SAMPLE, "--bin-s", 0.032)


def test_a_table_with_other_bins_gets_a_warning(server):
    server.send_rows(np.ones((20, 2)), rate_hz=31.25)
    server.status_when(lambda status: any("0.032 s" in each for each in status["warnings"]))
