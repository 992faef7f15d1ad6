"""The simulated subject's wait for the task."""

import itertools
from types import SimpleNamespace

from spikeband_clients.simulation import live


def test_the_subject_does_not_wait_for_a_task_that_lost_its_position_in_a_crash(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(live, "time", SimpleNamespace(perf_counter=lambda: next(clock) / 10))
    position = {"topic": "position", "epoch": 0, "bin": 7, "position": [0.4], "velocity": [0.0]}
    report = {"topic": "task", "state": "reach", "takes_requests": True, "seq": 6, "bin": 6, "epoch": 0}
    updates = iter([position, *[report] * 1000])
    feed = SimpleNamespace(status={"epoch": 1}, get=lambda timeout_s: next(updates) if timeout_s > 0 else None)
    assert list(live.Screen(feed, has_task=True).view(7).position) == [0.4]


def test_the_subject_does_not_wait_for_a_dead_tasks_reports_from_the_task_that_replaces_it():
    position = {"topic": "position", "epoch": 0, "bin": 7, "position": [0.4], "velocity": [0.0]}
    last = {"topic": "task", "state": "reach", "takes_requests": False, "seq": 6, "bin": 6, "epoch": 0}
    updates = [last, position, last | {"state": "idle", "seq": None, "bin": None}]
    feed = SimpleNamespace(status={"epoch": 0}, get=lambda timeout_s: updates.pop(0) if timeout_s > 0 else None)
    assert list(live.Screen(feed, has_task=True).view(7).position) == [0.4]
