"""Where a session stands: what the operator last said, and all else that going on with it needs."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from spikeband.engine.update import HAND
from spikeband.errors import SpikebandError
from spikeband.protocol.messages import REWARD, Trial
from spikeband.protocol.wire import StreamFormat
from spikeband.settings import FeatureSettings, TrainingSettings
from spikeband.settings.features import CALIBRATED
from spikeband.settings.files import flatten
from spikeband.settings.server import ServerSettings
from spikeband.store.decoder_files import Decoder
from spikeband.store.session.reader import Session

# The session's bins and raw samples must mean the same throughout.
_FIXED = (*FeatureSettings.model_fields.keys() - {*CALIBRATED}, "rail_uv")


@dataclass
class LeftOut:
    """The channels that the operator does not want read."""

    masked: list[int] = field(default_factory=list)  # by a `mask` request
    excluded: list[int] = field(default_factory=list)  # by the mask of an earlier training

    def for_training(self, settings: TrainingSettings) -> list[int]:
        """Only an empty mask that is given in so many words brings the excluded ones back."""
        is_cleared = "mask" in settings.model_fields_set and not settings.mask
        return sorted({*settings.mask, *self.masked, *(() if is_cleared else self.excluded)})

    @classmethod
    def of(cls, session: Session) -> "LeftOut":
        if events := session.events("left_out"):
            return cls(**events[-1].detail)
        # Format 1 did not tell the operator's mask from the channels dropped for their health.
        masks = session.events("mask") if not session.tally else []
        return cls(masks[-1].detail["channels"] if masks else [])


class ResumeState:
    def __init__(self, session: Session) -> None:
        events = session.events()
        latest = {event.kind: event for event in events}
        self.was_stopped = bool(events) and events[-1].kind == "stop"
        last = next(session.updates(max(0, session.counts("bins")[1])), None)
        # A stop or an earlier resume may know of bins that the log has lost.
        self.seq = max([last.seq + 1 if last else 0, *(each.seq for each in events if each.kind in ("stop", "resume"))])
        self.position = last.position if last else None
        epochs = [event.detail.get("epoch", -1) for event in events]
        epochs += [file.description.epoch for file in session.raw_files()]
        self.epoch = 1 + max([*epochs, last.epoch if last else -1])
        self.streams: dict[str, StreamFormat] = session.streams()
        self.left_out = LeftOut.of(session)
        self.is_frozen = "freeze" in latest and latest["freeze"].detail["frozen"]
        self.source: str = latest["use"].detail["source"] if "use" in latest else HAND
        choices = [event for event in events if event.kind in ("use", "scheduled")]
        self.scheduled: dict[str, Any] | None = choices[-1].detail if choices and choices[-1].kind != "use" else None
        ids, self.outside = session.decoder_ids(), session.outside_decoders()
        recalibrated = [id for id in ids[1:] if id.startswith("recalibrated")]
        wanted = {*ids} - {*recalibrated[:-1]} | {self.source, self.scheduled["source"] if self.scheduled else HAND}
        self.decoders: list[Decoder] = [
            session.decoder(id) for id in dict.fromkeys([*ids, *wanted]) if id in wanted - {HAND, *self.outside}
        ]
        bars = {
            (each.detail["stream"], each.detail["sender"]): each.kind for each in session.events("barred", "admitted")
        }
        self.barred = [sender for sender, kind in bars.items() if kind == "barred"]
        self.trials: list[Trial] = session.trials()
        self.blocks = list(dict.fromkeys([*session.blocks(), *(trial.block for trial in self.trials)]))
        self.rewards = sum(each.kind == "event" and each.detail["name"] == REWARD for each in events)
        self.progress: dict[str, Any] | None = None
        if "protocol" in latest and latest["protocol"].detail["protocol"]:
            finished = Counter(trial.block for trial in self.trials if trial.outcome != "interrupted")
            self.progress = latest["protocol"].detail | {"trials": finished[latest["protocol"].detail["block"]]}
        self._given = latest["resume"].detail["given"] if "resume" in latest else session.given
        self._first_given = dict(flatten(session.given))
        since = events[max((at for at, each in enumerate(events) if each.kind == "resume"), default=0) :]
        self.ever_set = {key for each in events if each.kind == "set" for key in each.detail["settings"]}
        self._live = {
            key: value for each in since if each.kind == "set" for key, value in each.detail["settings"].items()
        }
        self._settings = session.settings_at(self.epoch)

    def settings(self, given: ServerSettings) -> ServerSettings:
        """The session's settings, under those that the user gives now."""
        for key in given.model_fields_set.intersection(_FIXED):
            if (asked := getattr(given, key)) != (old := getattr(self._settings, key)):
                raise SpikebandError(f"the session ran with {key} = {old!r}, and cannot go on with {asked!r}")
        tree: dict[str, Any] = {}
        # The command line that began the session must not undo what the operator has set since.
        now = flatten(given.model_dump(exclude_unset=True))
        new = [(key, value) for key, value in now if key not in self.ever_set or value != self._first_given.get(key)]
        for key, value in [*flatten(self._given), *self._live.items(), *new]:
            *sections, name = key.split(".")
            (tree.setdefault(sections[0], {}) if sections else tree)[name] = value
        if "decoder" not in given.model_fields_set:
            tree.pop("decoder", None)  # the session has its own copy
        tree = {key: each for key, each in tree.items() if key in type(self._settings).model_fields}  # as installed now
        return self._settings.model_validate(tree | {key: getattr(self._settings, key) for key in CALIBRATED})

    def resumed_with(self, settings: ServerSettings) -> dict[str, Any]:
        """The detail of the `resume` event."""
        return {
            "after": "stop" if self.was_stopped else "crash",
            "epoch": self.epoch,
            "position": self.position,
            "settings": settings.model_dump(mode="json"),
            "given": settings.model_dump(mode="json", exclude_unset=True),
        }
