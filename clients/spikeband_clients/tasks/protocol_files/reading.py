"""From a protocol file's text to its steps, with errors that name the step and the key."""

import dataclasses
import re
import reprlib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from spikeband import registry
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.settings import Settings, files
from spikeband.settings.base import Section
from spikeband.settings.mistakes import nearest
from spikeband_clients.api.examples import SHIPPED
from spikeband_clients.tasks.plugin import TaskPlugin
from spikeband_clients.tasks.protocol_files import checks
from spikeband_clients.tasks.protocol_files.steps import KINDS, Block, Condition, Heading, Load, Protocol, Step
from spikeband_clients.tasks.settings import TaskSettings

Model = TypeVar("Model", bound=Section)
FOR_BUTTONS = ("find-gain", "recover", "recover-pointer")  # our files that the console and the alerts start by name
_OWN_FILES = ("cursor", "person")  # the tasks that have a file of their own name
_FILES = {"hand": "fingers", "watching": "observation", "decoder": "carry-over"}  # by what a task begins with
_SETTING = re.compile(r"\$(\w+)\.(\w+)")


def read(path: Path, settings: Settings, task: str = "fingers") -> Protocol:
    if not path.is_file():
        raise SpikebandError(f"there is no protocol file {path}")
    return parse(files.text_of(path), path.name, settings, task, path.parent)


def shipped(name: str) -> str:
    return (SHIPPED / "protocols" / f"{name}.toml").read_text("utf-8")


def of_task(name: str, settings: Settings, text: str | None = None, can_fine_tune: bool = True) -> Protocol:
    """An installed task's own protocol, which is one of our files unless its `text` is given.

    `can_fine_tune` is about the decoder that it starts from, if it starts from one.
    """
    checks.check_is_movement(name)
    plugin = registry.made("tasks", name, TaskPlugin)
    file = name if name in _OWN_FILES else _FILES[plugin.begins_with]
    if plugin.begins_with == "decoder" and not can_fine_tune:
        file = "carry-over-anew"
    protocol = parse(text or shipped(file), name, settings, name)
    if plugin.then is None:
        return protocol
    last = Block(block=plugin.then, task=plugin.then, trials=TaskSettings.of(settings).refit_trials, go_back=True)
    return dataclasses.replace(protocol, steps=(*protocol.steps, last))


def parse(text: str, name: str, settings: Settings, task: str = "fingers", folder: Path | None = None) -> Protocol:
    """It is checked as far as it can be without a server. A path in it starts at `folder`, and needs one."""
    if len(text) > limits.PROTOCOL_CHARACTERS:
        raise SpikebandError(f"{name} is over the limit of {limits.PROTOCOL_CHARACTERS:,} characters for a protocol")
    tree = files.parsed(text, name)
    with checks.within(name):
        if isinstance(tree.get("version"), int) and tree["version"] > 1:
            raise SpikebandError(f"it has format version {tree['version']}, which needs a newer spikeband")
        tables = tree.pop("step", None)
        heading = _validated(Heading, tree, "step")
        if not (tables and isinstance(tables, list) and all(isinstance(each, dict) for each in tables)):
            raise SpikebandError("it needs steps, each under a line that says [[step]], with two brackets")
        if len(tables) > limits.PROTOCOL_STEPS:
            raise SpikebandError(f"it has {len(tables)} steps, over the limit of {limits.PROTOCOL_STEPS}")
        steps = []
        for number, table in enumerate(tables, 1):
            with checks.within(f"step {number}"):
                steps.append(_step(table, settings, folder))
        protocol = Protocol(name[: limits.NAME_LENGTH], text, heading.task or task, heading, tuple(steps), folder)
        checks.check(protocol, settings)
    return protocol


def _step(table: dict[str, Any], settings: Settings, folder: Path | None) -> Step:
    kinds = [key for key in KINDS if key in table]
    if len(others := [key for key in kinds if key != "set"]) > 1:
        raise SpikebandError(f"it has both {others[0]} and {others[1]}; begin each step with a line [[step]]")
    if not others and table.keys() != {"set"}:
        known = {key for model in KINDS.values() for key in _keys(model)}
        unknown = [key for key in table if key not in known]
        hint = (
            f". Its key {unknown[0]!r} is unknown; the nearest is {nearest(unknown[0], sorted(known))!r}"
            if unknown
            else ""
        )
        raise SpikebandError(f"it does not say what it does, by one of the keys {', '.join(KINDS)}{hint}")
    model = KINDS[kinds[0]]
    for key in table:
        if key in _keys(Heading) and key not in _keys(model):
            raise SpikebandError(f"{key} is no key of this step. For the whole file, put it above the first [[step]]")
    step = _validated(model, {key: _resolved(key, value, settings) for key, value in table.items()})
    if not isinstance(step, Load):
        return step
    if folder is None:
        raise SpikebandError(
            "load: a protocol that was sent from a page or a program cannot name other files. "
            "Start the console with --protocol, or load the decoder yourself and give its id as the source"
        )
    return step.model_copy(update={"load": folder / step.load.expanduser()})


def _resolved(key: str, value: Any, settings: Settings) -> Any:
    """Text such as "$task.method" stands for that setting's value."""
    found = _SETTING.fullmatch(value) if isinstance(value, str) else None
    if found is None:
        return value
    section = getattr(settings, found[1], None)
    if not isinstance(section, Section) or not hasattr(section, found[2]):
        known = list(files.dotted_keys(type(settings)))
        raise SpikebandError(f"{key} = {value!r}: there is no such setting; the nearest is {nearest(value, known)!r}")
    return getattr(section, found[2])


def _keys(model: type[Section]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


def _validated(model: type[Model], table: dict[str, Any], *further_keys: str) -> Model:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        # A key that is misspelt is also one that is missing.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    location = [part for part in first["loc"] if isinstance(part, str) and part != "[key]"]
    key = reprlib.repr(".".join(location)) if len(location[-1]) > 100 else ".".join(location)
    if first["type"] == "extra_forbidden":
        known = [*_keys(model), *further_keys] if len(location) == 1 else _keys(Condition)
        hint = '. A setting goes under set, as in set = { "output.gain" = 0.5 }' if _is_section(location[-1]) else ""
        raise SpikebandError(f"unknown key {key!r}; the nearest is {nearest(location[-1], known)!r}{hint}")
    reason = first["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if location[0] == "compare" and first["type"] in ("missing", "tuple_type", "too_long", "list_type"):
        raise SpikebandError('compare should be a list of pairs, as in [["a", "b"], ["a", "c"]]')
    if first["type"] in ("model_type", "dict_type"):
        reason = 'should be a table, as in conditions.slow = { source = "first" }'
    raise SpikebandError(f"{key} = {reprlib.repr(first['input'])}: {reason}")


def _is_section(key: str) -> bool:
    return key.partition(".")[0] in ("output", "click", "adapt", "training", "cursor", "task")
