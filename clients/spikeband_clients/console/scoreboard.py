"""Each block's results so far."""

from collections.abc import Iterable
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.protocol.messages import Trial
from spikeband.store.session.reader import Session
from spikeband_clients.tasks.scoring import with_totals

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
        self._rows: dict[str, list[dict[str, Any]]] = {}

    def add(self, trials: Iterable[Trial]) -> None:
        changed = set()
        for trial in trials:
            self._trials.setdefault(trial.block, {})[trial.start_seq, trial.trial] = trial
            changed.add(trial.block)
        for name in changed:
            self._rows[name] = _rows([trial for _, trial in sorted(self._trials[name].items())])

    def rows(self) -> list[dict[str, Any]]:
        """Each block's summaries, the oldest block first. Its last one covers all of it."""
        return [row for rows in sorted(self._rows.values(), key=lambda rows: rows[0]["start_seq"]) for row in rows]


def _rows(trials: list[Trial]) -> list[dict[str, Any]]:
    recent = [trial.outcome for trial in trials[-RECENT_TRIALS:]]
    return [row | {"start_seq": trials[0].start_seq, "recent": recent} for row in with_totals(trials)]
