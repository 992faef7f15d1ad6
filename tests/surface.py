"""What a program can rely on, as plain data. `python tests/surface.py FILE` records it for a new release."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import click
import msgpack
import numpy as np
import zmq
from pydantic import BaseModel

import rig_mocks
from oracles import noise, tuned_table
from rig import RunningServer, run_json
from spikeband import Table
from spikeband.commands import cli
from spikeband.protocol import messages
from spikeband.settings import Settings
from spikeband_analysis.studies import units

STORED = Path(__file__).parent / "formats" / "1"
PACKAGES = ("spikeband", "spikeband_clients", "spikeband_analysis", "spikeband_kernels")
SPECIAL = ("__init__", "__enter__", "__exit__", "__iter__", "__len__", "__aenter__", "__aexit__", "__aiter__")
REQUESTS = {"task": "TaskReport", "trial": "Trial", "train": "Train", "use": "Use", "mask": "Mask", "freeze": "Freeze"}
REQUESTS |= {"note": "Note", "run": "Run", "intend": "Intend", "timing": "Timing"}
REQUESTS |= {op: op.title() for op in ("event", "load", "watch", "drive", "admit", "progress", "set")}


def python():
    found = {}
    for top in map(importlib.import_module, PACKAGES):
        inner = [each.name for each in pkgutil.walk_packages(top.__path__, f"{top.__name__}.") if each.ispkg]
        for package in [top, *map(importlib.import_module, inner)]:
            for name in getattr(package, "__all__", ()):
                found[f"{package.__name__}.{name}"] = _described(getattr(package, name))
    return found


def _described(thing):
    if not inspect.isclass(thing):
        return _signature(thing) if callable(thing) else "attribute"
    if issubclass(thing, BaseModel):
        own = {name for name in dir(thing) if not name.startswith("_") and not hasattr(BaseModel, name)}
        return {name: _described(getattr(thing, name)) for name in own} | dict.fromkeys(thing.model_fields, "attribute")
    if issubclass(thing, Exception):
        return {base.__name__: "base" for base in thing.__mro__}
    names = [name for name in dir(thing) if not name.startswith("_") or name in SPECIAL]
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    return {name: _described(getattr(thing, name)) for name in names} | {each.name: "attribute" for each in fields}


def _signature(function):
    parameters, needed = {}, []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        is_variadic = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        parameters[each.name] = each.kind.name.lower() + (f" {place}" if each.kind <= each.VAR_POSITIONAL else "")
        if each.default is not each.empty:
            parameters[each.name] += " = " + ("a function" if callable(each.default) else repr(each.default))
        elif not is_variadic:
            needed.append(each.name)
    return {"parameters": parameters, "required": needed}


def commands(group=cli.main, prefix=""):
    found, context = {}, click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        flags, needed = {}, []
        for place, each in enumerate(command.params):
            info, is_option = each.to_info_dict(), isinstance(each, click.Option)
            kept = {"type": info["type"]["name"], "default": repr(info["default"]), "multiple": each.multiple}
            kept |= {key: info["type"][key] for key in ("choices", "min", "max") if info["type"].get(key) is not None}
            for flag in each.opts if is_option else [f"argument {place}"]:
                flags[flag] = {key: value for key, value in kept.items() if value is not False}
                needed += [flag] * each.required
        found[prefix + name] = flags | {"required": needed}
        if isinstance(command, click.Group):
            found |= commands(command, f"{name} ")
    return found


def _fields(model, prefix=""):
    """Each key's type, bounds and default."""
    schema, found = model.model_json_schema(), {}
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            found |= _fields(type(field.default), f"{prefix}{name}.")
        else:
            own = schema["properties"][field.alias or name]
            found[prefix + (field.alias or name)] = {key: value for key, value in own.items() if key != "title"}
    return found | ({} if prefix else {"required": schema.get("required", [])})


def settings():
    return _fields(Settings)


def requests():
    return {op: _fields(getattr(messages, name)) for op, name in REQUESTS.items()}


def shape(value):
    """The keys of a reply, with each value's type, or None for null. A list stands for its first item."""
    if isinstance(value, dict):
        return {key: shape(each) for key, each in value.items()}
    if isinstance(value, list):
        return {"[]": shape(value[0])} if value else {}
    return None if value is None else "number" if type(value) in (int, float) else type(value).__name__


def wire(folder):
    """One exchange with a real server that uses every key of a header and every operation."""
    table, replies = tuned_table(100, 3), {}
    with RunningServer(folder / "wire") as server:
        updates, control = server.socket(zmq.SUB, "updates"), server.socket(zmq.REQ, "control")
        updates.subscribe(b"")
        updates.recv_multipart()

        def ask(op, **fields):
            control.send(msgpack.packb({"v": 1, "op": op, "id": 7, **fields}))
            replies[op] = msgpack.unpackb(control.recv())
            assert replies[op]["ok"] == (op != "unknown"), replies[op]

        server.send_rows(table.position, kind="hand")
        server.send_rows(table.features[:1], scale=2, sender="rig", sent_ns=5, quality="gap")
        server.send_rows(table.features[1:], 1, scale=2, sender="rig")
        server.status_when(lambda status: status["latency_us"], bins=100)
        place = {"block": "a", "trial": 0, "epoch": 0, "target": [0.5, 0.5], "radius": 0.1}
        span = {"start_seq": 0, "end_seq": 9, "start_t": 0, "end_t": 1, "start": [0, 0], "hold_s": 0.5}
        ask("train")
        ask("task", state="idle", seq=99, bin=99, takes_requests=True, **place)
        ask("trial", outcome="success", source="hand", **place, **span)
        ask("run", action="block")
        ask("intend", push=[0.5])
        ask("mask", channels=[1])
        ask("status")
        ask("use", source="hand")
        for op in ("freeze", "timing", "unknown"):
            ask(op)
        ask("note", text="last")
        topics = {}
        while "request intend" not in topics:
            topic, body, *values = updates.recv_multipart()
            update = msgpack.unpackb(body)
            topics.setdefault(f"{topic.decode()} {update.get('action', '')}".strip(), (update, values))
    features, (values,) = topics["features"]
    np.testing.assert_allclose(np.frombuffer(values, "<f4"), 2 * table.features[0], rtol=1e-6)
    del topics["status"]
    published = {topic: shape(update) for topic, (update, _) in topics.items()}
    return {"ready": shape(server.endpoints), "replies": shape(replies), "topics": published, "first bin": features}


def outputs(folder):
    """What each command prints with --json."""
    recording, table, demo = folder / "day.bin", folder / "table.npz", folder / "demo"
    small = [f"--set={each}" for each in ("subject.channels=8", "subject.tuning=3", "task.timeout_s=1")]
    small += [f"--set=task.{name}_trials={count}" for name, count in (("hand", 12), ("kalman", 3), ("refit", 2))]
    cursor = ["--protocol=biofeedback", "--set=subject.channels=4", "--record-raw", "--out", folder / "cursor"]
    plan = ("cues=5", "calibration_s=2", "exploration_s=2", "test_blocks=2", "target_s=0.3")
    study = ["--out", folder / "figure.png"]
    loops = [*study, *small, "--seeds=1", "--jobs=1"]
    bump = np.interp(np.arange(2400) % 100, (20, 40, 60, 80), (0, 1, 1, 0))[:, None]
    position = 0.3 + 0.4 * bump * np.eye(2)[np.arange(2400) // 100 % 2]
    Table(position + noise(2400, 2) / 1000, 0.02, position).save(folder / "flexions.npz")
    compare = ["--compare=sbp,tcr", "--noise", "--noise-step-uv=30", "--channel-loss", "--jobs=1"]
    calls = {
        "info": [],
        "keygen": [folder / "key"],
        "simulate": ["--out", recording, "--seconds=8", *small],
        "inspect": [recording],
        "inspect, a table": [STORED / "table.npz"],
        "features": [recording, "--out", table],
        "train": [table, "--out", folder / "decoder.npz"],
        "evaluate": [recording, *compare],
        "classify": [folder / "flexions.npz"],
        "demo": ["--out", demo, *small],
        "demo, biofeedback": [*cursor, *(f"--set=biofeedback.{each}" for each in plan)],
        "verify": [demo],
        "report": [demo],
        "report, biofeedback": [folder / "cursor", folder / "cursor"],
        "export": [demo, "--out", folder / "trials.csv"],
        "loadtest": ["--channels=4", "--seconds=0.3"],
        "study spectrum": study,
        "study power": study,
        "study single-unit": [*study, "--snr=5", "--repeats=1"],
        "study single-unit, a grid": [*study, "--repeats=1", "--jobs=1"],
        "study multi-unit": [*study, "--repeats=1", "--jobs=1"],
        "study closed-loop": loops,
        "study decoders": loops,
        "study drift": [*loops, "--minutes=1"],
    }
    with mock.patch.multiple(units, GRID_RATES_HZ=(5, 20), GRID_SNRS={"peak": (2, 6), "rms": (0.2, 1)}):
        found = {name: run_json(*name.partition(",")[0].split(), *flags) for name, flags in calls.items()}
    with RunningServer(folder / "replayed") as server, rig_mocks.publisher() as rig:
        task = server.child("task", "--trials=1", "--json", *server.flags("updates", "control"))
        server.status_when(lambda status: status["task"])
        server.send_rows(np.zeros((250, 2)), kind="hand")
        server.send_rows(np.ones((250, 2)))
        found["task"] = json.loads(task.stdout.read())
        address = rig.last_endpoint.decode()
        found["bridge"] = run_json("bridge", "falcon", "--address", address, "--seconds=0.1", *server.flags("ingest"))
    with RunningServer(folder / "played") as server:
        found["replay"] = run_json("replay", table, "--speed=max", *server.flags("ingest"))
    return shape(found)


def _without_hashes(keyed):
    """A decoder's id ends in a hash of its weights, whose last bits depend on the processor."""
    return {re.sub(r"-[0-9a-f]{8}$", "-HASH", key): value for key, value in keyed.items()}


def broken(then, now, path=""):
    """Where `now` has lost or changed something of `then`. It may hold more, but may require no more."""
    if isinstance(then, dict) and isinstance(now, dict):
        then, now = _without_hashes(then), _without_hashes(now)
        for key, value in then.items():
            if key == "[]" and not now and not isinstance(value, dict):
                continue  # a list of plain values may be empty in this run
            if key == "enum" and key not in now and now.get("type") == "string":
                continue  # it takes any name now
            if key not in now:
                yield f"{path}/{key} is gone"
            elif key == "required" and isinstance(value, list):
                yield from (f"{path} now requires {each}" for each in now[key] if each not in value)
            else:
                yield from broken(value, now[key], f"{path}/{key}")
    elif isinstance(then, list) and isinstance(now, list) and path.endswith(("choices", "enum", "anyOf")):
        yield from (f"{path} has lost {each}" for each in then if all(any(broken(each, other)) for other in now))
    elif then != now and (path.endswith("default") or not (then is None or (then, now) == ("number", None))):
        yield f"{path} was {then!r} and is {now!r}"


PARTS = {
    "python": lambda folder: python(),
    "commands": lambda folder: commands(),
    "settings": lambda folder: settings(),
    "requests": lambda folder: requests(),
    "wire": wire,
    "outputs": outputs,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = (
            f"{json.dumps(part)}: {{\n"
            + ",\n".join(f" {json.dumps(key)}: {json.dumps(value, sort_keys=True)}" for key, value in found.items())
            + "\n}"
            for part, found in ((part, describe(Path(scratch))) for part, describe in PARTS.items())
        )
        Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
