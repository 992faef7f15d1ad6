"""Reading a recording, a table or a session."""

import dataclasses
from pathlib import Path
from typing import Any

from spikeband.errors import SpikebandError
from spikeband.settings.mistakes import nearest
from spikeband.store.session.reader import Session, is_session
from spikeband.store.tables import Table
from spikeband_analysis.evaluation import inputs
from spikeband_analysis.library.arguments import AnySettings, as_path, as_settings
from spikeband_clients.commands.options import opened
from spikeband_clients.recordings.choices import Choices

_CHOICES = [each.name for each in dataclasses.fields(Choices) if each.name not in ("settings", "other_positions")]


class Recording:
    """A file or a folder that `read` has recognised. Its samples stay on disk until they are needed.

    Attributes:
        path: Where it is.

    Example:
        >>> recording = read("replay_data/two-fingers.bin")
        >>> table = recording.features()
    """

    def __init__(self, path: Path, choices: Choices) -> None:
        self.path, self._choices = path, choices
        self._about = "a session"
        if not is_session(path):
            recording = opened(path, choices)
            formats = (track.format for track in recording.epochs[0])
            self._about = "; ".join(
                f"{each.channels:,} {each.kind} channels at {each.rate_hz:,g} Hz" for each in formats
            )

    def __repr__(self) -> str:
        return f"Recording({str(self.path)!r}: {self._about})"

    def features(self, settings: AnySettings = None, block: str | None = None) -> Table:
        """Extract the features exactly as the server would, and as `spikeband features` does.

        Args:
            settings: Such as `{"bin_s": 0.032, "features": ["tcr"]}`. By default it is SBP in bins of 50 ms, and
                a table or a session stays as it is.
            block: Of a session, only this block of trials.

        Returns:
            A row for each bin, with the positions and targets if there are any.

        Raises:
            SpikebandError: If a setting is wrong, or the input is shorter than a bin.

        Example:
            >>> read("replay_data/two-fingers.bin").features({"bin_s": 0.1}).bin_s
            0.1
        """
        own = as_settings(settings)
        choices = dataclasses.replace(self._choices, settings=own)
        return inputs.training_data(self.path, choices, own, "kalman", block)[0]


def read(path: str | Path, **options: Any) -> Recording:
    """Open a raw recording, a table of features or a session, in any format that the commands read.

    Args:
        path: The file or the folder.
        **options: What the file does not say itself. They are the commands' options with `_` for `-`: `stream`,
            `channels`, `hand`, `scale`, `rate_hz`, `position`, `bin_s`, `start_s`, `stop_s` and so on.

    Raises:
        SpikebandError: If the file is missing, damaged or ambiguous. The message says which option would settle it.

    Example:
        >>> table = read("day.ns5", channels="0-95", hand=["ainp1:200:3100"]).features()
    """
    for key in options.keys() - {*_CHOICES}:
        raise SpikebandError(f"read has no option {key!r}; the nearest is {nearest(key, _CHOICES)!r}")
    if "hand" in options:
        options["hand"] = (options["hand"],) if isinstance(options["hand"], str) else tuple(options["hand"])
    if not isinstance(options.get("channels"), str | None):
        options["channels"] = ",".join(map(str, options["channels"]))
    if options.get("position_file"):
        options["position_file"] = as_path(options["position_file"], "position_file")
    for key in options.keys() & {"scale", "rate_hz", "channel_count", "bin_s", "start_s", "stop_s"}:
        is_number = isinstance(options[key], int | float) and 0 <= options[key] < 1e12
        if not (is_number and (options[key] or key == "start_s")):
            raise SpikebandError(f"{key} should be a number above 0, not {options[key]!r}")
    return Recording(as_path(path, "the recording"), Choices(**options))


AnyData = Table | Recording | Session | str | Path


def as_table(data: AnyData, settings: AnySettings, method: str = "kalman") -> Table:
    """Of a session, the bins that this method learns from."""
    if isinstance(data, Table):
        return data
    if isinstance(data, Session):
        return data.training_data(method)[0]
    recording = as_recording(data)
    return inputs.training_data(recording.path, recording._choices, as_settings(settings), method, None)[0]


def as_recording(data: AnyData) -> Recording:
    if isinstance(data, Recording):
        return data
    if isinstance(data, Session):
        return read(data.folder)
    if not isinstance(data, str | Path):
        hint = "; make a Table of an array, with Table(features, bin_s, position)" * hasattr(data, "dtype")
        raise SpikebandError(f"this needs a recording or its path, not {type(data).__name__}{hint}")
    return read(data)
