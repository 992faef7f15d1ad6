import numpy as np
import pytest

from oracles import SOUND
from rig import run_json, take
from spikeband import SpikebandError, TrainingSettings, train


def test_gain_and_smoothing_change_between_two_bins_and_outlast_a_crash(start_server, tmp_path):
    decoder = train(SOUND.rows(slice(400)), "network", TrainingSettings(position_mode="integrate"))
    decoder.save(tmp_path / "decoder.npz")
    arguments = "--decoder", tmp_path / "decoder.npz", "--set", "output.gain=1"
    server = start_server(*arguments)
    feed, plain = server.feed(), decoder.decode(SOUND.features[:40])[1]
    server.send_rows(SOUND.features[:20])
    take(feed, 20)
    for wrong, reason in [
        ({"output.gain": 0.5, "bin_s": 1}, "cannot be set"),
        ({"output.gain": -1}, "output.gain = -1"),
    ]:
        with pytest.raises(SpikebandError, match=reason):
            server.control.set(wrong)
    assert server.control.set({"output.gain": 0.5, "output.smoothing_s": 0.1}) == 20
    server.send_rows(SOUND.features[20:40], 20)
    updates, expected, kept = take(feed, 20), [plain[19]], np.exp(-0.5)
    for velocity in plain[20:]:
        expected.append(kept * expected[-1] + (1 - kept) * 0.5 * velocity)
    np.testing.assert_allclose([each["velocity"] for each in updates], expected[1:], atol=1e-12)
    np.testing.assert_allclose(np.diff([each["position"] for each in updates], axis=0), 0.05 * np.array(expected[2:]))
    server.control.note("so far")
    server.crash()
    for _ in range(2):
        again = server.resumed(*arguments)
        assert again.control.status()["settings"].items() >= {"output.gain": 0.5, "output.smoothing_s": 0.1}.items()
        again.stop()
    assert run_json("verify", server.session)["mismatches"] == 0


@pytest.mark.parametrize(("later", "is_worse"), [(0.6, True), (1.4, False)])
def test_a_clearly_worse_decoder_is_named_and_the_old_one_offered(later, is_worse, decoding_server):
    control = decoding_server.control
    (new,) = control.status()["decoders"]
    place = {"start": [0.5], "target": [0.9], "radius": 0.1, "hold_s": 0.5, "start_t": 0, "end_t": 1, "epoch": 0}
    for trial, rate in enumerate(np.random.default_rng(0).normal([1.5] * 30 + [later] * 12, 0.4)):
        labels = {"block": "a", "trial": trial, "outcome": "success", "source": "old" if trial < 30 else new}
        control.request("trial", **place, **labels, start_seq=trial, end_seq=trial + 1, bit_rate=rate)
    assert [each["request"] for each in control.status()["choices"]] == [{"op": "use", "source": "old"}] * is_worse
    if is_worse:
        decoding_server.status_when(lambda status: "clearly worse" in "".join(status["warnings"]))
