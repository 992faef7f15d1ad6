"""What is worth knowing before the first trial, from a few seconds of the running server."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spikeband.protocol import limits
from spikeband.settings import Settings
from spikeband.settings.features import SBP
from spikeband_clients.day.settings import RunSettings

RATE_ERROR = 0.05
SBP_UV = 0.3, 300.0  # wider than any electrode's
LATE_SHARE = 0.2  # of a bin
Status = dict[str, Any]


def hours(settings: Settings, free_bytes: int, features: int, neural: Sequence[dict[str, Any]]) -> float:
    """For which a session with these streams has room."""
    raw = sum(each["rate_hz"] * each["channels"] * np.dtype(each["dtype"]).itemsize for each in neural)
    return free_bytes / ((4 * features + 300) / settings.bin_s + settings.record_raw * raw) / 3600


def problems(
    settings: Settings, before: Status, after: Status, features: Sequence[np.ndarray], speed: float
) -> Iterator[str]:
    """`features` are those of the bins between the two statuses."""
    neural = [each for each in after["streams"] if each["kind"] != "hand"]
    if after["state"] != "running" or not features:
        refusal = after["last_rejection"]
        yield f"input: the server refuses it, because {refusal}" if refusal else "input: no samples are arriving"
        return
    free, server = after["free_disk_bytes"], settings.replace(bin_s=after["bin_s"])
    if (room := hours(server, free, len(features[0]), neural)) < RunSettings.of(settings).hours:
        yield f"disk: {free // limits.MIB:,} MB are free, which lasts {room:.1f} hours"
    seconds = (after["sent_ns"] - before["sent_ns"]) / 1e9
    pace = (after["samples"] - before["samples"]) / seconds / sum(each["rate_hz"] for each in neural) / speed
    if abs(pace - 1) > RATE_ERROR + after["bin_s"] / seconds:
        yield f"input rate: samples come at {pace:.2f} times the rate that their stream states"
    if missing := after["missing_samples"] - before["missing_samples"]:
        yield f"input rate: {missing:,} samples went missing in {seconds:.0f} s"
    if after["features"][0] == SBP and neural[0]["kind"] != "features":
        level = float(np.median(np.array(features)[:, : neural[0]["channels"]]))
        if level and not SBP_UV[0] <= level <= SBP_UV[1]:
            yield f"units: the typical channel's SBP is {level:.3g} µV, which no electrode gives; check rig.scale"
        elif not level and settings.reference != "regression":
            yield "units: most channels are flat"
    if not after["has_hand"] and after["source"] == "hand" and not after["field_potential"]:
        yield "hand: none is arriving, so only the observation protocol or an earlier decoder can move the fingers"
    if after["latency_us"] and (late_s := after["latency_us"]["p99"] / 1e6) > LATE_SHARE * after["bin_s"]:
        yield f"latency: a bin takes up to {1000 * late_s:.0f} ms in the server; see `spikeband loadtest`"
