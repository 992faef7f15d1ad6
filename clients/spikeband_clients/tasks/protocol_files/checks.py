"""Whether a protocol's steps fit one another, the settings and the server. It is asked before the first trial."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from spikeband import registry
from spikeband.engine.update import ASSIST, HAND
from spikeband.errors import SpikebandError
from spikeband.settings import Settings, files, live
from spikeband.settings.mistakes import nearest
from spikeband.settings.training import CLICK
from spikeband.store import decoder_files
from spikeband_clients.tasks.plugin import TaskPlugin
from spikeband_clients.tasks.protocol_files.steps import (
    INITIAL,
    Block,
    Load,
    Protocol,
    Rest,
    Set,
    Step,
    Train,
    Update,
    Wait,
)

MOST_ROUNDS = 10_000
_NOT_FOR_THE_HAND = ("output.gain", "output.smoothing_s", "task.assist")


@contextmanager
def within(place: str) -> Iterator[None]:
    """An error in here gets the place before its text."""
    try:
        yield
    except SpikebandError as error:
        raise SpikebandError(f"{place}: {error}") from None


def check(protocol: Protocol, settings: Settings, fingers: int | None = None) -> None:
    """`fingers` is the number of values in a position, where that is known."""
    blocks: list[str] = []
    for number, step in enumerate(protocol.steps, 1):
        with within(f"step {number}"):
            if isinstance(step, Block):
                _check_block(step, step.task or protocol.task, settings, fingers)
                blocks.append(step.block)
            elif isinstance(step, Set):
                settings = _with(settings, step.settings, list(live.values(settings)), fingers)
            elif isinstance(step, Train | Update | Load):
                _check_decoder(step, blocks, settings)
            if isinstance(step, Update) and step.update == HAND:
                raise SpikebandError("update needs a decoder, which the hand is not")
    if not blocks:
        raise SpikebandError("none of its steps runs a block")
    _check_pairs(protocol.heading.compare, blocks, "block")
    for name in {name for pair in protocol.heading.compare for name in pair}:
        if any(block.block == name and len(block.regular) > 1 for block in protocol.blocks().values()):
            raise SpikebandError(f"compare: block {name!r} has several conditions, whose trials cannot be pooled")
        if blocks.count(name) > 1:
            raise SpikebandError(f"compare: several blocks are called {name!r}; give each a name of its own")
    _check_order_of_names(protocol)


def outside_sources(protocol: Protocol) -> dict[str, str]:
    """The sources that none of its steps makes, each with the step and the key that name it first."""
    found: dict[str, str] = {}
    made = {HAND}
    for number, step in enumerate(protocol.steps, 1):
        for key, name in _named_sources(step):
            if name not in made:
                found.setdefault(name, f"step {number}: {key}")
        if isinstance(step, Train | Update | Load) and step.name:
            made.add(step.name)
    return found


def check_sources(protocol: Protocol, known: Collection[str]) -> None:
    """`known` has the sources that a server offers, or can be expected to."""
    for name, place in outside_sources(protocol).items():
        if name in known:
            continue
        if name == INITIAL:
            reason = "this protocol starts from an earlier decoder; give the server one with --decoder, or load one"
        elif name in protocol.heading.external:
            reason = "no external decoder of that name has answered; start it first"
        else:
            choices = ", ".join(dict.fromkeys([HAND, *_given_names(protocol), *known]))
            reason = f"no earlier step makes a decoder of that name; there are {choices}. "
            reason += "If it is an external decoder, list it above the first step under `external`"
        raise SpikebandError(f"{protocol.name}: {place} = {name!r}: {reason}")


def check_updates(protocol: Protocol, unable: Collection[str]) -> None:
    """`unable` has the sources that cannot be trained further."""
    for number, step in enumerate(protocol.steps, 1):
        if isinstance(step, Update) and step.update in unable and step.update in outside_sources(protocol):
            raise SpikebandError(f"step {number}: update = {step.update!r}: that decoder cannot be trained further")


def check_hand(protocol: Protocol, is_driving: bool) -> None:
    """For a server that gets no hand. After a wait for the operator, it might."""
    for number, step in enumerate(protocol.steps, 1):
        if isinstance(step, Wait):
            return
        if isinstance(step, Block) and not step.assist:
            sources = [source for _, source in _named_sources(step)]
            if HAND in sources or (is_driving and not sources):
                raise SpikebandError(f"step {number}: the hand should drive, but no hand position is arriving")
        is_driving = is_driving and isinstance(step, Set | Rest)


def _named_sources(step: Step) -> list[tuple[str, str]]:
    if isinstance(step, Update):
        return [("update", step.update)]
    if not isinstance(step, Block):
        return []
    named = {"source": step.source} | {f"conditions.{name}.source": own.source for name, own in step.conditions.items()}
    return [(key, source) for key, source in named.items() if source]


def _given_names(protocol: Protocol) -> list[str]:
    return [step.name for step in protocol.steps if isinstance(step, Train | Update | Load) and step.name]


def _check_order_of_names(protocol: Protocol) -> None:
    for name, place in outside_sources(protocol).items():
        if name in _given_names(protocol):
            raise SpikebandError(f"{place} = {name!r}: only a later step makes that decoder")


def check_is_movement(task: str) -> None:
    if getattr(registry.load("tasks", task), "kind", None) == "cursor":
        raise SpikebandError(f"the task {task!r} takes no protocol file; the settings of its own section shape its day")


def _check_block(block: Block, task: str, settings: Settings, fingers: int | None) -> None:
    check_is_movement(task)
    plugin = registry.made("tasks", task, TaskPlugin)
    if fingers and plugin.dimensions not in (None, fingers):
        raise SpikebandError(f"task = {task!r} needs a position of {plugin.dimensions} values, not {fingers}")
    if block.trials is None and block.minutes is None:
        raise SpikebandError("a block needs its length, as trials or as minutes")
    allowed = _keys_for_a_block(settings, task)
    _with(settings, block.settings, allowed, fingers)
    for name, condition in block.conditions.items():
        with within(f"conditions.{name}"):
            _with(settings, block.settings | condition.settings, allowed, fingers)
            if (condition.source or block.source) == HAND and (idle := condition.settings.keys() & _NOT_FOR_THE_HAND):
                raise SpikebandError(f"set: {min(idle)} has no effect on the hand")
    if block.find_gain and (block.conditions or block.source == HAND or block.assist or block.go_back):
        raise SpikebandError("find_gain needs a decoder to itself: no conditions, hand, assistance or go_back")
    if block.conditions:
        _check_conditions(block)
    elif needless := block.model_fields_set & {"order", "compare"}:
        raise SpikebandError(f"{min(needless)} is about a block's conditions, and this one has none")


def _check_conditions(block: Block) -> None:
    without_source = [name for name, each in block.conditions.items() if each.source is None]
    if block.source is None and 0 < len(without_source) < len(block.conditions):
        raise SpikebandError(f"conditions.{without_source[0]} needs a source like the others, or the block needs one")
    if block.minutes and block.is_in_blocks:
        raise SpikebandError(f"order = {block.order!r} needs trials alone: minutes could end before the last condition")
    if (block.trials or 0) > MOST_ROUNDS:
        raise SpikebandError(f"trials = {block.trials} is over the limit of {MOST_ROUNDS:,} for each condition")
    if block.go_back:
        raise SpikebandError("go_back would change the decoder in the middle of the conditions")
    if not block.regular or sum(each.share or 0 for each in block.conditions.values()) >= 1:
        raise SpikebandError("conditions: the shares must leave room for a condition without one")
    for name in block.conditions.keys() - {*block.regular}:
        if block.is_in_blocks and len(block.regular) > 1:
            raise SpikebandError(f"conditions.{name}.share needs an interleaved order, or a block for each condition")
        if block.catch_rate(name) > 1 + 1e-9:
            raise SpikebandError(f"conditions.{name}.share is more than that of a condition without one")
        if block.trials and round(block.catch_rate(name) * block.trials) == 0:
            raise SpikebandError(f"conditions.{name}.share comes to no trial at all; raise it, or the trials")
    _check_pairs(block.compare or (), list(block.conditions), "condition")


def _check_pairs(pairs: Collection[tuple[str, str]], names: list[str], what: str) -> None:
    for pair, count in Counter(map(frozenset, pairs)).items():
        if unknown := sorted(pair.difference(names)):
            raise SpikebandError(f"compare: there is no {what} {unknown[0]!r}; there are {', '.join(names)}")
        if len(pair) == 1 or count > 1:
            raise SpikebandError(f"compare: {' and '.join(sorted(pair))} is there twice")


def _check_decoder(step: Train | Update | Load, blocks: list[str], settings: Settings) -> None:
    if step.name in (HAND, ASSIST, INITIAL):
        raise SpikebandError(f"name = {step.name!r} is taken")
    if isinstance(step, Load):
        with within("load"):
            if not step.load.is_file():
                raise SpikebandError(f"there is no file {step.load}")
            decoder_files.read(step.load)
        return
    if not blocks:
        raise SpikebandError("on: no earlier step runs a block to train on")
    for name in step.on:
        if name not in blocks:
            raise SpikebandError(f"on: no earlier step runs a block {name!r}; there are {', '.join(blocks)}")
    if isinstance(step, Train) and step.train == CLICK and step.name:
        raise SpikebandError("name: a click decoder is no source. It stays in use beside whatever drives")
    if isinstance(step, Train):
        _with(settings, step.settings, _section_keys(settings, "training"), None)


def _keys_for_a_block(settings: Settings, task: str) -> list[str]:
    """The live settings of the output and the task, and all of those that only a task reads."""
    keys = [key for key in live.values(settings) if key.partition(".")[0] in ("output", "click", "adapt", "task")]
    return keys + _section_keys(settings, "cursor", registry.section_name(task))


def _section_keys(settings: Settings, *sections: str) -> list[str]:
    return [key for key in files.dotted_keys(type(settings)) if "." in key and key.partition(".")[0] in sections]


def _with(settings: Settings, changes: dict[str, Any], allowed: list[str], fingers: int | None) -> Settings:
    with within("set"):
        for key in changes:
            if key in files.dotted_keys(type(settings)) and key not in allowed:
                raise SpikebandError(f"{key} cannot be set here; these can: {', '.join(allowed)}")
            if key not in allowed:
                raise SpikebandError(f"unknown setting {key[:100]!r}; the nearest is {nearest(key, allowed)!r}")
        settings = live.replaced(settings, changes)
        live.check_together(settings, changes, fingers)
    return settings
