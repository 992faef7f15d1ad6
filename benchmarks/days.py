"""Decoders across real days, how well the feature match foretells their loss, and an injected instability."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import recordings

from spikeband import Decoder, Table, train
from spikeband.decoders.training.pooling import Pooled
from spikeband.engine.monitor.feature_match import ALARM_BELOW
from spikeband.settings import Settings
from spikeband_analysis.evaluation import days
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_clients.display.progress import print_table

# No default was chosen with a decoder from these days.
TRAINED_ON = ("07-18", "07-24", "08-17")
ALIGNED, LABELS_S = Settings().replace(adapt={"align": True}), 60
MIXED_SHARES = (0.25, 0.5, 1.0)
PHASES = {
    "before": "baselineEvaluation",
    "while the lab stabilised": "stabilization",
    "once it had": "stabilizationEvaluation",
    "without its stabiliser": "perturbationEvaluation",
}
WORKERS = Workers(-1, None)


def mixed(table: Table, share: float) -> Table:
    """With this share of the channels in another order."""
    rng, order = np.random.default_rng(0), np.arange(table.features.shape[1])
    chosen = rng.permutation(order)[: round(share * len(order))]
    order[chosen] = np.roll(chosen, 1)
    return dataclasses.replace(table, features=table.features[:, order])


def across_days() -> None:
    wrist = {name[-5:]: table for name, table in recordings.tables() if name.startswith("wrist")}
    pooled = Pooled([wrist[day] for day in TRAINED_ON], TRAINED_ON, as_days=True)
    rows, fits = [], []
    for method in ("network", "kalman"):
        *single, three = WORKERS.map(method, train, [(each, method) for each in (*map(wrist.get, TRAINED_ON), pooled)])
        for name, pairs in {
            "one day": [(own, day) for was, own in zip(TRAINED_ON, single, strict=True) for day in wrist if day != was],
            "three days": [(three, day) for day in wrist if day not in TRAINED_ON],
        }.items():
            calls = [(decoder, wrist[day], ALIGNED, LABELS_S, day) for decoder, day in pairs]
            mean = days.means(scores := WORKERS.map(name, days.compared, calls))
            gains = [each["aligned"]["position_r2"] - each["plain"]["position_r2"] for each in scores]
            cells = [mean[case][measure] for measure in days.R2 for case in days.CASES]
            rows.append([f"{method}, {name}", len(pairs), *cells, min(gains), 100 * mean["aligned"]["held_share"]])
            if (method, name) == ("network", "one day"):
                fits = foretold(scores, single, [wrist[day] for day in wrist if day not in TRAINED_ON])
    columns = [f"{measure[:-3]}\n{case}" for measure in days.R2 for case in days.CASES.values()]
    print_table("Open loop: R² on other days", ["", "pairs", *columns, "least gain\nby align", "% held"], rows, 2)
    print_table("The network's fit", ["", "runs", "fit", "R²", "share with an alarm", "r of fit and R²"], fits, 2)


def foretold(scores: list[dict[str, Any]], decoders: list[Decoder], tables: list[Table]) -> list[list[Any]]:
    cases = {days.CASES[case]: [each[case] for each in scores] for case in ("plain", "aligned")}
    for share in MIXED_SHARES:
        calls = [(decoder, mixed(table, share), ALIGNED) for decoder, table in zip(decoders, tables, strict=True)]
        cases[f"aligned, {share:.0%} of the channels mixed up"] = WORKERS.map("mixed", days.score, calls)
    cases["all"] = list(itertools.chain(*cases.values()))
    rows = []
    for name, runs in cases.items():
        fit, r2 = (np.array([each[key] for each in runs]) for key in ("fit", "position_r2"))
        r = np.corrcoef(fit, np.maximum(r2, 0))[0, 1] if len(runs) > len(decoders) else None
        rows.append([name, len(runs), fit.mean(), r2.mean(), (fit < ALARM_BELOW).mean(), r])
    return rows


def instability() -> None:
    """The decoders learn the direction to the target, from the first two thirds of the bins before the instability."""
    with np.load(recordings.folder() / "instability" / "degenhart-2016-03-25.npz") as file:
        data = dict(file)
    kind, is_perturbed = data["trial_type"][data["trial"]], data["trial_perturbed"][data["trial"]]
    start, end = np.flatnonzero(is_perturbed)[[0, -1]]
    recorded = data["features"][:, data["decoder_channels"]]
    perturbed = data["features"][:, data["perturbed_source_channels"]] + data["perturbed_offsets"]
    unstable = np.where(is_perturbed[:, None], perturbed * ~data["perturbed_silent"], recorded)
    way = data["target"] - data["position"]
    way = np.where(data["cursor_free"][:, None], way / np.linalg.norm(way, axis=1, keepdims=True).clip(1e-9), np.nan)
    taught, run, bin_s, rows = slice(start * 2 // 3), slice(start * 2 // 3, end), float(data["bin_s"]), []
    cases = {
        "no instability": (recorded, Settings()),
        "as trained": (unstable, Settings()),
        "aligned": (unstable, ALIGNED),
    }
    for method in ("kalman", "network"):
        decoder = train(Table(recorded[taught], bin_s, way[taught], is_bounded=False), method)
        for name, (features, settings) in cases.items():
            bins = days.served(decoder, Table(features[run], bin_s), settings)
            decoded = np.array([each.update.position for each in bins])
            cosine = (decoded * way[run]).sum(axis=1) / np.linalg.norm(decoded, axis=1)
            angle = np.degrees(np.arccos(cosine.clip(-1, 1)))
            rows.append([f"{method}, {name}", *(np.nanmean(angle[kind[run] == each]) for each in PHASES.values())])
    print_table("Open loop: mean angle to the target, in degrees", ["", *PHASES], rows, 1)


if __name__ == "__main__":
    instability()
    across_days()
