"""How often a simulated subject in control is doubted, and how soon one who has lost control is.

`--design` takes the half of the panel that the constants were chosen on.
"""

import sys
from contextlib import suppress

import numpy as np
import recordings

from spikeband import Decoder
from spikeband.protocol.quality import Flag, Quality
from spikeband.protocol.wire import Block
from spikeband.settings import Settings
from spikeband.store.session.reader import Session
from spikeband_analysis.evaluation.parallel import Workers
from spikeband_analysis.studies.closed_loop import LocalLink, local_link
from spikeband_analysis.studies.demo import prepared, with_defaults
from spikeband_analysis.studies.panel import panel
from spikeband_clients.display.progress import print_table
from spikeband_clients.simulation.user import View
from spikeband_clients.tasks.link import Stopped
from spikeband_clients.tasks.movement import MovementTask

TRIALS = {"hand_trials": 200, "kalman_trials": 150, "refit_trials": 150}
SOUND_S, FAULTY_S = 40, 120
FAULTS = ("shuffled", "noise")
SEEDS = range(2)


def qualities(link: LocalLink) -> list[Quality]:
    link.log.flush()
    with Session(link.log.folder) as session:
        return [update.quality for update in session.updates() if update.source != "hand"]


def seconds_still_ok(settings: Settings, seed: int, decoder: Decoder, fault: str) -> float:
    """Of the bins after the fault's start. Noise is each channel's own past, in an order of its own."""
    rng = np.random.default_rng(seed)
    past: list[np.ndarray] = []
    order = rng.permutation(decoder.channels)
    with local_link(settings.replace(adapt={"align": True}), seed, decoder) as link, suppress(Stopped):
        sound_step, sound_bins = link.subject.step, round(SOUND_S / settings.bin_s)

        def step(view: View | None) -> list[Block]:
            hand, neural = sound_step(view)
            if len(past) < sound_bins:
                past.append(neural.samples[0])
                return [hand, neural]
            if fault == "shuffled":
                row = neural.samples[0, order]
            else:
                row = [past[bin][channel] for channel, bin in enumerate(rng.integers(sound_bins, size=len(order)))]
            return [hand, neural._replace(samples=np.array([row], np.float32))]

        link.subject.step = step  # type: ignore[assignment, method-assign]
        link.stop_s = SOUND_S + FAULTY_S
        try:
            MovementTask(link, settings, seed).run_block("test", 1000)
        finally:
            ok_bins = sum(each == "ok" for each in qualities(link)[sound_bins:])
    return ok_bins * settings.bin_s


def one_day(settings: Settings, seed: int) -> list[float]:
    with local_link(settings, seed) as link:
        MovementTask(link, settings, seed).run_protocol()
        sound, decoder = qualities(link), link.decoder
    minutes, doubted = len(sound) * settings.bin_s / 60, np.mean([each.has(Flag.MISFIT) for each in sound])
    return [minutes, 100 * doubted, *(seconds_still_ok(settings, seed, decoder, fault) for fault in FAULTS)]


def main() -> None:
    half = "design" if "--design" in sys.argv else "set-aside"
    members = [*panel([], half), *panel(recordings.of_the_panel(), half)]
    subjects = [prepared(with_defaults(Settings(), {"subject": each.subject, "task": TRIALS})) for each in members]
    days = Workers().map("subjects", one_day, [(each, seed) for each in subjects for seed in SEEDS])
    by_member = np.reshape(days, (len(members), len(SEEDS), -1))
    rows = [
        [member.name, own[:, 0].sum(), own[:, 1].mean(), *own[:, 2:].max(axis=0)]
        for member, own in zip(members, by_member, strict=True)
    ]
    columns = ["subject", "minutes in control", "% of them misfit", *(f"s still ok: {each}" for each in FAULTS)]
    print_table(f"Simulated, {half} subjects, the worse of {len(SEEDS)} seeds", columns, rows)


if __name__ == "__main__":
    main()
