"""Small files in the formats that labs have, written from each format's own description."""

import json
import struct
from datetime import UTC, datetime

import h5py
import numpy as np

PTP_START_NS = 1_700_000_000_123_456_789
MICROVOLTS = (-32764, 32764, -8191, 8191, "uV")  # 0.25 µV a count
MILLIVOLTS = (-32000, 32000, -4000, 4000, "mV")  # 125 µV a count


def nsx_header(channels, version=(2, 3), period=1, clock=30_000, name=None):
    """`channels` maps each label to its ranges and unit."""
    name = name or (b"BRSMPGRP" if version[0] == 3 else b"NEURALCD")
    fields = (name, *version, 314 + 66 * len(channels), b"", b"", period, clock, 2024, 1, 1, 1, 0, 0, 0, 0)
    header = struct.pack("<8sBBI16s256sII8HI", *fields, len(channels))
    for id, (label, (*ranges, unit)) in enumerate(channels.items(), 1):
        fields = (b"CC", id, label.encode(), 1, 1, *ranges, unit.encode(), *[0] * 6)
        header += struct.pack("<2sH16sBB4h16sIIHIIH", *fields)
    return header


def electrodes(count):
    return {f"chan{number + 1}": MICROVOLTS for number in range(count)}


def write_nsx(path, packets, channels=None, version=(2, 3), period=1):
    """`packets` are (time stamp, samples). Floats make it Ripple's NFx."""
    name = b"NEUCDFLT" if packets[0][1].dtype.kind == "f" else None
    data = nsx_header(channels or electrodes(packets[0][1].shape[1]), version, period, name=name)
    for stamp, samples in packets:
        data += struct.pack("<BQI" if version[0] == 3 else "<BII", 1, stamp, len(samples)) + samples.tobytes()
    path.write_bytes(data)
    return path


def write_nsx_21(path, samples, ids):
    path.write_bytes(struct.pack(f"<8s16sII{len(ids)}I", b"NEURALSG", b"", 1, len(ids), *ids) + samples.tobytes())
    return path


def write_nev(path, stamps, electrodes, units, version=2):
    """Spikes on a clock of 30 kHz, with waveforms of 4 samples."""
    layout = [("stamp", "<u8" if version == 3 else "<u4"), ("electrode", "<u2"), ("unit", "u1"), ("rest", "u1", 9)]
    packets = np.zeros(len(stamps), layout)
    packets["stamp"], packets["electrode"], packets["unit"] = stamps, electrodes, units
    name = b"BREVENTS" if version == 3 else b"NEURALEV"
    header = struct.pack("<8sBBHIIII", name, version, 0, 1, 336, packets.itemsize, 30_000, 30_000)
    path.write_bytes(header.ljust(336, b"\0") + packets.tobytes())
    return path


def ptp_stamps(numbers, jitter=0.0, drift=0.0):
    """Nanoseconds at 30 kSps; `jitter` is in sample periods, each way."""
    wobble = np.random.default_rng(0).uniform(-jitter, jitter, len(numbers))
    return (PTP_START_NS + np.rint((numbers * (1 + drift) + wobble) * 1e9 / 30_000).astype(np.int64)).astype(np.uint64)


def write_ptp(path, samples, stamps, channels=None):
    packets = np.ones(
        len(samples), [("flag", "u1"), ("stamp", "<u8"), ("count", "<u4"), ("row", "<i2", samples.shape[1:])]
    )
    packets["stamp"], packets["row"] = stamps, samples
    path.write_bytes(nsx_header(channels or electrodes(samples.shape[1]), (3, 0), clock=10**9) + packets.tobytes())
    return path


def write_rhd(path, counts, numbers, aux=None):
    """Version 2.0 at 30 kSps and 0.195 µV a count, in blocks of 128 samples, with one slower auxiliary input."""

    def text(value):
        return struct.pack("<I", 2 * len(value)) + value.encode("utf-16-le")

    channels = [(f"A-{number:03}", 0) for number in range(counts.shape[1])] + [("A-AUX1", 1)]
    header = struct.pack("<Ihhfh6fh2f", 0xC6912702, 2, 0, 30_000, 0, *[1.0] * 6, 0, 1, 1) + text("") * 3
    header += struct.pack("<hh", 0, 0) + text("n/a") + struct.pack("<h", 1)
    header += text("Port A") + text("A") + struct.pack("<3h", 1, len(channels), counts.shape[1])
    for order, (name, kind) in enumerate(channels):
        header += text(name) * 2 + struct.pack("<10h2f", order, order, kind, 1, order, *[0] * 7)
    layout = [("stamps", "<i4", 128), ("amplifier", "<u2", (counts.shape[1], 128)), ("aux", "<u2", 32)]
    blocks = np.zeros(len(counts) // 128, layout)
    blocks["stamps"] = numbers.reshape(-1, 128)
    blocks["amplifier"] = (counts.astype(np.int32) + 32768).reshape(-1, 128, counts.shape[1]).transpose(0, 2, 1)
    blocks["aux"] = 0 if aux is None else aux.reshape(-1, 32)
    path.write_bytes(header + blocks.tobytes())
    return path


def write_spikeglx(path, counts, saved=None, gains=None, first_sample=0, probe=0, **more):
    """A Neuropixels 1.0 AP file at 30 kSps, where a count is 0.6 V / 512 / gain. Channel 768 is the sync word."""
    saved = range(counts.shape[1]) if saved is None else saved
    entries = "".join(f"({each} 0 0 {(gains or {}).get(each, 500)} 250 1)" for each in range(384))
    meta = {"typeThis": "imec", "imSampRate": 30_000, "imAiRangeMax": 0.6, "imDatPrb_type": probe}
    meta |= {"acqApLfSy": "384,384,1", "nSavedChans": len(saved), "snsSaveChanSubset": ",".join(map(str, saved))}
    meta |= {"firstSample": first_sample, "fileSizeBytes": counts.nbytes, "~imroTbl": f"(0,384){entries}"} | more
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".meta").write_text("".join(f"{key}={value}\r\n" for key, value in meta.items()))
    counts.tofile(path)
    return path


def write_open_ephys(folder, counts, numbers, analog=0, kinds=None, take=1):
    """The binary format at 30 kSps and 0.195 µV a count. The last `analog` channels are ADC inputs, in volts.

    `kinds` gives each channel's prefix, gain and unit instead.
    """
    recording = folder / "Record Node 101" / "experiment1" / f"recording{take}"
    (data := recording / "continuous" / "Board-100.Rhythm").mkdir(parents=True)
    counts.tofile(data / "continuous.dat")
    np.save(data / "sample_numbers.npy", numbers)
    np.save(data / "timestamps.npy", numbers / 30_000)
    kinds = kinds or [("CH", 0.195, "uV")] * (counts.shape[1] - analog) + [("ADC", 0.00015, "V")] * analog
    channels = [
        {"channel_name": f"{kind}{number}", "bit_volts": gain, "units": unit}
        for number, (kind, gain, unit) in enumerate(kinds, 1)
    ]
    stream = {"folder_name": f"{data.name}/", "sample_rate": 30_000.0, "num_channels": len(kinds), "channels": channels}
    structure = {"GUI version": "0.6.7", "continuous": [stream], "events": [], "spikes": []}
    (recording / "structure.oebin").write_text(json.dumps(structure))
    return recording.parents[1]


def write_tdt(folder, volts, numbers, rate_hz=24414.0625, points=256, kind=0x8101):
    """One block with one store of floats, Wav1."""
    folder.mkdir(parents=True)
    stem, channels, start = folder / f"tank_{folder.name}", volts.shape[1], 1.7e9
    store = {"StoreName": "Wav1", "HeadName": "Wav1", "Enabled": 1, "CircType": 0, "NumChan": channels}
    store |= {"StrobeMode": 0, "TankEvType": 0x8101, "NumPoints": points, "DataFormat": 0, "SampleFreq": rate_hz}
    items = "".join(f"NAME={key};TYPE=T;VALUE={value};\n" for key, value in store.items())
    stem.with_suffix(".Tbk").write_text(f"{items}[STOREHDRITEM][USERNOTEDELIMITER]")
    stem.with_suffix(".Tdx").touch()
    chunks = volts.astype("<f4").reshape(-1, points, channels).transpose(0, 2, 1)
    stem.with_suffix(".tev").write_bytes(chunks.tobytes())
    event = struct.Struct("<ii4sHHdqif")
    index = [bytes(event.size), event.pack(10, 0x8801, b"\1", 0, 0, start, 0, 0, 0)]
    for chunk, channel in np.ndindex(chunks.shape[:2]):
        time, offset = start + numbers[chunk * points] / rate_hz, 4 * points * (chunk * channels + channel)
        index.append(event.pack(10 + points, kind, b"Wav1", channel + 1, 0, time, offset, 0, rate_hz))
    index.append(event.pack(10, 0x8801, b"\2", 0, 0, start + numbers[-1] / rate_hz, 0, 0, 0))
    stem.with_suffix(".tsq").write_bytes(b"".join(index))
    return folder


def write_sev(folder, volts, hour=0, store="RSn1"):
    """A streamer's files of floats at 24,414.0625 samples a second, one a channel."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, column in enumerate(volts.T.astype("<f4"), 1):
        fields = (40 + column.nbytes, b"SEV", 3, store.encode(), number, volts.shape[1], 4, 0, 0, 1, 2)
        name = f"tank_block_{store}_Ch{number}{f'-{hour}h' * bool(hour)}.sev"
        (folder / name).write_bytes(struct.pack("<Q3sB4s4H2BH12x", *fields) + column.tobytes())
    return folder


def write_neuralynx(folder, counts, numbers):
    """A file a channel at 32 kSps and 0.25 µV a count, in records of 512 samples that are stamped in µs."""
    layout = [("stamp", "<u8"), ("channel", "<u4"), ("rate", "<u4"), ("valid", "<u4"), ("samples", "<i2", 512)]
    for channel, column in enumerate(counts.T):
        fields = {"FileType": "NCS", "FileVersion": "3.4", "RecordSize": 1044, "ApplicationName": 'Cheetah "6.3.2 "'}
        fields |= {"TimeCreated": "2024/01/02 10:00:00", "TimeClosed": "2024/01/02 10:01:00"}
        fields |= {"AcquisitionSystem": "AcqSystem1 DigitalLynxSX", "SamplingFrequency": 32_000, "ADMaxValue": 32_767}
        fields |= {"ADBitVolts": "0.00000025", "AcqEntName": f"CSC{channel + 1}", "NumADChannels": 1}
        fields |= {"ADChannel": channel, "InputRange": 8192, "InputInverted": False}
        header = "######## Neuralynx Data File Header\r\n" + "".join(f"-{a} {b}\r\n" for a, b in fields.items())
        records = np.zeros(len(column) // 512, layout)
        records["stamp"], records["samples"] = 5e6 + numbers[::512] * 31.25, column.reshape(-1, 512)
        records["channel"], records["rate"], records["valid"] = channel, 32_000, 512
        (folder / f"CSC{channel + 1}.ncs").write_bytes(header.encode().ljust(16_384, b"\0") + records.tobytes())
    return folder


def write_old_open_ephys(folder, counts, numbers):
    """A file a channel at 30 kSps and 0.195 µV a count, in records of 1,024 big-endian samples."""
    layout = [("number", "<i8"), ("count", "<u2"), ("take", "<u2"), ("samples", ">i2", 1024), ("end", "u1", 10)]
    for channel, column in enumerate(counts.T, 1):
        fields = {"format": "'Open Ephys Data Format'", "version": 0.4, "date_created": "'2-Jan-2024 100000'"}
        fields |= {"channel": f"'CH{channel}'", "sampleRate": 30_000, "blockLength": 1024, "bitVolts": 0.195}
        header = "".join(f"header.{key} = {value};\n" for key, value in fields.items())
        records = np.zeros(len(column) // 1024, layout)
        records["number"], records["count"], records["samples"] = numbers[::1024], 1024, column.reshape(-1, 1024)
        (folder / f"100_CH{channel}.continuous").write_bytes(header.encode().ljust(1024) + records.tobytes())
    return folder


def write_brainvision(path, counts):
    """At 5 kSps and 0.5 µV a count."""
    data, marks, count = path.with_suffix(".eeg"), path.with_suffix(".vmrk"), counts.shape[1]
    lines = ["[Common Infos]", f"DataFile={data.name}", f"MarkerFile={marks.name}", "DataFormat=BINARY"]
    lines += ["DataOrientation=MULTIPLEXED", f"NumberOfChannels={count}", "SamplingInterval=200"]
    lines += ["[Binary Infos]", "BinaryFormat=INT_16", "[Channel Infos]"]
    lines += [f"Ch{each}=E{each},,0.5,µV" for each in range(1, count + 1)]
    path.write_text("\n".join(lines), "utf-8")
    marks.write_text("[Marker Infos]\n")
    counts.tofile(data)
    return path


def write_mat_73(path, **variables):
    """HDF5 after a header of 512 bytes, with each matrix column by column."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file.create_dataset(name, data=np.atleast_2d(value).T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=np.array([[104], [105]], "u2")).attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def _nwb(channels):
    from pynwb import NWBFile

    nwb = NWBFile("a test", "test", datetime(2024, 1, 1, tzinfo=UTC))
    group = nwb.create_electrode_group("array", "an array", "M1", nwb.create_device(name="amplifier"))
    for _ in range(channels):
        nwb.add_electrode(group=group, location="M1")
    return nwb, nwb.create_electrode_table_region(list(range(channels)), "all")


def _save(nwb, path):
    from pynwb import NWBHDF5IO

    with NWBHDF5IO(path, "w") as io:
        io.write(nwb)
    return path


def write_raw_nwb(path, samples, names=("raw",), position=None, **fields):
    from pynwb import TimeSeries
    from pynwb.ecephys import ElectricalSeries

    nwb, region = _nwb(samples.shape[1])
    for name in names:
        nwb.add_acquisition(ElectricalSeries(name=name, data=samples, electrodes=region, **fields))
    if position is not None:
        timing = {"rate": 20.0, "starting_time": fields["starting_time"]}
        nwb.add_acquisition(TimeSeries(name="position", data=position, unit="range", **timing))
    return _save(nwb, path)


def add_series(path, name, data, timestamps=None, start_s=0.0, rate_hz=None, unit="meters"):
    """As plain HDF5, since pynwb refuses the shapes that other writers leave."""
    with h5py.File(path, "a") as file:
        group = file.create_group(name)
        group.create_dataset("data", data=data).attrs["unit"] = unit
        if timestamps is None:
            group.create_dataset("starting_time", data=start_s).attrs["rate"] = rate_hz
        else:
            group["timestamps"] = timestamps
    return path


def replace_dataset(path, name, values):
    with h5py.File(path, "a") as file:
        attributes = dict(file[name].attrs) if name in file else {}
        file.pop(name, None)
        file.create_dataset(name, data=values).attrs.update(attributes)
    return path


def add_units(path, trains):
    with h5py.File(path, "a") as file:
        file["units/id"], file["units/spike_times"] = np.arange(len(trains)), np.concatenate(trains)
        file["units/spike_times_index"] = np.cumsum([len(each) for each in trains])
    return path


def write_link(path, power, crossings, position, times, trials):
    """`trials` are (first row, last row, index target, mrs target)."""
    from pynwb import TimeSeries
    from pynwb.ecephys import ElectricalSeries

    nwb, region = _nwb(power.shape[1])
    shared = {"electrodes": region, "timestamps": times}
    nwb.add_analysis(ElectricalSeries(name="SpikingBandPower", data=power, conversion=1e-6, **shared))
    nwb.add_analysis(ElectricalSeries(name="ThresholdCrossings", data=crossings, **shared))
    for finger, values in zip(("index", "mrs"), position.T, strict=True):
        for name, data in (("position", values), ("velocity", np.gradient(values))):
            nwb.add_analysis(TimeSeries(name=f"{finger}_{name}", data=data[:, None], unit="flexion", timestamps=times))
    for column in ("index_target_position", "mrs_target_position", "target_style"):
        nwb.add_trial_column(column, column)
    for first, last, index, mrs in trials:
        nwb.add_trial(
            times[first], times[last], index_target_position=index, mrs_target_position=mrs, target_style="CO"
        )
    return _save(nwb, path)
