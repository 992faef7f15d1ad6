"""Times several ways of doing one job in turns, so that a noisy machine treats them alike."""

import time
from collections.abc import Callable


def in_turns(jobs: dict[str, Callable[[], object]], rounds: int = 15, round_s: float = 0.02) -> dict[str, float]:
    """Each job's median seconds a call."""
    calls = {name: max(1, round(round_s / _timed(job, 3))) for name, job in jobs.items()}
    times = [{name: _timed(job, calls[name]) for name, job in jobs.items()} for _ in range(rounds)]
    return {name: sorted(each[name] for each in times)[rounds // 2] for name in jobs}


def _timed(job: Callable[[], object], calls: int) -> float:
    started = time.perf_counter()
    for _ in range(calls):
        job()
    return (time.perf_counter() - started) / calls
