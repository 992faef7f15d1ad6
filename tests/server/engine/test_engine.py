import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oracles import band_power, noise, tuned_table
from spikeband import SpikebandError, TrainingSettings, train
from spikeband.engine import changes
from spikeband.engine.engine import Engine
from spikeband.features.bin_clock import BinClock
from spikeband.protocol.wire import Block, StreamFormat
from spikeband.settings import Settings


def block(samples, first=0, kind="broadband", rate_hz=30_000, stream=None):
    samples = np.asarray(samples, None if kind == "broadband" else np.float32)
    name = stream or ("hand" if kind == "hand" else "neural")
    return Block(StreamFormat(name, kind, rate_hz, samples.shape[1], samples.dtype.name), first, samples)


def rows(values, first=0, kind="features", **format):
    return block(values, first, kind, 20, **format)


def test_fractional_rates_do_not_drift():
    clock = BinClock(0.05, 24414.0625)
    assert [clock.start(bin) for bin in (1, 2, 64, 64 * 10**12)] == [1221, 2442, 78_125, 78_125 * 10**12]
    assert BinClock(0.03, 1 / 0.03).start(10**9) == 10**9


def test_a_bin_is_published_by_its_last_sample():
    engine, samples = Engine(Settings()), noise(1500, 2)
    assert engine.process(block(samples[:1499])) == []
    [update] = engine.process(block(samples[1499:], 1499))
    assert (update.seq, update.bin, update.t, update.quality, update.position) == (0, 0, 0.05, "ok", None)


@given(st.lists(st.tuples(st.integers(1, 2500), st.booleans()), min_size=2, max_size=12))
def test_gaps_are_counted_exactly_and_whole_bins_are_right(pieces):
    engine, samples = Engine(Settings()), noise(sum(length for length, _ in pieces), 2, offset=5000)
    is_sent = np.repeat([sent for _, sent in pieces], [length for length, _ in pieces])
    updates, first = [], 0
    for length, sent in pieces:
        updates += engine.process(block(samples[first : first + length], first)) if sent else []
        first += length
    sent = np.flatnonzero(is_sent)
    assert engine.missing_samples == (np.ptp(sent) + 1 - len(sent) if len(sent) else 0)
    assert [update.bin for update in updates] == [
        bin for bin in np.unique(sent // 1500) if (bin + 1) * 1500 <= sent[-1] + 1
    ]
    for update in updates:
        start, stop = update.bin * 1500, (update.bin + 1) * 1500
        assert (update.quality in ("ok", "after_gap")) == is_sent[start:stop].all()
        if is_sent[start:stop].all():
            run_start = 1 + max(np.flatnonzero(~is_sent[:start]), default=-1)
            # Before a run its first level is repeated, which is what a settled filter assumes.
            padded = np.vstack([np.tile(samples[run_start], (run_start, 1)), samples[run_start:stop]])
            np.testing.assert_allclose(update.features, band_power(padded)[-1], rtol=1e-4)


def test_features_are_averaged_with_their_sign():
    updates = Engine(Settings(bin_s=0.1)).process(rows([[-1], [-3], [5], [7]]))
    assert [update.features[0] for update in updates] == [-2, 6]


def test_the_hand_drives_each_bin_with_its_own_sample_and_then_holds():
    engine = Engine(Settings())
    engine.process(rows([[0.25], [0.5], [1.5]], kind="hand"))
    updates = engine.process(rows(np.ones((30, 3))))
    assert [update.position for update in updates[:4]] == [[0.25], [0.5], [1.0], [1.0]]
    assert [update.velocity for update in updates[:4]] == [[0], [5], [10], [0]]
    assert [updates[index].quality for index in (1, 2, 29)] == ["ok", "hand_clipped", "no_hand"]
    assert {update.source for update in updates} == {"hand"}


def test_a_decoder_takes_over_at_its_bin_from_where_the_fingers_are():
    table = tuned_table()
    decoder = train(table, settings=TrainingSettings(position_mode="integrate"))
    engine = Engine(Settings())
    engine.loop.apply(changes.Use(decoder, not_before_seq=5))
    engine.process(rows(table.position[:9], kind="hand"))
    updates = engine.process(rows(table.features[:9]))
    assert [update.source for update in updates] == ["hand"] * 5 + [decoder.id] * 4
    np.testing.assert_allclose(
        np.subtract(updates[5].position, updates[4].position), np.multiply(updates[5].velocity, 0.05)
    )


def test_a_restart_is_a_new_epoch_that_repeats_the_first():
    table = tuned_table()
    engine = Engine(Settings(), train(table))
    first, second = (engine.process(rows(table.features[:40])) for _ in range(2))
    assert [(update.seq, update.epoch, update.bin) for update in second[:2]] == [(40, 1, 0), (41, 1, 1)]
    assert [update.position for update in first] == [update.position for update in second]


def test_a_decoder_brings_its_settings_and_refuses_a_conflict():
    table = tuned_table()
    decoder = train(type(table)(table.features, 0.032, table.position))
    assert Engine(Settings(), decoder).settings.bin_s == 0.032
    with pytest.raises(SpikebandError, match=r"bin_s = 0\.032"):
        Engine(Settings(bin_s=0.05), decoder)


def test_frozen_output_stays_put_and_resumes_from_there():
    table = tuned_table()
    engine = Engine(Settings(), train(table, settings=TrainingSettings(position_mode="integrate")))
    before = engine.process(rows(table.features[:20]))[-1]
    engine.loop.apply(changes.Freeze(True))
    frozen = engine.process(rows(table.features[20:40], 20))
    assert {(tuple(each.position), tuple(each.velocity), each.quality) for each in frozen} == {
        (tuple(before.position), (0, 0), "frozen")
    }
    engine.loop.apply(changes.Freeze(False))
    [after] = engine.process(rows(table.features[40:41], 40))
    np.testing.assert_allclose(after.position, np.add(before.position, np.multiply(after.velocity, 0.05)))


class TestSeveralStreams:
    def engine(self):
        return Engine(Settings(streams=("a", "b")))

    def test_they_are_joined_in_the_configured_order(self):
        engine = self.engine()
        assert engine.process(rows([[3], [6]], stream="b")) == []
        updates = engine.process(rows([[1, 2], [4, 5]], stream="a"))
        assert [update.features.tolist() for update in updates] == [[1, 2, 3], [4, 5, 6]]

    def test_a_dead_one_is_waited_for_once_and_is_welcome_back(self):
        engine = self.engine()
        engine.extract(rows([[1]], stream="a"), now=0)
        engine.extract(rows([[2]], stream="b"), now=0)
        assert not engine.extract(rows([[1]], 1, stream="a"), now=1)
        assert not engine.join.ready(1.09)
        assert [bin.flags for bin in engine.join.ready(1.11)] == [("missing:b",)]
        assert [bin.flags for bin in engine.extract(rows([[1]], 2, stream="a"), now=1.12)] == [("missing:b",)]
        engine.extract(rows([[7], [8], [9]], 1, stream="b"), now=1.13)
        [bin] = engine.extract(rows([[1]], 3, stream="a"), now=1.14)
        assert (bin.values.tolist(), bin.flags, engine.join.dropped_bins) == ([1, 9], (), 2)

    def test_their_restarts_make_one_new_epoch(self):
        engine = self.engine()
        updates = [each for _ in range(2) for name in "ab" for each in engine.process(rows([[1], [2]], stream=name))]
        assert [(update.epoch, update.bin, update.quality) for update in updates] == [
            (epoch, bin, "ok") for epoch in (0, 1) for bin in (0, 1)
        ]

    def test_an_unlisted_one_is_refused(self):
        with pytest.raises(SpikebandError, match="'c' is not one of 'a', 'b'"):
            self.engine().process(rows([[1]], stream="c"))
