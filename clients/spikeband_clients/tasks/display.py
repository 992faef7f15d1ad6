"""A task's progress and results in the terminal."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from spikeband.messages import Trial
from spikeband_clients import progress
from spikeband_clients.tasks.scoring import by_block, summarise
from spikeband_clients.tasks.task import Task


@contextmanager
def live_progress(task: Task) -> Iterator[None]:
    """A bar for each block, with its running means and the last trial's measures."""
    with progress.bars() as bars:
        block: list[Trial] = []

        def on_block(name: str, trials: int) -> None:
            block.clear()
            bars.add_task(f"{name:8}", total=trials, detail="")

        def on_trial(trial: Trial) -> None:
            block.append(trial)
            means, shown = summarise(trial.block, block), progress.shown
            detail = (
                f"{shown(means['bit_rate'])} bit/s, success {shown(means['success_rate'])} | last: {trial.outcome}, "
                f"acquired {shown(trial.acquisition_s)} s, reached {shown(trial.time_to_target_s)} s, "
                f"orbit {shown(trial.orbiting_s)} s, path {shown(trial.path_efficiency)}"
            )
            bars.update(bars.task_ids[-1], completed=means["trials"], detail=detail)

        task.on_block, task.on_trial, task.on_note = on_block, on_trial, bars.console.print
        yield


def summaries(trials: Sequence[Trial]) -> list[dict[str, Any]]:
    return [summarise(name, block) for name, block in by_block(trials).items()]


COLUMNS = {
    "name": "block",
    "trials": "trials",
    "started_inside": "began\ninside",
    "success_rate": "success",
    "acquisition_s": "acquire\n(s)",
    "time_to_target_s": "reach\n(s)",
    "orbiting_s": "orbit\n(s)",
    "path_efficiency": "path\neff.",
    "bit_rate": "bit/s",
    "bit_rate_sum": "bit/s\nsummed",
}


def print_blocks(title: str, blocks: list[dict[str, Any]]) -> None:
    progress.print_table(title, list(COLUMNS.values()), ([block[key] for key in COLUMNS] for block in blocks))
