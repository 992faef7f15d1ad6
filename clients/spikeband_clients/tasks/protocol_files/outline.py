"""A protocol in words, with its likely length and the comparisons that it asks for."""

import itertools
from typing import Any

from spikeband.engine.update import HAND
from spikeband.protocol.messages import Comparison, Group, Plan
from spikeband.settings import Settings, live
from spikeband_clients.display import words
from spikeband_clients.tasks.protocol_files import order
from spikeband_clients.tasks.protocol_files.steps import (
    PAUSE_S,
    Block,
    Condition,
    Load,
    Protocol,
    Rest,
    Set,
    Step,
    Train,
    Update,
    Wait,
)
from spikeband_clients.tasks.settings import TaskSettings

REACH_S = 1.0  # about what a practised subject takes to acquire a target (Nason et al. 2020; Willsey et al. 2022)
LONGEST_LINE = 2000


def plan(protocol: Protocol, seed: int) -> Plan:
    """What the session keeps of it."""
    return Plan(
        name=protocol.name,
        text=protocol.text,
        task=protocol.task,
        seed=seed,
        steps=[described(step)[:LONGEST_LINE] for step in protocol.steps],
        comparisons=comparisons(protocol),
        measures=list(dict.fromkeys(protocol.heading.measures)),
    )


def comparisons(protocol: Protocol) -> list[Comparison]:
    found = []
    for number, block in protocol.blocks().items():
        pairs = itertools.combinations(block.conditions, 2) if block.compare is None else block.compare
        found += [Comparison(a=Group(step=number, condition=a), b=Group(step=number, condition=b)) for a, b in pairs]
    groups = {  # a whole block is compared without its catch trials
        block.block: Group(step=number, condition=next(iter(block.regular), None))
        for number, block in protocol.blocks().items()
    }
    return found + [Comparison(a=groups[a], b=groups[b]) for a, b in protocol.heading.compare]


def described(step: Step) -> str:
    match step:
        case Block():
            return _block(step)
        case Train():
            return f"Train {step.train}{_on(step.on)}{_as(step.name)}{_with(step.settings)}"
        case Update():
            return f"Update {step.update}{_on(step.on)}{_as(step.name)}"
        case Load():
            return f"Load {step.load.name}{_as(step.name)}"
        case Set():
            return f"Set {words.settings(step.settings)}"
        case Rest():
            return f"Rest for {step.rest_s:g} s"
        case Wait():
            return f"Wait for the operator: {step.wait}"


def likely_seconds(protocol: Protocol, settings: Settings) -> list[float]:
    """Of each step, if every target takes `REACH_S`, every training fits into its rest, and nobody keeps it waiting."""
    found = []
    for step in protocol.steps:
        seconds = 0.0
        if isinstance(step, Block):
            seconds = _block_seconds(step, settings)
        elif isinstance(step, Train | Update | Load):
            seconds = TaskSettings.of(settings).rest_s
        elif isinstance(step, Rest):
            seconds = step.rest_s
        elif isinstance(step, Set):
            settings = live.replaced(settings, step.settings)
        found.append(seconds)
    return found


def likely_length(protocol: Protocol, settings: Settings) -> str:
    minutes = round(sum(likely_seconds(protocol, settings)) / 60)
    return f"About {minutes} minutes" if minutes > 1 else "A minute or so"


def _block_seconds(block: Block, settings: Settings) -> float:
    task = TaskSettings.of(live.replaced(settings, block.settings))
    trial_s = REACH_S + (task.hand_hold_s if block.source == HAND else task.decoder_hold_s)
    if block.find_gain:
        trial_s += PAUSE_S
    if block.conditions:
        trial_s += PAUSE_S
        if not block.is_in_blocks:  # all but a round's first trial need a movement back to its start
            trial_s += REACH_S * (1 - 1 / len(block.regular))
    trials = order.total(block)
    return min(length for length in (trials and trials * trial_s, block.minutes and 60 * block.minutes) if length)


def _block(block: Block) -> str:
    lengths = []
    if block.trials:
        lengths.append(f"{order.total(block):,} trials")
    if block.minutes:
        lengths.append(f"{block.minutes:.3g} minutes")
    text = f"Block {block.block}: {' or '.join(lengths)}"
    if block.task:
        text += f" of {block.task}"
    if block.source:
        text += f", driven by {block.source}"
    if block.assist:
        text += f", {block.assist:.0%} assisted"
    text += _with(block.settings)
    if block.conditions:
        text += ", in blocks: " if block.is_in_blocks else f", {block.order}: "
        text += ", ".join(_condition(name, each) for name, each in block.conditions.items())
    return text + "; same targets" * block.same_targets + "; blind" * block.blind + "; find the gain" * block.find_gain


def _condition(name: str, condition: Condition) -> str:
    details = [condition.source, words.settings(condition.settings)]
    if condition.share:
        details.append(f"{condition.share:.0%} of the trials")
    text = ", ".join(filter(None, details))
    return f"{name} ({text})" if text else name


def _on(blocks: tuple[str, ...]) -> str:
    return f" on {', '.join(blocks) or 'the last block'}"


def _as(name: str | None) -> str:
    return f", as {name}" if name else ""


def _with(settings: dict[str, Any]) -> str:
    return f", with {words.settings(settings)}" if settings else ""
