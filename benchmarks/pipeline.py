"""ezmsg as a whole running pipeline beside the server, on the same blocks: transport, filter, bins and decoder."""

import asyncio
import time
from collections.abc import AsyncGenerator
from typing import Any

import ezmsg.core as ez
import numpy as np
from decoder import peer_step, table_of
from ezmsg.sigproc.binned_aggregate import BinnedAggregate
from ezmsg.sigproc.butterworthfilter import ButterworthFilter
from ezmsg.sigproc.math.abs import Abs
from ezmsg.util.messages.axisarray import AxisArray

from spikeband.settings import Settings
from spikeband_clients.display.progress import print_table
from spikeband_clients.loadtest.generator import Load
from spikeband_clients.loadtest.measure import measure

SECONDS, WARM_UP_BINS = 6, 20


class Width(ez.Settings):  # type: ignore[misc]
    channels: int


class Rig(ez.Unit):  # type: ignore[misc]
    """Sends paced blocks and times the answers, as the load test's generator does."""

    SETTINGS = Width
    BLOCKS, POSITIONS = ez.OutputStream(AxisArray), ez.InputStream(tuple)

    @ez.publisher(BLOCKS)  # type: ignore[untyped-decorator]
    async def send(self) -> AsyncGenerator[Any, None]:
        blocks, self.sent, self.answers = Load(self.SETTINGS.channels, SECONDS).blocks(), list[float](), list[tuple]()
        began = time.perf_counter()
        for index in range(1000 * SECONDS):
            await asyncio.sleep(began + index / 1000 - time.perf_counter())
            if index % 50 == 49:
                self.sent.append(time.perf_counter())
            axes = {"time": AxisArray.TimeAxis(fs=30_000, offset=index / 1000)}
            yield self.BLOCKS, AxisArray(blocks[index % len(blocks)], dims=["time", "ch"], axes=axes)
        await asyncio.sleep(0.5)
        raise ez.NormalTermination

    @ez.subscriber(POSITIONS)  # type: ignore[untyped-decorator]
    async def receive(self, answer: tuple) -> None:
        self.answers.append((time.perf_counter(), answer[1]))


class Kalman(ez.Unit):  # type: ignore[misc]
    """ezmsg-learn's filter. Its own unit would need the model as a pickle."""

    SETTINGS = Width
    BINS, POSITIONS = ez.InputStream(AxisArray), ez.OutputStream(tuple)

    async def initialize(self) -> None:
        self.step = peer_step(table_of(self.SETTINGS.channels, 3000))

    @ez.subscriber(BINS)  # type: ignore[untyped-decorator]
    @ez.publisher(POSITIONS)  # type: ignore[untyped-decorator]
    async def decode(self, bins: AxisArray) -> AsyncGenerator[Any, None]:
        for _ in bins.data:
            yield self.POSITIONS, (self.step(), time.process_time())


class Stages(ez.Collection):  # type: ignore[misc]
    SETTINGS = Width
    BLOCKS, POSITIONS = ez.InputStream(AxisArray), ez.OutputStream(tuple)
    FILTER = ButterworthFilter(order=2, cuton=300, cutoff=1000, coef_type="sos")
    ABS, BINS, KALMAN = Abs(), BinnedAggregate(bin_duration=0.05), Kalman()

    def configure(self) -> None:
        self.KALMAN.apply_settings(self.SETTINGS)

    def network(self) -> Any:
        return [
            (self.BLOCKS, self.FILTER.INPUT_SIGNAL),
            (self.FILTER.OUTPUT_SIGNAL, self.ABS.INPUT_SIGNAL),
            (self.ABS.OUTPUT_SIGNAL, self.BINS.INPUT_SIGNAL),
            (self.BINS.OUTPUT_SIGNAL, self.KALMAN.BINS),
            (self.KALMAN.POSITIONS, self.POSITIONS),
        ]


def peer(channels: int) -> tuple[float, float]:
    """The median latency in µs, and the cores that the stages' process takes."""
    rig, stages = Rig(Width(channels)), Stages(Width(channels))
    connections = [(rig.BLOCKS, stages.BLOCKS), (stages.POSITIONS, rig.POSITIONS)]
    ez.run(RIG=rig, STAGES=stages, connections=connections, process_components=[stages])
    arrived, cpu_s = np.array(rig.answers[WARM_UP_BINS:]).T
    latency = np.median(arrived - rig.sent[WARM_UP_BINS:][: len(arrived)])
    return 1e6 * float(latency), float(np.ptp(cpu_s) / np.ptp(arrived))


def main() -> None:
    rows = []
    for channels in (96, 1024):
        ours, (latency_us, cores) = measure(Load(channels, SECONDS), Settings()), peer(channels)
        p50 = ours["latency_us"]["p50"]
        rows.append([channels, round(p50), round(latency_us), latency_us / p50, ours["cpu_cores"], cores])
    print_table("Whole pipelines", ["channels", "p50 µs", "ezmsg", "ratio", "cores", "ezmsg"], rows)


if __name__ == "__main__":
    main()
