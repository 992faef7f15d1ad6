"""The protocols that `spikeband task` and `spikeband demo` can run."""

from spikeband_clients.tasks.biofeedback import BiofeedbackTask
from spikeband_clients.tasks.fingers import CarryOverTask, FingerTask, ObservationTask
from spikeband_clients.tasks.task import Task

PROTOCOLS: dict[str, type[Task]] = {
    each.name: each for each in (FingerTask, ObservationTask, CarryOverTask, BiofeedbackTask)
}
