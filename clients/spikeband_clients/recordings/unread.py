"""Formats that we know and cannot read. Their headers must never be taken for samples."""

from pathlib import Path

from spikeband.errors import SpikebandError
from spikeband_clients.recordings.folders import DEPTH, found

_TO_NWB, _TO_TABLE, _UNPACK = "convert it to NWB", "save it as .csv, .mat or .npz", "unpack it first"
_FORMATS = {
    ".pl2 .ddt": ("a Plexon file", _TO_NWB),
    ".nse .ntt .nst .nrd": ("a Neuralynx file", _TO_NWB),
    ".smrx": ("a Spike2 file", _TO_NWB),
    ".nex5": ("a NeuroExplorer file", _TO_NWB),
    ".openephys .spikes": ("in Open Ephys's old format", "name a .continuous file"),
    ".bdf": ("a BDF file", _TO_NWB),
    ".vmrk": ("a BrainVision file", "name its .vhdr"),
    ".fif": ("an MNE FIF file", _TO_NWB),
    ".xdf .xdfz": ("an LSL recording (XDF)", _TO_NWB),
    ".mcd .msrd": ("a Multi Channel Systems file", _TO_NWB),
    ".bxr": ("a 3Brain file", _TO_NWB),
    ".mda": ("a MountainSort file", _TO_NWB),
    ".tdms": ("a LabVIEW TDMS file", _TO_NWB),
    ".h5 .hdf5 .nix .kwd": ("an HDF5 file", "if it is NWB or MATLAB's, name it .nwb or .mat"),
    ".wav": ("a WAV file", _TO_NWB),
    ".cbin .ch": ("compressed SpikeGLX data", "unpack it with mtscomp"),
    ".xlsx .xls .xlsm .ods .numbers": ("a spreadsheet", "save it as CSV"),
    ".parquet .feather .arrow": ("an Arrow table", _TO_TABLE),
    ".rds .rdata .rda": ("one of R's files", _TO_TABLE),
    ".pkl .pickle .pt .joblib": ("a pickle, which can run code when it is opened", _TO_TABLE),
    ".zip .gz .tar .7z .bz2 .xz .zst": ("an archive", _UNPACK),
    ".npy": (
        "a single NumPy array",
        "save a table with np.savez(FILE, features=…, bin_s=…), or samples with array.tofile(FILE)",
    ),
    ".toml": ("a file of settings", "give it with --config"),
}
_BY_SUFFIX = {suffix: about for suffixes, about in _FORMATS.items() for suffix in suffixes.split()}
_BY_START = {
    (b"\x89HDF\r\n",): _BY_SUFFIX[".h5"],
    (b"\x93NUMPY",): _BY_SUFFIX[".npy"],
    (b"PK\x03\x04",): ("a zip archive", "name it .npz if it is NumPy's, and else unpack it"),
    (b"PLEX",): ("a Plexon file", "name it .plx"),
    (b"RIFF",): _BY_SUFFIX[".wav"],
    (b"######## Neuralynx",): ("a Neuralynx file", "name it .ncs if it holds a channel's samples"),
    (b"MATLAB ",): ("a MATLAB file", "name it .mat"),
    (b"NEURALCD", b"NEURALSG", b"BRSMPGRP", b"NEUCDFLT"): ("an NSx file", "give it its ending back, such as .ns5"),
    (b"\x02\x27\x91\xc6", b"\xac\x27\x91\xd6"): ("an Intan file", "name it .rhd or .rhs"),
    (b"\0\5\x16\7\0\2\0\0",): ("what macOS keeps about another file", "name that one"),
}


def refuse_if_known(path: Path) -> None:
    """A file, or a folder in which no reader has found anything."""
    if path.is_dir():
        raw = (each for each in found(path, "*", DEPTH // 2) if _BY_SUFFIX.get(each.suffix.lower(), "  ")[1] == _TO_NWB)
        if first := next(raw, None):
            refuse_if_known(first)
        return
    with path.open("rb") as file:
        start = file.read(32)
    by_start = (about for starts, about in _BY_START.items() if start.startswith(starts))
    if about := _BY_SUFFIX.get(path.suffix.lower()) or next(by_start, None):
        raise SpikebandError(f"{path} is {about[0]}, which spikeband does not read as it is; {about[1]}")
