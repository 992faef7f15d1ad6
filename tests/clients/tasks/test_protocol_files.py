"""Protocol files before they run: how they are read, checked and ordered."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments import FIRST_FILTER, SHIPPED, TWO_GAINS
from rig import error_of, run, run_json
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_clients.tasks.cursor import CentreOut
from spikeband_clients.tasks.protocol_files import checks, order, outline, reading
from spikeband_clients.tasks.protocol_files.steps import Block

TEXT = FIRST_FILTER + TWO_GAINS


def plan_of(path):
    return run_json("task", "--protocol", path, "--dry-run")


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "day.toml").write_text(TEXT)
    return path


def test_a_dry_run_gives_the_steps_and_their_length(file):
    plan = plan_of(file)
    assert [step["trials"] for step in plan["steps"]] == [24, 0, 12]
    # A reach of 1 s and the hold; the rest for the training; and with conditions a pause, and a return for every other.
    assert plan["minutes"] == pytest.approx((24 * 1.75 + 5 + 12 * (1.5 + 0.5 + 0.5)) / 60)
    assert "slow (first, output gain 0.5); same targets" in run("task", "--protocol", file, "--dry-run").stdout


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.toml")), ids=lambda path: path.stem)
def test_each_shipped_file_passes_a_dry_run(path):
    assert plan_of(path)["minutes"] > 1


def test_our_own_protocols_follow_the_settings():
    steps = run_json("task", "--protocol", "observation", "--dry-run", "--set", "task.assisted_trials=7")["steps"]
    assert [step["trials"] for step in steps] == [14, 0, 7, 0, 7, 0, 150]


def test_a_plug_in_may_add_a_block(monkeypatch):
    monkeypatch.setattr(CentreOut, "then", "grid")
    protocol = reading.of_task("centre-out", Settings())
    assert (protocol.task, len(protocol.steps), protocol.steps[-1].task) == ("centre-out", 6, "grid")


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r").encode(),
        f"# Größe\n{TEXT}".encode("cp1252"),
        TEXT.replace('"output.gain"', "output.gain").encode(),
        TEXT.replace("trials = 6", 'trials = "6"').replace("trials = 24", "trials = 24.0").encode(),
        TEXT.replace('conditions.slow = { source = "first", set = { "output.gain" = 0.5 } }', "").encode()
        + b'[step.conditions.slow]\n\tsource = "first"\n\tset.output.gain = 0.5',
    ],
    ids=["marked", "utf-16", "old Mac", "Windows", "unquoted key", "numbers", "table"],
)
def test_a_file_gives_the_same_plan_however_it_was_saved_or_typed(file, saved):
    plan = plan_of(file)
    file.write_bytes(saved)
    assert plan_of(file) == plan


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("trials = 6", "trails = 6", "step 3: unknown key 'trails'; the nearest is 'trials'"),
        ("trials = 6", "trials = 0", "step 3: trials = 0: should be greater"),
        ("trials = 6", "trials = true", "step 3: trials = True"),
        ("trials = 6", "", "step 3: a block needs its length"),
        ("trials = 6", 'trials = "$task.trails"', "step 3: trials = '$task.trails': there is no such setting"),
        ("trials = 6", 'trials = 6\norder = "random"', "step 3: order = 'random': should be 'shuffled'"),
        ("trials = 6", 'minutes = 6\norder = "blocks"', "step 3: order = 'blocks' needs trials alone"),
        ("trials = 6", "trials = 6\nseed = 1", "step 3: seed is no key of this step. For the whole file, put it above"),
        ("trials = 6", 'trials = 6\ncompare = ["usual", "slow"]', "step 3: compare should be a list of pairs"),
        ("trials = 6", 'trials = 6\ncompare = [["usual", "fast"]]', "step 3: compare: there is no condition 'fast'"),
        ("trials = 6", 'trials = 6\ntask = "biofeedback"', "step 3: the task 'biofeedback' takes no protocol file"),
        ("trials = 24", 'trials = 24\norder = "shuffled"', "step 1: order is about a block's conditions"),
        ("output.gain", "output.gian", "step 3: conditions.slow: set: unknown setting 'output.gian'; the nearest"),
        ("output.gain", "bin_s", "step 3: conditions.slow: set: bin_s cannot be set here"),
        ("= 0.5", "= -1", "step 3: conditions.slow: set: output.gain = -1: should be greater"),
        ('"output.gain" = 0.5', '"task.timeout_s" = 0.2', "step 3: conditions.slow: set: no trial could succeed"),
        ('"output.gain" = 0.5', '"output.mixing" = [[1, 0]]', "output.mixing = [[1, 0]]: needs a row and a column"),
        ('set = { "output.gain" = 0.5 }', "output.gain = 0.5", "A setting goes under set"),
        ('usual = { source = "first" }', 'usual = "first"', "step 3: conditions.usual = 'first': should be a table"),
        ('usual = { source = "first" }', "usual = {}", "step 3: conditions.usual needs a source like the others"),
        ('usual = { source = "first"', 'usual = { share = 0.01, source = "first"', "usual.share comes to no trial"),
        ('usual = { source = "first"', 'usual = { source = "frist"', "step 3: conditions.usual.source = 'frist': no"),
        ('source = "hand"', 'source = "first"', "step 1: source = 'first': only a later step makes that decoder"),
        ('train = "kalman"', 'train = "kalmann"', "step 2: train = 'kalmann': should be"),
        ('train = "kalman"', 'trian = "kalman"', "step 2: it does not say what it does"),
        (
            'train = "kalman"',
            'train = "kalman"\non = ["compare"]',
            "step 2: on: no earlier step runs a block 'compare'",
        ),
        ('train = "kalman"', 'load = "lost.npz"', "step 2: load: there is no file"),
        ('train = "kalman"', 'load = "day.toml"', "step 2: load: "),
        ('"first", set', '"hand", set', "step 3: conditions.slow: set: output.gain has no effect on the hand"),
        (TEXT, 'compare = [["hand", "compare"]]' + TEXT, "block 'compare' has several conditions"),
        ('name = "first"', 'name = "hand"', "step 2: name = 'hand' is taken"),
        ('[[step]]\ntrain = "kalman"', 'train = "kalman"', "step 1: it has both block and train"),
        ("[[step]]", "[[steps]]", "unknown key 'steps'; the nearest is 'step'"),
        ('"compare"', "“compare”", "block = “compare”; type straight quotes"),
        (TEXT, '[step]\nblock = "a"', "with two brackets"),
        (TEXT, "", "it needs steps"),
        (TEXT, "version = 2", "needs a newer spikeband"),
    ],
    ids=lambda value: "",
)
def test_a_mistake_is_named_by_its_step_and_key(file, old, new, words, tmp_path):
    file.write_text(TEXT.replace(old, new))
    assert words in error_of("demo", "--protocol", file, "--out", tmp_path / "demo")
    assert not (tmp_path / "demo").exists()


def test_what_does_not_fit_the_subject_is_refused_before_the_first_trial(file):
    file.write_text(TEXT.replace("output.gain", "output.rotation_deg"))
    error = error_of("demo", "--protocol", file, "--set", "subject.fingers=1")
    assert "step 3: conditions.slow: set: output.rotation_deg needs two finger groups" in error


def test_a_protocol_that_was_sent_names_no_file():
    with pytest.raises(SpikebandError, match="step 1: load: a protocol that was sent"):
        reading.parse('[[step]]\nload = "/some/file.npz"' + TEXT, "sent.toml", Settings())


def test_a_file_of_format_1_gives_the_plan_that_it_gave():
    protocol = reading.read(SHIPPED.parent / "tests" / "formats" / "1" / "protocol.toml", Settings())
    plan = outline.plan(protocol, 0)
    assert (len(plan.steps), len(plan.comparisons), plan.measures) == (9, 2, ["bit_rate", "success"])
    assert [order.total(block) for block in protocol.blocks().values()] == [350, 40, None]
    assert list(checks.outside_sources(protocol)) == ["mine"]


def turns(seed=0, **fields):
    block = Block(**{"block": "a", "trials": 4, "conditions": {name: {} for name in "xyz"}} | fields)
    found = list(order.turns(block, np.random.default_rng(seed)))
    assert len(found) == order.total(block)
    return found


def test_the_orders():
    def letters(**fields):
        return "".join(turn.condition for turn in turns(**fields))

    assert letters(order="blocks") == "xxxxyyyyzzzz"
    assert letters(order="alternating") == "xyzxyzxyzxyz"
    assert letters(seed=1) == letters(seed=1) != letters(seed=2)
    rounds = Counter(letters(trials=600)[first : first + 3] for first in range(0, 180, 3))
    assert set(rounds) == set(map("".join, itertools.permutations("xyz")))


@given(st.integers(0, 1000), st.integers(10, 60), st.sampled_from(["shuffled", "alternating"]))
def test_catch_trials_have_their_share_and_are_spread_out(seed, trials, how):
    found = turns(seed, trials=trials, order=how, conditions={"x": {}, "y": {}, "catch": {"share": 0.1}})
    rounds = [[turn.condition for turn in own] for _, own in itertools.groupby(found, lambda turn: turn.round)]
    assert {tuple(sorted(each)) for each in rounds} == {("x", "y"), ("catch",)} and len(rounds) == found[-1].round + 1
    catches = sorted(turn.round for turn in found if turn.condition == "catch")
    assert abs(len(catches) - 0.1 * len(found)) <= 0.5
    assert len(set(found)) == len(found) and found[0].condition != "catch"
    assert max(np.diff([0, *catches, len(rounds)])) <= 2 * math.ceil(trials / len(catches))
