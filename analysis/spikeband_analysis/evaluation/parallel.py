"""Sweeps on every core, or on a Dask cluster. The results are the same either way."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib
from threadpoolctl import threadpool_limits

from spikeband.errors import SpikebandError, require
from spikeband_clients.display import progress

Result = TypeVar("Result")


def _on_one_thread(function: Callable[..., Result], arguments: tuple) -> Result:
    # The rounding of a matrix product depends on how many threads share it.
    with threadpool_limits(1):
        return function(*arguments)


@dataclass(frozen=True)
class Workers:
    jobs: int = -1  # all cores
    scheduler: str | None = None

    def map(
        self, description: str, function: Callable[..., Result], calls: Sequence[tuple], is_light: bool = False
    ) -> list[Result]:
        """In order. Light work stays in this process, where starting workers would take longer than it does."""
        results: Any
        with ExitStack() as stack:
            if self.scheduler:
                distributed = require("distributed", "dask")
                try:
                    client = stack.enter_context(distributed.Client(self.scheduler, timeout=10))
                except (OSError, ValueError) as error:
                    raise SpikebandError(f"no Dask scheduler answers at {self.scheduler}: {error}") from None
                futures = [client.submit(_on_one_thread, function, call, pure=False) for call in calls]
                results = (future.result() for future in futures)
            else:
                parallel = joblib.Parallel(1 if is_light or len(calls) == 1 else self.jobs, return_as="generator")
                results = parallel(joblib.delayed(_on_one_thread)(function, call) for call in calls)
            return list(progress.tracked(results, description, len(calls)))
