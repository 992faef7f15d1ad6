"""Our formats, and how each is recognised from its path. A reader's libraries load only when it is needed."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from spikeband.store.session.reader import is_session
from spikeband_clients.recordings.folders import DEPTH, NSX, found

# The formats that neo opens for us, by the ending of their files: their name, and neo's for its reader.
NEO_FORMATS = {
    ".plx": ("Plexon", "Plexon"),
    ".ncs": ("Neuralynx", "Neuralynx"),
    ".continuous": ("Open Ephys's old format", "OpenEphys"),
    ".smr": ("Spike2", "Spike2"),
    ".nex": ("NeuroExplorer", "NeuroExplorer"),
    ".rec": ("SpikeGadgets", "SpikeGadgets"),
    ".mpx": ("Alpha Omega", "AlphaOmega"),
    ".abf": ("Axon", "Axon"),
    ".edf": ("EDF", "EDF"),
    ".vhdr": ("BrainVision", "BrainVision"),
    ".trc": ("Micromed", "Micromed"),
    ".brw": ("3Brain", "Biocam"),
}


class Format(NamedTuple):
    rank: int  # the lowest that recognises a path reads it
    recognises: Callable[[Path], bool]
    reader_name: str  # of a function, or of a class with `recording` and `contents`

    def reader(self) -> Any:
        module, _, member = self.reader_name.partition(":")
        return getattr(importlib.import_module(f"spikeband_clients.recordings.{module}"), member)


def _suffix(*suffixes: str) -> Callable[[Path], bool]:
    return lambda path: path.is_file() and path.suffix.lower() in suffixes


def _is_open_ephys(path: Path) -> bool:
    is_inside = path.name in ("continuous.dat", "structure.oebin")
    return bool(found(path, "structure.oebin", DEPTH)) or (
        is_inside and any((each / "structure.oebin").exists() for each in path.resolve().parents)
    )


def _is_spikeglx(path: Path) -> bool:
    return bool(found(path, "*.meta", DEPTH)) or (_suffix(".bin", ".meta")(path) and path.with_suffix(".meta").exists())


def _is_intan(path: Path) -> bool:
    folder = path.parent if _suffix(".dat")(path) and not path.with_suffix(".json").exists() else None
    return (
        _suffix(".rhd", ".rhs")(path)
        or bool(found(path, "*.rh[ds]", 1))
        or bool(folder and found(folder, "info.rh[ds]"))
    )


def _is_blackrock(path: Path) -> bool:
    return _suffix(".nev", *(f".n{kind}{number}" for kind in "sf" for number in range(1, 10)))(path) or bool(
        found(path, NSX)
    )


def _is_tdt(path: Path) -> bool:
    return _suffix(".tsq", ".tev", ".tbk", ".tdx", ".sev")(path) or bool(
        found(path, "*.tsq", DEPTH) or found(path, "*.sev", DEPTH)
    )


def neo_files(path: Path) -> list[Path]:
    """The file itself, or those in a folder."""
    files = found(path, "*", DEPTH // 2) if path.is_dir() else [path]
    return [each for each in files if each.suffix.lower() in NEO_FORMATS]


SESSION = Format(0, is_session, "sessions:read")
NPZ = Format(1, _suffix(".npz"), "tables.variables:read_npz")
MATLAB = Format(1, _suffix(".mat"), "tables.matlab:MatFile")
CSV = Format(1, _suffix(".csv", ".tsv", ".txt"), "tables.spreadsheet:CsvFile")
NWB = Format(1, _suffix(".nwb"), "nwb.file:NwbFile")
OPEN_EPHYS = Format(2, _is_open_ephys, "signals.open_ephys:OpenEphys")
SPIKEGLX = Format(3, _is_spikeglx, "signals.spikeglx:SpikeGlx")
INTAN = Format(4, _is_intan, "signals.intan:Intan")
TDT = Format(5, _is_tdt, "signals.tdt:Tdt")
BLACKROCK = Format(6, _is_blackrock, "signals.blackrock:Blackrock")
THROUGH_NEO = Format(7, lambda path: bool(neo_files(path)), "signals.through_neo:ThroughNeo")
FLAT = Format(8, Path.is_file, "signals.flat:read")
