"""A decoder's step and its training, against ezmsg-learn's steady-state ReFIT filter, and the network's."""

import time
from collections.abc import Callable

import numpy as np
from ezmsg.learn.model.refit_kalman import RefitKalmanFilter
from threadpoolctl import threadpool_limits
from timing import in_turns

from spikeband import Table, TrainingSettings, train
from spikeband.decoders.decoder import Decoder, Runner
from spikeband_clients.display.progress import print_table


def table_of(channels: int, bins: int = 9000) -> Table:
    rng = np.random.default_rng(0)
    position = 0.5 + 0.3 * np.sin(np.cumsum(rng.uniform(0, 0.3, (bins, 2)), axis=0))
    state = np.hstack([position, 10 * np.gradient(position, axis=0)])
    return Table(20 + state @ rng.normal(size=(4, channels)) + rng.normal(size=(bins, channels)), 0.05, position)


def peer_fit(table: Table) -> RefitKalmanFilter:
    peer = RefitKalmanFilter(steady_state=True)
    peer.fit(table.features[:-1].astype(float), np.hstack([np.asarray(table.position), table.velocity()])[:-1])
    return peer


def peer_step(table: Table) -> Callable[[], object]:
    peer, state, features = peer_fit(table), np.zeros(4), table.features[0].astype(float)
    return lambda: peer.update(features, *peer.predict(state))


def own_step(decoder: Decoder, table: Table) -> Callable[[], object]:
    z_scorer, runner, features = decoder.new_guard().z_scorer, Runner(decoder), table.features[0]

    def step() -> object:
        runner.read(z_scorer(features, None))
        return runner.step(runner.position)

    return step


def main() -> None:
    rows, settings = [], TrainingSettings(position_mode="integrate")
    with threadpool_limits(1):
        for channels in (96, 1024):
            table = table_of(channels)
            step = own_step(train(table, settings=settings), table)
            ours, peer = in_turns({"ours": step, "peer": peer_step(table)}).values()
            rows.append([f"step, {channels:,} channels (µs)", ours * 1e6, peer * 1e6, peer / ours])
    jobs = {"ours": lambda: train(table, settings=settings), "peer": lambda: peer_fit(table)}
    ours, peer = in_turns(dict(jobs), rounds=5).values()
    rows.append(["training, 1,024 channels and 9,000 bins (s)", ours, peer, peer / ours])
    print_table("Kalman filter", ["", "spikeband", "ezmsg-learn", "times faster"], rows)

    table, started = table_of(96, 12_000), time.perf_counter()
    network = train(table, "network")
    training_s = time.perf_counter() - started
    step_s = in_turns({"step": own_step(network, table)})["step"]
    print_table("Network, 96 channels", ["training on 10 minutes (s)", "step (µs)"], [[training_s, step_s * 1e6]])


if __name__ == "__main__":
    main()
