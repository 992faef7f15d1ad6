"""What each feature costs for a 1 ms block at 30 kSps, alone and side by side."""

from collections.abc import Callable
from typing import Any

import numpy as np
from timing import in_turns

from spikeband.features.bank import binner_for
from spikeband.protocol.wire import StreamFormat
from spikeband.settings import FeatureSettings
from spikeband_clients.display.progress import print_table

CHANNELS = (96, 1024)
CASES: dict[str, dict[str, Any]] = {
    **{name: {"features": [name]} for name in ("sbp", "wsbp", "tcr", "lbtcr", "log_power")},
    "all four": {"features": ["sbp", "wsbp", "tcr", "lbtcr"]},
    "sbp and tcr": {"features": ["sbp", "tcr"]},
    "sbp, blanking": {"blank": {"above_uv": 800}},
    "sbp, common average": {"reference": "average"},
    "sbp, regression by 64": {"reference": "regression", "array_channels": 64},
    "sbp, 4 ms look-ahead": {"lookahead_s": 0.004},
    "lfp": {"features": ["lfp"], "bin_s": 0.02},
}


def job(channels: int, settings: dict[str, Any]) -> Callable[[], object]:
    block = np.random.default_rng(0).normal(0, 100, (30, channels)).astype(np.int16)
    format = StreamFormat("neural", "broadband", 30_000, channels, "int16")
    binner = binner_for(format, FeatureSettings(calibration_s=0.05, **settings))
    binner.add(0, np.tile(block, (500, 1)))  # past the calibration
    return lambda: binner.add(binner.next_sample, block)


def main() -> None:
    seconds = [in_turns({name: job(channels, each) for name, each in CASES.items()}) for channels in CHANNELS]
    rows = [
        [name, *(cell for each in seconds for cell in (each[name] * 1e6, each[name] / each["sbp"]))] for name in CASES
    ]
    columns = ["", *(title for channels in CHANNELS for title in (f"{channels:,} channels, µs", "× sbp"))]
    print_table("Features, one 1 ms block", columns, rows, 2)
    shares = ", ".join(f"{each['sbp and tcr'] / (each['sbp'] + each['tcr']):.2f}" for each in seconds)
    print(f"SBP and crossings together, over the two alone: {shares}")


if __name__ == "__main__":
    main()
