"""A task's progress and results in the terminal."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from spikeband.protocol.messages import Trial
from spikeband_clients.display import progress
from spikeband_clients.tasks.scoring import by_block, by_condition, summarise, was_changed
from spikeband_clients.tasks.task import Task


@contextmanager
def live_progress(task: Task) -> Iterator[None]:
    """A bar for each block, with its running means and the last trial's measures."""
    with progress.bars() as bars:
        block: list[Trial] = []

        def on_block(name: str, trials: int | None) -> None:
            block.clear()
            bars.add_task(f"{name:13}", total=trials, detail="")

        def on_trial(trial: Trial) -> None:
            block.append(trial)
            means, shown = summarise(trial.block, block), progress.shown
            detail = (
                f"{shown(means['bit_rate'])} bit/s, success {shown(means['success_rate'])} | last: {trial.outcome}, "
                f"acquired {shown(trial.acquisition_s)} s, reached {shown(trial.time_to_target_s)} s, "
                f"orbit {shown(trial.orbiting_s)} s, path {shown(trial.path_efficiency)}"
            )
            if trial.choices:
                detail = f"{shown(means['achieved_bit_rate'])} bit/s achieved | last: {trial.outcome}"
            if trial.distance is not None:
                detail = f"distance {shown(means['distance'], 3)}"
            if task.is_blind:
                detail = "blind"
            bars.update(bars.task_ids[-1], completed=means["trials"], detail=detail)

        task.on_step = lambda: bars.advance(bars.task_ids[-1])
        task.on_block, task.on_trial, task.on_note = on_block, on_trial, bars.console.print
        yield


def summaries(trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """Of each block, with those of its conditions under `by_condition`."""
    found = []
    for name, block in by_block(trials).items():
        groups = {condition: own for condition, own in by_condition(block).items() if condition is not None}
        found.append(summarise(name, block) | {"by_condition": [summarise(*group) for group in groups.items()]})
    return found


OWN_COLUMNS = 8
COLUMNS = {
    "name": "block",
    "trials": "trials",
    "started_inside": "began\ninside",
    "assisted": "assisted",
    "success_rate": "success",
    "acquisition_s": "acquire\n(s)",
    "time_to_target_s": "reach\n(s)",
    "orbiting_s": "orbit\n(s)",
    "path_efficiency": "path\neff.",
    "bit_rate": "bit/s",
    "bit_rate_sum": "bit/s\nsummed",
    "achieved_bit_rate": "achieved\nbit/s",
    "distance": "distance",
    "ric": "RIC",
}


def table(blocks: list[dict[str, Any]]) -> tuple[list[str], list[list[Any]]]:
    """The headings and rows of the measures that any block has, with the means of a task's own fields."""
    unremarkable = {"started_inside": 0, "assisted": 0}
    shown = [key for key in COLUMNS if any(block.get(key) not in (None, unremarkable.get(key)) for block in blocks)]
    shown, own = shown or ["name"], list({key: None for block in blocks for key in block["own"]})[:OWN_COLUMNS]
    rows = [[*map(block.get, shown), *map(block["own"].get, own)] for block in blocks]
    return [*map(COLUMNS.__getitem__, shown), *own], rows


def print_blocks(title: str, blocks: list[dict[str, Any]]) -> None:
    rows = []
    for block in blocks:
        rows += [each | {"name": f"{block['name']}: {each['name']}"} for each in block.get("by_condition", ())] or [
            block
        ]
    progress.print_table(title, *table(rows))
    if mixed := [block["name"] for block in blocks if was_changed(block)]:
        click.echo(f"The decoder or the settings changed within {', '.join(mixed)}; `spikeband report` has each part.")
