"""Decoding through stimulation: the pulses are found or announced, and left out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridged import bridged
from oracles import noise
from rig import run_json, take
from rig_mocks import SpikeGlx
from spikeband import Decoder, Session, SpikebandError, Table, train
from spikeband.engine.engine import Engine
from spikeband.protocol import wire
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.settings import Settings
from spikeband_analysis.studies.demo import prepared
from spikeband_analysis.studies.loops import last_block
from spikeband_clients import Source

BLANK = {"above_uv": 800}
LEVELS = [{"stream": "neural", "feature": name, "rms_uv": [40.0] * 8} for name in ("tcr", "lbtcr")]
CHAINS = [
    {},
    {"keep_hz": 2000},
    {"features": ["sbp", "wsbp", "log_power"]},
    {"features": ["tcr", "lbtcr"], "calibrations": LEVELS, "tcr_threshold_rms": -6, "lbtcr_threshold_rms": 1},
    {"reference": "average"},
    {"lookahead_s": 0.004},
]


def stimulated(samples, rate_hz=30_000):
    """Biphasic pulses of 3 mV at 50 Hz, unlike on each channel. Also gives each one's first sample and count."""
    phase, spoiled = round(0.0002 * rate_hz), samples.copy()
    sizes = np.linspace(2000, 4000, samples.shape[1]).astype(samples.dtype)
    onsets = range(211, len(samples) - 2 * phase, rate_hz // 50)
    for onset in onsets:
        spoiled[onset : onset + phase] += sizes
        spoiled[onset + phase : onset + 2 * phase] -= sizes
    return spoiled, [[onset, 2 * phase] for onset in onsets]


def updates(samples, cuts=(), told=(), rate_hz=30_000, **settings):
    """Each span in `told` goes with the packet in which it begins."""
    format = StreamFormat("neural", "broadband", rate_hz, samples.shape[1], samples.dtype.name)
    engine, found, start = Engine(Settings(**settings)), [], 0
    for stop in [*sorted(cuts), len(samples)]:
        blank = wire.spans_of([each for each in told if start <= each[0] < stop])
        found += engine.process(Block(format, start, samples[start:stop], blank=blank))
        start = stop
    return found


def features(*arguments, **options):
    return np.array([each.features for each in updates(*arguments, **options)])


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("is_told", [False, True])
def test_every_feature_of_spikes_is_as_without_the_pulses(chain, is_told):
    # White noise is the worst case for joining two samples, and reads up to 12% high.
    clean = noise(90_000, 8, offset=5000)
    spoiled, spans = stimulated(clean)
    blanking = {"told": spans} if is_told else {"blank": BLANK}
    found, expected = updates(spoiled, **blanking, **chain), features(clean, **chain).mean(axis=0)
    assert {str(each.quality) for each in found} == {"ok"}
    assert np.mean([each.blanked for each in found]) == pytest.approx((12 if is_told else 48) / 600, rel=0.02)
    assert np.median(np.abs(np.mean([each.features for each in found], axis=0) / expected - 1)) < 0.12
    assert np.median(np.abs(features(spoiled, **chain).mean(axis=0) / expected - 1)) > 0.12


@given(st.sampled_from(CHAINS), st.sampled_from(["int16", "float32"]), st.lists(st.integers(0, 6000), max_size=30))
def test_the_result_is_the_same_in_any_packets(chain, dtype, cuts):
    spoiled, _ = stimulated(noise(6000, 8, dtype))
    options = {"blank": BLANK, "told": [[1490, 40], [3000, 7], [3003, 200]], **chain}
    np.testing.assert_array_equal(features(spoiled, cuts, **options), features(spoiled, **options))


def test_each_channel_of_real_tissue_keeps_its_power(real_data):
    file = next((real_data / "recordings" / "open-ephys").rglob("continuous.dat"))
    clean = 0.05 * np.fromfile(file, "<i2").reshape(-1, 16).astype("float32")
    spoiled, _ = stimulated(clean, 40_000)
    expected = features(clean, rate_hz=40_000).mean(axis=0)
    np.testing.assert_allclose(features(spoiled, rate_hz=40_000, blank=BLANK).mean(axis=0), expected, rtol=0.05)
    assert (features(spoiled, rate_hz=40_000).mean(axis=0) > 2 * expected).all()


@pytest.mark.parametrize("channels", [8, 200])
def test_half_of_the_channels_are_no_pulse_and_a_lasting_step_is_blanked_only_for_a_while(channels):
    samples = noise(30_000, channels)
    samples[1000:1010, : channels // 2] += 3000
    samples[15_000:, channels // 2 - 1 :] += 3000
    shares = [each.blanked for each in updates(samples, blank=BLANK)]
    assert shares[:10] == [0] * 10
    assert shares[10] > 0
    assert shares[12:] == [0] * 8


def test_a_bin_with_too_few_samples_left_is_flagged():
    found = updates(noise(6000, 8), told=[[1500, 1100], [3000, 1500]])
    assert [str(each.quality) for each in found] == ["ok", "ok", "blanked", "ok"]
    assert np.isfinite(found[2].features).all()


@pytest.mark.parametrize("blank", [[[1]], [[-1, 2]], [[1.5, 2]], "3", [[2**64 - 1, 5]], [[True, 2]], {"a": 1}])
def test_a_wrong_list_is_refused(blank):
    with pytest.raises(SpikebandError, match="blank must be a list"):
        wire.spans_of(blank)


def test_field_potentials_cannot_be_blanked():
    with pytest.raises(ValueError, match="only features of spikes"):
        Settings(features=["lfp"], blank=BLANK)
    with pytest.raises(SpikebandError, match="features of spikes"):
        updates(noise(3000, 2), told=[[5, 5]], features=["lfp"])


def test_a_decoder_carries_its_blanking_and_one_without_runs_behind_it(tmp_path):
    position = np.random.default_rng(0).random((200, 2))
    for blank in (BLANK, {}):
        settings = Settings(blank=blank).feature_settings()
        train(Table(10 + noise(200, 4, "float32") / 40, 0.05, position, settings=settings)).save(tmp_path / "d.npz")
        decoder = Decoder.load(tmp_path / "d.npz")
        assert Engine(Settings(), decoder).settings.blank.above_uv == blank.get("above_uv")
        assert Engine(Settings(blank=BLANK), decoder).settings.blank.above_uv == 800


def test_a_session_logs_and_shows_the_share_verifies_and_replays(start_server, tmp_path):
    server = start_server("--record-raw", "--set", "blank.above_uv=800")
    feed, (spoiled, _) = server.feed("features"), stimulated(noise(30_000, 8))
    with Source(30_000, endpoint=server.endpoints["ingest"], wait=True) as source:
        for first in [*range(0, 12_000, 30), *range(15_000, 30_000, 30)]:
            told = [[first + 20, 100]] if first % 3000 == 1470 else []
            source.send(spoiled[first : first + 30], first, blank=told)
    published = take(feed, 18)
    assert 0.1 < server.control.status()["blanked"] < 0.12
    server.stop()
    with Session(server.session) as session:
        logged = list(session.updates())
    assert [each.blanked for each in logged] == [each["blanked"] for each in published]
    report = run_json("verify", server.session)
    assert (report["mismatches"], report["bins_from_raw"]) == (0, 18)
    run_json("features", server.session, "--set", "blank.above_uv=800", "--out", tmp_path / "again.npz")
    np.testing.assert_array_equal(Table.load(tmp_path / "again.npz").features, [each.features for each in logged])
    run_json("report", server.session, "--out", tmp_path / "report.html")
    assert "Blanking left out 11." in (tmp_path / "report.html").read_text()


def test_a_bridge_blanks_while_a_digital_input_is_high():
    samples = noise(600, 3)
    samples[:, 2] = 1
    samples[100:110, 2] = samples[120:125, 2] = samples[590:, 2] = 5
    with (
        SpikeGlx([(0, samples)], 30_000, stops=False) as rig,
        bridged("spikeglx", address=rig.address, channels="0-1", blank_input="AP2:2") as bridge,
    ):
        rig.blocks.extend((600 * each, samples) for each in range(1, 400))
        block = next(each for each in iter(bridge.block, None) if len(each.samples) >= 600)
    first = block.first_sample
    assert block.blank[:2] == ((first + 100, first + 155), (first + 590, first + 630))


@pytest.mark.long
def test_a_stimulated_subject_keeps_its_bit_rate():
    def bit_rate(blank, **subject):
        task = {"hand_trials": 60, "kalman_trials": 40, "refit_trials": 40}
        settings = Settings(subject={"kind": "broadband", "channels": 32, **subject}, blank=blank, task=task)
        return last_block(prepared(settings), 1)["bit_rate"]

    assert bit_rate(BLANK, stimulation_hz=50) > 0.9 * bit_rate({})
