"""A session's history in sentences, for the console and the report alike."""

import json
from collections.abc import Sequence
from datetime import datetime, tzinfo
from typing import Any

from spikeband.engine.update import ASSIST, HAND
from spikeband.protocol.messages import REWARD_NOT_GIVEN
from spikeband.store.session.events import Event
from spikeband_clients.display import words


class Narrator:
    """Give it the events in order. It learns from them what to call each decoder."""

    def __init__(self, zone: tzinfo | None = None) -> None:
        self.names = {HAND: "hand", ASSIST: "the computer"}  # of the sources, by id
        self._zone = zone
        self._work: str | None = None  # the block or protocol under way

    def name(self, source: str) -> str:
        return self.names.get(source, source)

    def clock(self, unix_s: float) -> str:
        return f"{datetime.fromtimestamp(unix_s, self._zone):%H:%M:%S}"

    def tell(self, event: Event) -> str | None:
        """None if another event says the same."""
        detail = event.detail
        match event.kind:
            case "note":
                return f"Note: {detail['text']}"
            case "alarm" | "warning":
                return f"{event.kind.capitalize()}: {words.without_keys(detail['message'])}"
            case "cleared":
                return f"Over: {words.without_keys(detail['message']).partition('. ')[0]}"
            case "freeze":
                return "Output frozen" if detail["frozen"] else "Output resumed"
            case "set":
                return f"Set {words.settings(detail['settings'])}"
            case "condition" if detail["settings"]:
                return f"Set for this block: {words.settings(detail['settings'])}"
            case "condition":
                return "The block's own source and settings have ended"
            case "fitted":
                return f"The external decoder {detail['decoder']} trained on {', '.join(detail['trained_on'])}"
            case "plan":
                return f"Began protocol {detail['name']}, of {len(detail['steps'])} steps"
            case "mask":
                return _mask(detail)
            case "use" | "scheduled" | "trained" | "loaded" | "training_failed" | "bad_swap" | "relearn" | "control":
                return self._about_decoders(event)
            case "use_click":
                scaled = ", scaled to the new level" if "origin" in detail else ""
                return f"Clicks now come from {self.name(detail.get('origin') or detail['source'])}{scaled}"
            case "release":
                return "Let go of the button, because the samples stalled"
            case "protocol":
                return self._about_the_task(detail)
            case "task_lost":
                return "The task program went away"
            case "event" if event.is_free_reward:
                return "Gave a free reward"
            case "event":
                because = detail["data"].get("because") if isinstance(detail["data"], dict) else detail["data"]
                what = "A reward was not given" if detail["name"] == REWARD_NOT_GIVEN else "The task stopped"
                return f"{what}: {words.without_keys(str(because))}"
            case "stream":
                return _stream(detail)
            case "barred" | "admitted":
                return f"{event.kind.capitalize()} {detail['sender']} as the sender of stream {detail['stream']}"
            case "resume":
                return f"The server restarted after a {detail['after']}"
            case "stop":
                return "The server stopped"
        return f"{event.kind}: {json.dumps(detail, ensure_ascii=False)}"

    def _about_decoders(self, event: Event) -> str | None:
        detail = event.detail
        match event.kind:
            case "trained":
                blocks = trained_on(detail)
                on = f", on block{'s' * (len(blocks) > 1)} {', '.join(blocks)}" if blocks else ""
                name = self.names[detail["decoder"]] = f"{detail['method']} {self.clock(event.unix_s)}{on}"
                return "; ".join([f"Trained {name} ({detail['decoder']})", *map(words.without_keys, detail["notes"])])
            case "loaded":
                self.names.setdefault(detail["decoder"], f"{detail['decoder']}, loaded at {self.clock(event.unix_s)}")
                return f"Loaded {detail['decoder']}"
            case "training_failed":
                return f"No {detail['method']} decoder was trained: {words.without_keys(detail['error'])}"
            case "use" if "origin" in detail:
                self.names[detail["source"]] = f"{self.name(detail['origin'])}, scaled at {self.clock(event.unix_s)}"
                return f"Now driven by {self.name(detail['source'])}"
            case "use":
                return f"Now driven by {self.name(detail['source'])}"
            case "scheduled" if detail.get("between"):
                return f"Chose {self.name(detail['source'])}, to take over between {detail['between']}"
            case "bad_swap":
                new, old = self.name(detail["new"]), self.name(detail["old"])
                return f"{new} gives {detail['new_bit_rate']:.2f} bit/s, where {old} gave {detail['old_bit_rate']:.2f}"
            case "relearn":
                return "Accepted the signals' new level"
            case "control" if not detail["failing"]:
                return "The doubt about the subject's control has ended"
        return None

    def _about_the_task(self, progress: dict[str, Any]) -> str | None:
        block, protocol, before = progress["block"], progress["protocol"], self._work
        if block:
            self._work = f"protocol {protocol}" if protocol else f"block {block}"
            length = f", of {progress['total']:,} {progress['unit']}s" if progress.get("total") else ""
            return f"Began block {block}{length}" + (f", in protocol {protocol}" if protocol else "")
        if protocol or not before:
            return None
        self._work = None
        return f"Ended {before}"


def trained_on(detail: dict[str, Any]) -> list[str]:
    """The blocks of a `trained` event. Formats 1 and 2 have only those that were asked for by name."""
    if "trained_on" in detail:
        return detail["trained_on"]
    return [name for name in (detail.get("block"), *detail.get("blocks", ())) if name]


def channels(numbers: Sequence[int]) -> str:
    return ", ".join(map(str, numbers)) or "none"


def _mask(detail: dict[str, Any]) -> str:
    dropped = detail.get("dropped", ())
    text = f"Masked channels: {channels([each for each in detail['channels'] if each not in dropped])}"
    return f"{text}. Dropped by the guard: {channels(dropped)}" if dropped else text


def _stream(detail: dict[str, Any]) -> str | None:
    if detail["kind"] == "hand":
        return f"The hand's stream began, with {detail['channels']} values"
    text = f"Stream {detail['stream']} began: {detail['channels']:,} channels at {detail['rate_hz']:,g} Hz"
    return text if detail.get("sender", "None") == "None" else f"{text}, from {detail['sender']}"
