"""The order of a block's conditions. A round has one trial of each."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spikeband_clients.tasks.protocol_files.steps import PAUSE_S, Block


class Turn(NamedTuple):
    """One trial's place in the design."""

    condition: str | None
    round: int


def turns(block: Block, rng: np.random.Generator) -> Iterator[Turn]:
    """A block that only its minutes end has more of them than it can use."""
    if not block.conditions:
        rounds = itertools.count() if block.trials is None else range(block.trials)
        return (Turn(None, number) for number in rounds)
    count = block.trials or math.ceil(60 * (block.minutes or 0) / PAUSE_S / len(block.regular))
    return iter(_with_catch_trials(_regular_turns(block, count, rng), block, count, rng))


def total(block: Block) -> int | None:
    """The number of trials, unless minutes alone end the block."""
    if block.trials is None:
        return None
    catches = (round(block.catch_rate(name) * block.trials) for name, each in block.conditions.items() if each.share)
    return block.trials * max(len(block.regular), 1) + sum(catches)


def _regular_turns(block: Block, rounds: int, rng: np.random.Generator) -> list[Turn]:
    names = block.regular
    if block.is_in_blocks:
        return [Turn(name, number) for name in names for number in range(rounds)]
    found = []
    for number in range(rounds):
        places = rng.permutation(len(names)) if block.order == "shuffled" else range(len(names))
        found += [Turn(names[place], number) for place in places]
    return found


def _with_catch_trials(regular: list[Turn], block: Block, rounds: int, rng: np.random.Generator) -> list[Turn]:
    """The rounds are cut into as many stretches as there are catch trials. Each has one, after a random round.

    It is a round by itself, so it begins like any other, and nothing tells the subject that it is coming.
    """
    after: dict[int, list[str]] = defaultdict(list)
    for name, condition in block.conditions.items():
        count = round(block.catch_rate(name) * rounds) if condition.share else 0
        for stretch in range(count):
            after[int(rng.integers(stretch * rounds // count, (stretch + 1) * rounds // count))].append(name)
    found, added = [], 0
    for number, own in itertools.groupby(regular, lambda turn: turn.round):
        found += [Turn(turn.condition, number + added) for turn in own]
        for name in after[number]:
            added += 1
            found.append(Turn(name, number + added))
    return found
