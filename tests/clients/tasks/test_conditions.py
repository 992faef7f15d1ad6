"""Protocol files on the simulated subject, in one process."""

import itertools

import numpy as np
import pytest

from experiments import FIRST_FILTER, TWO_GAINS, of, seen_in, simulated
from oracles import SOUND
from spikeband import train
from spikeband.engine import changes
from spikeband.errors import SpikebandError
from spikeband.settings import Settings
from spikeband_analysis.reports.comparisons import compared
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_clients.tasks.protocol_files import reading
from spikeband_clients.tasks.protocols import task_named

AFTER = '[[step]]\nblock = "after"\ntrials = 2\n'


@pytest.mark.parametrize("order", ["shuffled", "alternating", "blocks"])
def test_each_trial_has_its_own_condition_in_every_bin_and_the_same_targets_as_the_others(order):
    small = 'conditions.small = { source = "hand", set = { "task.target_width" = 0.1 } }\n'
    trials, bins = simulated(FIRST_FILTER + TWO_GAINS + small + f'order = "{order}"\n' + AFTER)
    usual, slow, small = groups = [of(trials, "compare", name) for name in ("usual", "slow", "small")]
    [first] = seen_in(usual, bins, "source")
    assert [seen_in(own, bins, "source") for own in groups] == [{first}, {first}, {"hand"}] and first != "hand"
    assert [seen_in(own, bins, "output.gain", 1) for own in groups] == [{1}, {0.5}, {1}]
    assert [{(each.settings["output.gain"], each.radius) for each in own} for own in groups] == [
        {(1, 0.075)},
        {(0.5, 0.075)},
        {(1, 0.05)},
    ]
    for together in zip(usual, slow, small, strict=True):
        assert len({(each.paired_round, *each.target) for each in together}) == 1
    for before, trial in ((usual[each.paired_round - 1], each) for each in of(trials, "compare") if each.paired_round):
        assert np.abs(np.subtract(trial.start, before.target)).max() <= 0.15
    assert len(usual) == 6 and not any(each.started_inside for each in of(trials, "compare"))
    after = of(trials, "after")
    assert (seen_in(after, bins, "source"), seen_in(after, bins, "output.gain")) == ({first}, {1})
    assert (after[0].radius, after[0].condition, after[0].settings["output.gain"]) == (0.075, None, 1)


def test_alternating_conditions_share_the_outward_targets_and_the_centre():
    trials, _ = simulated(FIRST_FILTER + TWO_GAINS.replace("same_targets = true", 'order = "alternating"'))
    usual, slow = ([each.target for each in of(trials, "compare", name)] for name in ("usual", "slow"))
    assert usual != slow and usual[1::2] == slow[1::2] == [[0.5, 0.5]] * 3


@pytest.mark.parametrize("task", ["centre-out", "grid"])
def test_the_cursor_tasks_are_paired_too(task):
    trials, _ = simulated(f'task = "{task}"' + FIRST_FILTER + TWO_GAINS)
    usual, slow = ([each.target for each in of(trials, "compare", name)] for name in ("usual", "slow"))
    assert usual == slow and len({*map(tuple, usual)}) > 2


def test_blocks_with_the_same_targets_have_them_whatever_fails():
    block = '[[step]]\nblock = "{}"\ntrials = 5\nsame_targets = true\nset = {{ "task.timeout_s" = {} }}\n'
    trials, _ = simulated(block.format("easy", 10) + block.format("hard", 0.8))
    assert {each.outcome for each in of(trials, "hard")} == {"timeout"}
    assert [each.target for each in of(trials, "easy")] == [each.target for each in of(trials, "hard")]


def test_an_interrupted_trial_is_run_again_under_its_condition():
    def freeze_in_the_fourth_trial(link, task):
        report, count = link.report, iter(range(10**6))

        def reporting(shown):
            report(shown)
            if (shown.block, shown.trial) == ("compare", 3) and next(count) == 5:
                link.engine.loop.apply(changes.Freeze(True))
            elif shown.state == "rest" and link.engine.loop.snapshot().is_frozen:
                link.engine.loop.apply(changes.Freeze(False))

        link.report = reporting

    trials, _ = simulated(FIRST_FILTER + TWO_GAINS, before=freeze_in_the_fourth_trial)
    cut, again = [each for each in trials if (each.block, each.trial) == ("compare", 3)]
    assert (cut.outcome, again.outcome) == ("interrupted", "success")
    assert (cut.condition, cut.target) == (again.condition, again.target)

    def design(found):
        return [(each.condition, each.target) for each in of(found, "compare")]

    assert design(trials) == design(simulated(FIRST_FILTER + TWO_GAINS)[0])


def test_nothing_announces_a_catch_trial_and_a_comparison_of_blocks_leaves_it_out():
    text = 'compare = [["baseline", "turned"]]\n[[step]]\nblock = "baseline"\ntrials = 12\nsame_targets = true\n'
    text += '[[step]]\nblock = "turned"\ntrials = 9\nsame_targets = true\nconditions.catch = { share = 0.25 }\n'
    text += 'conditions.delayed = { set = { "output.delay_s" = 0.05 } }'
    events = []
    trials, _ = simulated(text, before=lambda link, _: events.append(link.log.history))
    own = of(trials, "turned")
    assert {after.start_seq - before.end_seq for before, after in itertools.pairwise(own)} == {10}
    catch, blocks = compared(trials, events[0])
    assert (catch["paired"], catch["n_a"], blocks["paired"], blocks["n_b"]) == (False, 3, True, 9)
    assert blocks["mean_b"] == pytest.approx(np.mean([each.bit_rate for each in of(trials, "turned", "delayed")]))


def test_one_conditions_assistance_does_not_reach_into_the_next():
    text = TWO_GAINS.replace('"output.gain"', '"task.assist"').replace('"first" }', '"hand" }')
    trials, _ = simulated(FIRST_FILTER + text)
    assert "interrupted" not in [each.outcome for each in trials]


def test_minutes_end_a_block_after_a_whole_round():
    trials, _ = simulated(FIRST_FILTER + TWO_GAINS.replace("trials = 6", "minutes = 0.5"))
    own = of(trials, "compare")
    assert len(of(trials, "compare", "usual")) == len(of(trials, "compare", "slow"))
    assert own[-3].end_t - own[0].start_t < 30 <= own[-1].end_t - own[0].start_t


def test_a_step_sets_for_good_rests_and_passes_a_wait_that_nobody_could_end():
    steps = '[[step]]\nset = { "output.gain" = 2, "task.target_width" = 0.2 }\n[[step]]\nrest_s = 7\n'
    steps += '[[step]]\nwait = "Fill the bottle"\n'
    trials, bins = simulated(FIRST_FILTER + steps + AFTER, before=lambda _, task: setattr(task, "has_operator", False))
    after = of(trials, "after")
    assert (seen_in(after, bins, "output.gain"), after[0].radius) == ({2}, 0.1)
    assert after[0].start_t - of(trials, "hand")[-1].end_t == pytest.approx(5 + 0.5 + 7)


def test_a_decoder_is_loaded_from_beside_the_file_and_updated(tmp_path):
    settings = Settings(subject={"kind": "features", "channels": 32, "tuning": 2})
    with local_link(settings, 0) as link:
        task_named(reading.parse(FIRST_FILTER, "a", settings), link, settings, 0).run_protocol()
    link.decoder.save(tmp_path / "old.npz")
    text = '[[step]]\nload = "old.npz"\nname = "old"\n[[step]]\nblock = "warm"\ntrials = 20\n'
    text += '[[step]]\nupdate = "old"\nname = "new"\n[[step]]\nblock = "compare"\ntrials = 2\n'
    text += 'conditions = { old = { source = "old" }, new = { source = "new" } }'
    trials, bins = simulated(text, folder=tmp_path)
    assert seen_in(of(trials, "warm") + of(trials, "compare", "old"), bins, "source") == {link.decoder.id}
    assert seen_in(of(trials, "compare", "new"), bins, "source").isdisjoint({link.decoder.id, "hand"})


def test_a_decoder_that_does_not_fit_the_array_is_refused_before_the_first_trial(tmp_path):
    train(SOUND).save(tmp_path / "other.npz")
    tasks = []

    def let_samples_flow(link, task):
        tasks.append(task)
        task.advance("rest")

    with pytest.raises(SpikebandError, match=r"test\.toml: step 3: load: .*32"):
        simulated(FIRST_FILTER + '[[step]]\nload = "other.npz"', folder=tmp_path, before=let_samples_flow)
    assert tasks[0].trials == []
