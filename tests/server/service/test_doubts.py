"""A doubt lasts until evidence or the operator clears it, as does the operator's word. One cause gives one alert."""

import dataclasses

import numpy as np
import pytest

from oracles import tuned_table
from rig import run_json, take, until
from spikeband import Session, SpikebandError, TrainingSettings, train

TABLE = tuned_table(12_000, channels=32, noise_sd=1.5)
TRAINING, TODAY = TABLE.rows(slice(6000)), dataclasses.replace(TABLE.rows(slice(6000, None)), bin=None)
DECODER = train(TRAINING, settings=TrainingSettings(position_mode="integrate"))
ORDER = np.random.default_rng(3).permutation(32)
RECALIBRATING = "adapt.recalibration_half_life_s=300", "adapt.recalibration_every_s=2"


class Day:
    """Sends today's rows to a real server, each changed by `spoil`."""

    def __init__(self, server):
        self.row = 0
        self.join(server)

    def join(self, server):
        self.server, self.control, self.feed, self.bin = server, server.control, server.feed("position", "features"), 0

    def bins(self, count, spoil=lambda rows: rows):
        """Their positions. An external decoder answers each with the same velocity."""
        self.server.send_rows(spoil(TODAY.features[self.row :][:count]), self.bin)
        self.row, self.bin, shown = self.row + count, self.bin + count, []
        while len(shown) < count:
            [update] = take(self.feed, 1)
            if "awaits" in update:
                self.control.notify("drive", name=update["awaits"], seq=update["seq"], velocity=[0.01, 0.01])
            shown += [update] * (update["topic"] == "position")
        return shown

    def qualities(self, count, spoil=lambda rows: rows):
        return [set(each["quality"].split(",")) for each in self.bins(count, spoil)]

    def with_targets(self, count, target=None, spoil=lambda rows: rows, **report):
        """By default each target lies where the recorded fingers were about to go."""
        for _ in range(count):
            [shown] = self.bins(1, spoil)
            goal = target or np.add(shown["position"], 20 * TODAY.velocity()[self.row])
            self.control.request("task", state="reach", seq=shown["seq"], target=goal, radius=0.01, **report)
        return set(shown["quality"].split(","))

    def recalibrate(self, spoil=lambda rows: rows):
        before = self.control.status()["source"]
        for _ in range(20):
            self.with_targets(45, spoil=spoil, open_loop=True)
            if self.control.status()["source"] != before:
                return
        raise AssertionError("no recalibration was adopted")

    def alerts(self):
        return {each["key"]: each for each in self.control.status()["alerts"] if each["key"] != "disk"}

    def crash(self, *arguments):
        def is_logged():
            with Session(self.server.session) as session:
                return len(list(session.column("seq"))) == bins

        bins = self.control.note("on disk")  # it goes ahead of the bins that wait
        until(is_logged, "the last bin in the log")
        self.server.crash()
        self.join(self.server.resumed(*arguments))
        self.control.freeze(False)

    def use_external(self):
        self.control.request("drive", name="mine", seq=0, velocity=[0, 0])
        self.control.use("mine")

    def verifies(self):
        assert self.server.stop() == 0
        return run_json("verify", self.server.session)["mismatches"] == 0


@pytest.fixture
def begin(start_server, tmp_path):
    def begin(*settings, decoder=DECODER):
        flags = [f"--set={each}" for each in ("stall_s=100", "answer_wait_s=20", *settings)]
        if decoder:
            decoder.save(tmp_path / "decoder.npz")
            flags += ["--decoder", tmp_path / "decoder.npz"]
        return Day(start_server(*flags))

    return begin


def shuffled(rows):
    return rows[:, ORDER]


def louder(rows):
    return 2.5 * rows


def dead(rows):
    return np.random.default_rng(len(rows)).normal(2, 0.2, rows.shape)


def test_a_recalibrated_decoder_is_judged_like_any_other(begin):
    day = begin(*RECALIBRATING)
    day.recalibrate()
    assert not any("misfit" in each for each in day.qualities(800))
    assert all("misfit" in each for each in day.qualities(1800, shuffled)[-200:])


def test_a_recalibration_does_not_undo_accept(begin):
    day = begin(*RECALIBRATING)
    day.recalibrate()
    day.bins(70, louder)
    day.control.request("accept")
    day.recalibrate(louder)
    assert not any("held" in each for each in day.qualities(200, louder))
    assert day.verifies()


@pytest.mark.parametrize("decoder", [DECODER, None], ids=["after a decoder", "alone"])
def test_an_external_decoder_on_a_dead_array_is_held_through_a_crash(begin, decoder):
    day = begin(decoder=decoder)
    day.use_external()
    day.bins(250)
    assert all("held" in each for each in day.qualities(40, dead))
    day.crash()
    assert all("held" in each for each in day.qualities(300, dead))
    assert day.qualities(100)[20:].count({"ok"}) > 75
    assert day.verifies()


def test_an_external_decoder_is_held_on_zeros_from_the_start_and_on_an_array_that_died_under_the_hand(begin):
    day = begin(decoder=None)
    day.use_external()
    assert all("held" in each for each in day.qualities(150, lambda rows: 0 * rows))
    assert day.qualities(20)[5:] == [{"ok"}] * 15
    day.control.use("hand")
    day.bins(200)
    day.bins(150, dead)
    day.control.use("mine")
    assert all("held" in each for each in day.qualities(200, dead))


def test_no_swap_mask_restart_or_crash_clears_a_misfit(begin, tmp_path):
    train(TRAINING, settings=TrainingSettings(lag_bins=1)).save(tmp_path / "other.npz")
    day = begin("adapt.align=true")
    assert "misfit" in day.qualities(900, shuffled)[-1]

    def by_the_hand():
        day.control.use("hand")
        day.bins(5, shuffled)
        day.control.use(DECODER.id)

    def restart():
        day.bin = 0

    def swap():
        day.control.use(day.control.load(tmp_path / "other.npz"))

    for step in (by_the_hand, lambda: day.control.mask([3]), restart, day.crash, swap):
        step()
        assert "no longer fits" in day.alerts()["misfit"]["text"]
        assert all("misfit" in each for each in day.qualities(10, shuffled))
    assert day.qualities(2000)[-1] == {"ok"}
    assert day.verifies()


def test_no_swap_or_restart_lets_a_lasting_change_of_level_through(begin, tmp_path):
    train(TRAINING.rows(slice(3000))).save(tmp_path / "other.npz")
    day = begin()
    day.bins(20)
    held = day.bins(200, lambda rows: 1.6 * rows)[-1]
    day.control.use(day.control.load(tmp_path / "other.npz"))
    after = day.bins(10, lambda rows: 1.6 * rows)
    day.bin = 0
    after += day.bins(10, lambda rows: 1.6 * rows)
    assert {(each["quality"], *each["position"]) for each in [held, *after]} == {("artefact,held", *held["position"])}


def test_the_days_statistics_outlast_a_crash(begin):
    day = begin("adapt.align=true")
    assert day.qualities(700, louder)[-1] == {"ok"}
    fit = day.control.status()["fit"]
    day.crash()
    assert day.control.status()["fit"] == fit > 0.9
    assert day.qualities(20, louder) == [{"ok"}] * 20


def test_a_repeated_command_line_does_not_undo_the_operators_setting(begin):
    day = begin()
    gains = []
    for argument, then in [(2, 0.5), (2, None), (2, None), (3, None), (2, None)]:
        day.crash("--set", f"output.gain={argument}")
        gains.append(day.control.status()["settings"]["output.gain"])
        if then:
            day.control.set({"output.gain": then})
    assert gains == [2, 0.5, 0.5, 3, 2]


def test_targets_that_are_never_neared_raise_a_doubt_that_only_the_operator_or_a_success_clears(begin):
    def pushed(rows):
        return rows + 0.004 * DECODER.model.tuning[:, 2:].sum(axis=1) * DECODER.spread

    day = begin("adapt.align=true")
    with pytest.raises(SpikebandError, match="nothing to dismiss"):
        day.control.request("dismiss")
    assert day.with_targets(450, [-2, -2], pushed, open_loop=True) == {"ok"}
    assert day.with_targets(380, [-2, -2], pushed) == {"ok"}
    assert day.with_targets(40, [-2, -2], pushed) == {"misfit"}
    day.crash()
    assert day.qualities(5, pushed) == [{"misfit"}] * 5 and day.control.status()["fit"] == 0
    not_trying, update = day.alerts()["misfit"]["choices"]
    assert update["request"]["protocol"] == "recover"
    day.control.request(**not_trying["request"])
    assert day.qualities(5, pushed) == [{"ok"}] * 5 and set(day.alerts()) <= {"bias"}
    assert day.verifies()


@pytest.mark.parametrize("align", ["false", "true"])
def test_accept_raises_no_misfit(begin, align):
    day = begin(f"adapt.align={align}")
    day.bins(700)
    day.bins(450, louder)
    day.control.request("accept")
    qualities = day.qualities(1500, louder)
    assert not any("misfit" in each for each in qualities) and qualities[60:].count({"ok"}) > 1400
    assert day.verifies()


@pytest.mark.parametrize(("spoil", "choices"), [(lambda rows: 0 * rows, 0), (dead, 1)], ids=["zeros", "weak noise"])
def test_a_dead_array_gives_one_alert_whose_start_and_end_are_logged(begin, spoil, choices):
    day = begin()
    day.bins(100)
    for _ in range(8):
        day.bins(15, spoil)
        assert list(day.alerts()) == ["array"]
    status = day.control.status()
    assert status["alarms"] == [day.alerts()["array"]["text"]] and len(status["choices"]) == choices
    day.bins(50)
    day.server.status_when(alarms=[])
    day.server.stop()
    with Session(day.server.session) as session:
        events = [each for each in session.events("alarm", "cleared") if each.detail["condition"] == "array"]
    assert [each.kind for each in events] == ["alarm", "cleared"]


def test_a_programs_alert_lasts_until_it_is_cleared_and_cannot_hide_the_servers(begin):
    day = begin()
    day.control.alert("juice", "the bottle is empty\x1b[2J", "warning")
    day.control.alert("door", "the door is open")
    day.control.alert("door", None)
    day.crash()
    day.bins(5, lambda rows: 0 * rows)
    day.control.alert("array", None)
    alerts = day.alerts()
    assert alerts["juice"] == {"key": "juice", "level": "warning", "text": "the bottle is empty\x1b[2J", "choices": []}
    assert list(alerts) == ["array", "juice"] and "the bottle is empty\x1b[2J" in day.control.status()["warnings"]
    day.control.alert("juice", None)
    assert list(day.alerts()) == ["array"] and "\x1b" not in day.server.stderr
    for wrong in ({"key": "a"}, {"key": "a", "text": "b", "level": "loud"}, {"key": "a", "text": "b" * 5000}):
        with pytest.raises(SpikebandError):
            day.control.request("alert", **wrong)


def test_a_channel_that_baseline_tracking_follows_is_not_dropped(begin, tmp_path):
    def drifting(rows):
        return rows + np.outer(np.linspace(0, 8, len(rows)), np.eye(32)[5]) * DECODER.spread

    day = begin("adapt.baseline_half_life_s=5")
    assert day.qualities(2400, drifting)[-100:].count({"ok"}) > 95
    assert day.control.status()["noisy_channels"] == []
    train(TRAINING.rows(slice(3000))).save(tmp_path / "other.npz")
    day.control.use(day.control.load(tmp_path / "other.npz"))
    day.control.use(DECODER.id)
    assert day.qualities(20, lambda rows: rows + 8 * np.eye(32)[5] * DECODER.spread).count({"ok"}) > 17
    day.server.stop()
    with Session(day.server.session) as session:
        assert session.events("mask") == []


@pytest.mark.parametrize("driver", ["z-scored", "external"])
def test_accept_takes_the_level_that_the_operator_saw_at_once_and_no_other(begin, driver):
    day = begin("adapt.align=true") if driver == "z-scored" else begin()
    if driver == "external":
        day.use_external()
    day.bins(300)
    day.bins(70, louder)
    day.control.request("accept")
    assert day.qualities(5, louder) == [{"ok"}] * 5
    assert all("held" in each for each in day.qualities(700, dead))
    if driver == "external":
        day.bins(50, louder)
        day.control.use(DECODER.id)
        day.control.use("mine")
    assert day.qualities(100, louder)[50:].count({"ok"}) > 45
    assert day.verifies()


def test_a_training_clears_the_doubt_about_control_for_its_own_decoder_alone(begin, tmp_path):
    train(TRAINING, settings=TrainingSettings(lag_bins=1)).save(tmp_path / "other.npz")
    day = begin()
    day.server.send_rows(TODAY.position[:600], kind="hand")
    assert day.with_targets(450, [-2, -2]) == {"misfit"}
    day.control.use(day.control.load(tmp_path / "other.npz"))
    trained = day.control.train(activate=False)["decoder"]
    assert day.qualities(3) == [{"misfit"}] * 3
    day.control.use(trained)
    day.crash()
    assert day.qualities(3) == [{"ok"}] * 3


def test_a_dropout_ends_no_misfit_and_lets_no_other_decoder_off(begin, tmp_path):
    train(TRAINING, settings=TrainingSettings(lag_bins=1)).save(tmp_path / "other.npz")
    day = begin("adapt.align=true")
    day.bins(880, shuffled)
    assert "misfit" in day.alerts()
    day.bins(120, lambda rows: 0 * rows)
    assert list(day.alerts()) == ["array", "misfit", "bias"]
    day.bins(100, shuffled)
    day.control.use(day.control.load(tmp_path / "other.npz"))
    assert all("misfit" in each for each in day.qualities(50, shuffled))


def test_an_external_decoder_with_every_channel_masked_is_held(begin):
    day = begin(decoder=None)
    day.use_external()
    day.bins(5)
    day.control.mask(range(32))
    assert day.qualities(5) == [{"held"}] * 5
