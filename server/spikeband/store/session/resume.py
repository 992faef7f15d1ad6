"""Where a session stands, for a server that goes on with it. The closed loop's own state comes from its history."""

from typing import Any

from spikeband.engine import changes
from spikeband.errors import SpikebandError
from spikeband.protocol import limits
from spikeband.settings import FeatureSettings
from spikeband.settings.features import CALIBRATED
from spikeband.settings.files import flatten
from spikeband.settings.server import ServerSettings
from spikeband.store.session import schema
from spikeband.store.session.history import History
from spikeband.store.session.reader import Session

# The session's bins and raw samples must mean the same throughout.
_FIXED = (*FeatureSettings.model_fields.keys() - {*CALIBRATED}, "rail_uv")


class ResumeState:
    """It reads from the session, which must stay open until the server has been made."""

    def __init__(self, session: Session, asked: ServerSettings) -> None:
        """`asked` has what the user gives now."""
        self.session, self.history, self.events = session, History(session), session.events()
        self.trials = session.trials()
        self._last = next(session.updates(max(0, session.counts("bins")[1])), None)
        epochs = [event.detail.get("epoch", -1) for event in self.events]
        epochs += [file.description.epoch for file in session.raw_files()]
        self._epoch = 1 + max([*epochs, self._last.epoch if self._last else -1])
        self._asked = asked

    def change(self, settings: ServerSettings) -> changes.Resume:
        # A stop or an earlier resume may know of bins that the log has lost.
        seqs = [event.seq for event in self.events if event.kind in ("stop", "resume")]
        seq = max([self._last.seq + 1 if self._last else 0, *seqs])
        note = {
            "after": "stop" if self.events and self.events[-1].kind == "stop" else "crash",
            "format": schema.FORMAT_VERSION,
            "given": settings.model_dump(mode="json", exclude_unset=True),
            "asked": self._asked.model_dump(mode="json", exclude_unset=True),
        }
        return changes.Resume(settings, self._epoch, seq, self._last.position if self._last else None, note)

    @property
    def barred(self) -> list[tuple[str, str]]:
        events = (each for each in self.events if each.kind in ("barred", "admitted"))
        last_word = {(each.detail["stream"], each.detail["sender"]): each.kind for each in events}
        return [sender for sender, kind in last_word.items() if kind == "barred"]

    @property
    def blocks(self) -> list[str]:
        return list(dict.fromkeys([*self.session.blocks(), *(trial.block for trial in self.trials)]))

    def last(self, kind: str) -> dict[str, Any] | None:
        """The detail of the last event of this kind."""
        return next((each.detail for each in reversed(self.events) if each.kind == kind), None)


def resumed_settings(session: Session, asked: ServerSettings) -> ServerSettings:
    """The session's settings, under those that the user gives now."""
    own = session.settings_at(limits.BIN_INDEX)
    for key in asked.model_fields_set.intersection(_FIXED):
        if (new := getattr(asked, key)) != (old := getattr(own, key)):
            raise SpikebandError(f"the session ran with {key} = {old!r}, and cannot go on with {new!r}")
    given, set_live, asked_before = _settings_so_far(session)
    values = given | set_live
    for key, value in flatten(asked.model_dump(exclude_unset=True)):
        # A command line that is only repeated must not undo what the operator has set since.
        if key not in set_live or (key, value) not in asked_before:
            values[key] = value
    if "decoder" not in asked.model_fields_set:
        values.pop("decoder", None)  # the session has its own copy
    tree: dict[str, Any] = {}
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        (tree.setdefault(section, {}) if section else tree)[name] = value
    tree = {key: each for key, each in tree.items() if key in type(own).model_fields}  # as installed now
    return own.model_validate(tree | {key: getattr(own, key) for key in CALIBRATED})


def _settings_so_far(session: Session) -> tuple[dict[str, Any], dict[str, Any], list[tuple[str, Any]]]:
    """By dotted key: those of the last start, those that are the operator's, and what any command line has had."""
    given = dict(flatten(session.given))
    set_live: dict[str, Any] = {}
    asked_before = list(given.items())
    for event in session.events("set", "resume"):
        if event.kind == "set":
            set_live |= event.detail["settings"]
        elif event.kind == "resume":
            given = dict(flatten(event.detail["given"]))
            set_live = {key: value for key, value in set_live.items() if given.get(key) == value}
            asked_before += flatten(event.detail.get("asked", event.detail["given"]))
    return given, set_live, asked_before
