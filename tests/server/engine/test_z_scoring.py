"""An earlier day's decoder on today's levels, and the score that says when it no longer fits."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

from oracles import tuned_table
from rig import run_json, take
from spikeband import Decoder, Session, Table, train
from spikeband.settings import Settings
from spikeband_analysis.evaluation.days import r2, served

BOTH = tuned_table(12_000, channels=32, noise_sd=1.5)
MONDAY, TUESDAY = BOTH.rows(slice(6000)), dataclasses.replace(BOTH.rows(slice(6000, None)), bin=None)
DECODER = train(MONDAY)
RNG = np.random.default_rng(3)
GAINS, OFFSETS, ORDER = RNG.lognormal(0, 0.1, 32), RNG.normal(0, 2, 32), RNG.permutation(32)
CHANGED = TUESDAY.features * GAINS + OFFSETS


def run(features, align=True, decoder=DECODER, **adapt):
    updates, fits, _ = zip(
        *served(decoder, Table(features, 0.05), Settings(adapt={"align": align, **adapt})), strict=True
    )
    return np.array([each.position for each in updates]), [each.quality for each in updates], np.array(fits)


def late_r2(position):
    return r2(TUESDAY.position[3000:], position[3000:])


AS_TRAINED = late_r2(run(TUESDAY.features, align=False)[0])


@pytest.mark.parametrize("gain", [1, 0.3, 3])
def test_a_day_at_other_levels_decodes_as_well_as_its_own(gain):
    position, qualities, fits = run(gain * CHANGED)
    assert late_r2(position) > AS_TRAINED - 0.03
    assert not any("held" in each for each in qualities[100:])
    assert qualities[3000:].count("ok") > 2950 and fits[-1] > 0.9
    assert late_r2(run(gain * CHANGED, align=False)[0]) < AS_TRAINED - 0.15


def test_its_own_levels_lose_nothing():
    assert late_r2(run(TUESDAY.features)[0]) > AS_TRAINED - 0.01


@pytest.mark.parametrize("worked_bins", [0, 2000])
def test_a_hold_of_five_minutes_stays_where_it_is(worked_bins):
    design = np.column_stack([MONDAY.position, np.ones(6000)])
    level = [0.8, 0.25, 1] @ np.linalg.lstsq(design, MONDAY.features, rcond=None)[0]
    held = level + np.random.default_rng(0).normal(0, 1.5, (6000, 32))
    position, qualities, _ = run(np.vstack([TUESDAY.features[:worked_bins], held]))
    assert position[-1000:].mean(axis=0) == pytest.approx([0.8, 0.25], abs=0.03)
    assert not any("misfit" in each for each in qualities)


def test_a_level_that_changes_in_the_day_is_held_and_then_settled_into():
    features = TUESDAY.features.copy()
    features[2000:] *= 2.5
    position, qualities, _ = run(features)
    assert all("held" in each for each in qualities[2000:2400])
    assert not any("held" in each for each in qualities[3000:])
    assert late_r2(position) > AS_TRAINED - 0.05


@pytest.mark.parametrize("start", [0, 2000])
@pytest.mark.parametrize("fault", ["zeros", "stuck", "weak noise", "loud noise"])
def test_a_dead_or_surging_array_is_never_settled_into(fault, start):
    noise = np.random.default_rng(0).normal(20, 2, (3000, 32))
    spoilt = {"zeros": 0 * noise, "stuck": 0 * noise + noise[0], "weak noise": noise / 10, "loud noise": 8 * noise}
    _, qualities, _ = run(np.vstack([TUESDAY.features[:start], spoilt[fault]]))
    assert all("held" in each for each in qualities[start + 2 :])


@pytest.mark.parametrize("gain", [0.3, 4])
def test_a_day_that_opens_on_noise_is_never_ok_and_is_soon_held(gain):
    noise = gain * np.random.default_rng(0).normal(20, 2, (1500, 32))
    _, qualities, _ = run(np.vstack([noise, TUESDAY.features[:300]]))
    assert all("held" in each or "settling" in each for each in qualities[:1500])
    assert all("held" in each for each in qualities[700:1500])
    assert qualities[-100:].count("ok") > 95


def test_a_swinging_artefact_is_not_taken_for_work():
    swing = 3 + np.sin(np.arange(2400) * 0.1)[:, None]
    _, qualities, _ = run(
        np.vstack([TUESDAY.features[:2000], swing * np.random.default_rng(0).normal(20, 2, (2400, 32))])
    )
    assert all("held" in each for each in qualities[2000:])


def test_other_behaviour_on_the_same_day_is_no_misfit():
    slope = np.linalg.lstsq(np.column_stack([MONDAY.position, np.ones(6000)]), MONDAY.features)[0][0]
    assert (run(TUESDAY.features[:2000] + 1.5 + 0.2 * slope, align=False)[2][620:] > 0.8).all()


def test_levels_that_are_off_lower_the_fit_until_they_are_aligned():
    _, qualities, fits = run(TUESDAY.features + OFFSETS, align=False)
    assert np.isnan(fits[:590]).all() and (fits[620:] < 0.6).all()
    assert all("misfit" in each for each in qualities[620:])
    assert (run(TUESDAY.features, align=False)[2][620:] > 0.9).all()


def test_channels_in_another_order_raise_an_alarm_that_says_what_to_do(start_server, tmp_path):
    DECODER.save(tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz", "--set", "adapt.align=true")
    feed = server.feed()
    server.send_rows(TUESDAY.features[:900, ORDER])
    assert all("misfit" in each["quality"] for each in take(feed, 900)[-100:])
    status = server.status_when(lambda status: any("no longer fits" in each for each in status["alarms"]))
    assert status["fit"] < 0.4
    assert any("channel order" in each for each in status["alarms"])


def test_the_alarm_offers_to_align_and_the_session_verifies(start_server, tmp_path):
    DECODER.save(tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz")
    features = TUESDAY.features + OFFSETS
    server.send_rows(features[:800])
    choice, *_ = server.status_when(lambda status: status["bins"] == 800 and status["alarms"])["choices"]
    server.control.request(**choice["request"])
    server.send_rows(features[800:1400], 800)
    assert (
        server.status_when(lambda status: status["bins"] == 1400 and "fits" not in str(status["alarms"]))["fit"] > 0.9
    )
    server.stop()
    with Session(server.session) as session:
        position = np.array([each.position for each in session.updates()])
    assert r2(TUESDAY.position[900:1400], position[900:]) > AS_TRAINED - 0.1
    assert run_json("verify", server.session)["mismatches"] == 0


def test_evaluate_on_another_day_agrees_with_the_live_server(start_server, tmp_path):
    monday, tuesday = tmp_path / "2026-03-02.npz", tmp_path / "2026-03-03.npz"
    MONDAY.save(monday)
    Table(CHANGED[:2000], 0.05, TUESDAY.position[:2000]).save(tuesday)
    flags = ["--set", "adapt.align=true"]
    found = run_json("evaluate", monday, "--on", tuesday, tuesday, *flags, "--jobs", 1, "--plot", tmp_path / "days.png")
    run_json("train", monday, "--out", tmp_path / "decoder.npz")
    server = start_server("--decoder", tmp_path / "decoder.npz", *flags)
    feed = server.feed()
    server.send_rows(CHANGED[:2000])
    live = r2(TUESDAY.position[1000:2000], np.array([each["position"] for each in take(feed, 2000)[1000:]]))
    day, _ = found["days"]
    assert day["position_r2"] == day["aligned"]["position_r2"] == pytest.approx(live, abs=0.005)
    assert day["days_apart"] == 1 and day["plain"]["position_r2"] < live - 0.2
    server.stop()
    assert run_json("evaluate", tmp_path / "decoder.npz", "--on", tuesday)["position_r2"] == day["plain"]["position_r2"]
    assert (tmp_path / "days.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["kalman", "network", "refit"])
def test_a_released_decoder_is_aligned_only_when_asked(name):
    decoder = Decoder.load(Path(__file__).parents[2] / "formats" / "1" / f"{name}.npz")
    wander = tuned_table(2400, decoder.channels).features - 20
    own = decoder.mean + decoder.spread * wander / wander.std(axis=0)
    moved = own + 0.7 * decoder.spread
    plain = decoder.decode(moved)[0]
    assert run(moved, False, decoder, drop_channels=False)[0] == pytest.approx(plain, abs=1e-9)
    assert not np.allclose(run(moved, True, decoder, drop_channels=False)[0], plain, atol=0.01)
