"""Each block's results so far."""

from collections.abc import Iterable
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Trial
from spikeband.store.session.reader import Session
from spikeband_clients.tasks.scoring import summarise

RECENT_TRIALS = 40


def logged_trials(folder: str) -> list[Trial]:
    """The trials in a session's log; none if this process cannot read it."""
    try:
        with Session(folder) as session:
            return session.trials()
    except (SpikebandError, OSError):
        return []


class Scoreboard:
    """A trial may be added twice, from the log and from the updates, and counts once."""

    def __init__(self) -> None:
        self._trials: dict[str, dict[tuple[int, int], Trial]] = {}
        self._rows: dict[str, dict[str, Any]] = {}

    def add(self, trials: Iterable[Trial]) -> None:
        changed = set()
        for trial in trials:
            self._trials.setdefault(trial.block, {})[trial.start_seq, trial.trial] = trial
            changed.add(trial.block)
        for name in changed:
            self._rows[name] = _row(name, [trial for _, trial in sorted(self._trials[name].items())])

    def rows(self) -> list[dict[str, Any]]:
        """One summary a block, oldest first."""
        return sorted(self._rows.values(), key=lambda row: row["start_seq"])


def _row(name: str, trials: list[Trial]) -> dict[str, Any]:
    return summarise(name, trials) | {
        "start_seq": trials[0].start_seq,
        "source": trials[-1].source,
        "recent": [trial.outcome for trial in trials[-RECENT_TRIALS:]],
    }
