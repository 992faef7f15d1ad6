import dataclasses
import functools
import json
import signal
import sys
import time
from collections.abc import Generator
from contextlib import ExitStack, closing, suppress
from typing import Any

import click
from pydantic import ValidationError

from spikeband import registry
from spikeband.commands import options
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import REWARD
from spikeband.service.system.scheduling import keep_freed_memory
from spikeband.settings import Settings
from spikeband.settings.mistakes import explain
from spikeband_clients.api.control import Control
from spikeband_clients.api.feed import Feed
from spikeband_clients.api.source import Sender, sender_id
from spikeband_clients.commands.options import with_choices
from spikeband_clients.recordings.choices import Choices, HandCalibration
from spikeband_clients.rigs import blackrock, lsl, meter, open_ephys, pointer, udp
from spikeband_clients.rigs.bridge import OUTPUTS, Bridge, bridges, rig_named
from spikeband_clients.rigs.pulses import INPUT, Pulser, wiring
from spikeband_clients.rigs.reporter import Reporter
from spikeband_clients.rigs.rig import DIGITAL, Request
from spikeband_clients.rigs.settings import RigSettings
from spikeband_clients.rigs.survey import Survey
from spikeband_clients.tasks.settings import TaskSettings


@click.command()
@click.argument("rig", type=click.Choice(bridges()), metavar="RIG")
@click.option("--address", metavar="EP", help="The rig's HOST[:PORT] or endpoint. Default: this machine.")
@click.option("--device", help=f"blackrock: one of {', '.join(blackrock.DEVICES)}. No default.")
@click.option("--group", type=click.Choice(list(blackrock.GROUPS)), help="blackrock: the sample group. Default: 30k.")
@click.option("--reset", is_flag=True, help="blackrock: connect again to a silent device, which may reset it.")
@with_choices("stream", "name", "channels", "kind", "scale", "hand")
@click.option("--hand-only", is_flag=True, help="Send only the --hand, from a device that need not share a clock.")
@click.option("--pulse", "pulses", multiple=True, metavar="EVENT:LINE[:SECONDS]", help="Pulse a line at an event.")
@click.option("--comments", is_flag=True, help="Write each event into the rig's own recording.")
@click.option("--input", "inputs", multiple=True, help="Log the changes of `digital`, or of this column, as events.")
@click.option("--screen", metavar="WxH[+X+Y]", help="pointer: the pixels that it may reach. Default: the whole screen.")
@click.option("--seconds", type=options.Number(), help="Stop after this long. Default: at Ctrl-C.")
@click.option("--survey", type=click.Choice(["quiet", "pulsing"]), hidden=True)  # for `spikeband check`
@options.client_settings("ingest", "updates", "control")
@options.as_json
def bridge(
    rig: str,
    choices: Choices,
    seconds: float | None,
    survey: str | None,
    screen: str | None,
    settings: Settings,
    as_json: bool,
    **flags: Any,
) -> None:
    """Send a rig's samples to the server, or its positions to LSL, UDP or this computer's pointer.

    RIG is blackrock, brand, falcon, intan, lsl, open-ephys or spikeglx.
    serial only pulses; lsl-out and udp-out give positions; pointer moves and clicks this computer's own pointer.
    A bridge waits for its rig and its server, and connects again when either restarts. The bridges are tested
    against stand-ins, and are untried on hardware.

    \b
    Example:
      spikeband bridge udp-out --address 127.0.0.1:5590
      spikeband bridge pointer
      spikeband bridge open-ephys --address tcp://127.0.0.1:5556 --channels 0-95
      spikeband bridge blackrock --device legacy-nsp --hand ainp1:200:3100 --pulse reward:281
      spikeband bridge spikeglx --stream nidq --hand-only --hand XA0:2600:19000
    """
    given = {key: value for key, value in (vars(choices) | flags).items() if value and key != "settings"}
    try:
        wanted = RigSettings.model_validate(RigSettings.of(settings).model_dump() | given)
    except ValidationError as error:
        raise SpikebandError(explain(error)) from None
    own_settings = vars(settings).get(registry.section_name(rig))
    if survey:
        _check(rig, wanted, settings)
        click.echo(json.dumps(Survey(rig, wanted, own_settings, survey == "pulsing").run(seconds or 0)))
        return
    connect = functools.partial(Control, settings.control, keys=settings.keys)
    which = wanted.address, wanted.device, wanted.stream, wanted.name, wanted.hand_only
    gives_rewards = rig not in OUTPUTS and any(name == REWARD for name, _, _ in wiring(wanted))
    connect().close()  # a wrong endpoint or key is an error here, and not in the reporter's thread
    with Reporter(rig, which, connect, _say, gives_rewards) as reporter:
        if rig == "pointer":
            report, line = _point(pointer.Area.parsed(screen) if screen else None, settings, reporter, seconds)
        elif rig in OUTPUTS:
            # [rig] describes the amplifier, so only the flags count here.
            report, line = _give_positions(
                rig, choices.name or "spikeband", flags["address"], settings, reporter, seconds
            )
        else:
            _check(rig, wanted, settings)
            report, line = _take_samples(rig, wanted, own_settings, settings, reporter, seconds)
    if as_json:
        options.print_json(report)
    else:
        click.echo(line)


def _give_positions(
    rig: str, name: str, address: str | None, settings: Settings, reporter: Reporter, seconds: float | None
) -> tuple[dict[str, Any], str]:
    topics = ["position", "event", "status"] if rig == "lsl-out" else ["position"]
    with Feed(*topics, endpoint=settings.updates, keys=settings.keys) as feed:
        if rig == "lsl-out":
            where, steps = (
                f"as the LSL stream {name!r}",
                lsl.publish_positions(feed, name, TaskSettings.of(settings).fingers),
            )
        else:
            where, steps = f"to {address or f'UDP port {udp.PORT}'}", udp.send_positions(feed, address, reporter.warn)
        _say(f"Publishing the positions from {settings.updates} {where}.")
        reporter.alert("rig", None)
        count = _run(steps, seconds)
    return {"positions": count}, f"Published {count:,} positions."


def _point(
    area: pointer.Area | None, settings: Settings, reporter: Reporter, seconds: float | None
) -> tuple[dict[str, Any], str]:
    own = pointer.Pointer(area)
    with Feed(endpoint=settings.updates, keys=settings.keys) as feed:
        _say(f"Moving the pointer over {own.area.width} × {own.area.height} pixels, as {settings.updates} says.")
        reporter.alert("rig", None)
        count = _run(pointer.follow(feed, own, reporter.alert), seconds)
    return {"positions": count}, f"Followed {count:,} positions."


def _take_samples(
    rig: str, wanted: RigSettings, own_settings: Any, settings: Settings, reporter: Reporter, seconds: float | None
) -> tuple[dict[str, Any], str]:
    follow = functools.partial(Feed, endpoint=settings.updates, keys=settings.keys)
    pulser = Pulser(wanted, lambda: follow("event", "status"), reporter.warn, reporter.alert, reporter.notify)
    on_input = functools.partial(_log_input, reporter, wanted)
    request = Request(wanted, reporter.warn, pulser.driving, on_input, follow, own_settings)
    keep_freed_memory()
    with Sender(settings.ingest, keys=settings.keys, is_queued=not wanted.hand_only) as sender:
        sender.sender_id = sender_id(f"bridge {rig}")
        link = Bridge(rig_named(rig), request, sender, _say, reporter.alert)
        with closing(link.steps()) as steps:
            _run(steps if rig == "serial" else meter.metered(steps, link.counts), seconds)
    received = f"Received {link.counts.samples:,} samples; {meter.losses(link.counts)}."
    line = f"Gave {pulser.pulses:,} pulses." if rig == "serial" else received
    return dataclasses.asdict(link.counts) | {"pulses": pulser.pulses}, line


def _check(rig: str, wanted: RigSettings, settings: Settings) -> None:
    for each in wanted.hand:
        HandCalibration.readings(each)
    if wanted.hand_only and not wanted.hand:
        raise SpikebandError("--hand-only needs a --hand for each finger group")
    if (wanted.pulses or wanted.comments) and rig in ("brand", "falcon", "intan", "lsl"):
        raise SpikebandError(f"{rig} has no outputs; `spikeband bridge serial` can give the pulses")
    if rig == "open-ephys" and (reward_s := TaskSettings.of(settings).reward_s):
        for name, line, length in wiring(wanted):
            if name == REWARD and line.isdecimal():
                open_ephys.check_pulse(line, length or reward_s)
    if DIGITAL in wanted.inputs and rig not in ("blackrock", "open-ephys"):
        raise SpikebandError(f"{rig} has no input called {DIGITAL}; name the column that holds the lines, such as SY0")


def _log_input(reporter: Reporter, wanted: RigSettings, sample: int, data: dict[str, Any]) -> None:
    """Only the device of the electrodes counts in their samples. Another's inputs are placed by their arrival."""
    place = {} if wanted.hand_only else {"sample": sample, "stream": wanted.name or "neural"}
    reporter.notify("event", name=INPUT, data=data, **place)


def _run(steps: Generator[Any, None, None], seconds: float | None) -> int:
    """Takes steps until the time is up, Ctrl-C or SIGTERM, which is how a bridge ends. Counts the true ones."""
    count, end = 0, time.perf_counter() + (seconds or float("inf"))
    with suppress(KeyboardInterrupt), closing(steps), ExitStack() as stack:
        # A service manager's SIGTERM must close the rig's session too, and print the losses.
        stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        for step in steps:
            count += bool(step)
            if time.perf_counter() >= end:
                break
    return count


def _say(message: str) -> None:
    # Printed, because the meter keeps its line below what goes through sys.stderr.
    print(message, file=sys.stderr, flush=True)
