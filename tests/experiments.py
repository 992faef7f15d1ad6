"""Protocols for the tests, and what must hold of any session that ran one."""

import bisect
from pathlib import Path

from spikeband import Session
from spikeband.settings import Settings
from spikeband_analysis.studies.closed_loop import local_link
from spikeband_clients.tasks.protocol_files import reading
from spikeband_clients.tasks.protocols import task_named

SHIPPED = Path(__file__).parents[1] / "protocols"
SUBJECT = {"kind": "features", "channels": 32, "tuning": 2}
SUBJECT_FLAGS = [part for key, value in SUBJECT.items() for part in ("--set", f"subject.{key}={value}")]
FIRST_FILTER = """
[[step]]
block = "hand"
source = "hand"
trials = 24

[[step]]
train = "kalman"
name = "first"
"""
TWO_GAINS = """
[[step]]
block = "compare"
trials = 6
same_targets = true
conditions.usual = { source = "first" }
conditions.slow = { source = "first", set = { "output.gain" = 0.5 } }
"""


def simulated(text, seed=0, folder=None, before=lambda link, task: None, **settings):
    """Runs a protocol in this process. Returns its trials, and what was in force in each bin."""
    settings = Settings(**{"subject": SUBJECT} | settings)
    with local_link(settings, seed) as link:
        task = task_named(reading.parse(text, "test.toml", settings, folder=folder), link, settings, seed)
        before(link, task)
        task.run_protocol()
        link.log.flush()
        with Session(link.log.folder) as session:
            return session.trials(), in_force(session)


def in_force(session):
    """By epoch and seq: the source, and every setting that was set, read from the log's bins and plain `set` events."""
    sets = session.events("set")
    states = [{}]
    for event in sets:
        states.append(states[-1] | event.detail["settings"])
    seqs = [event.seq for event in sets]
    return {
        (each.epoch, each.seq): states[bisect.bisect_right(seqs, each.seq)] | {"source": each.source}
        for each in session.updates()
    }


def seen_in(trials, bins, key, default=None):
    """The values that this had in any bin of these trials."""
    places = ((each.epoch, seq) for each in trials for seq in range(each.start_seq, each.end_seq + 1))
    return {bins[place].get(key, default) for place in places if place in bins}


def of(trials, block, condition=None):
    """The finished ones."""
    found = [each for each in trials if each.block == block and each.outcome != "interrupted"]
    return [each for each in found if condition in (None, each.condition)]
