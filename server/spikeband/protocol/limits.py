"""Bounds on what a peer may send: those on a rig, and these. docs/guarantees.md lists them for users."""

from spikeband.settings.limits import CHANNELS, FINGERS, MIB, NAME_LENGTH, RATE_HZ, STREAMS

__all__ = ["CHANNELS", "FINGERS", "MIB", "NAME_LENGTH", "RATE_HZ", "STREAMS"]

PAYLOAD_BYTES = 64 * MIB
# ZeroMQ disconnects a peer that announces a larger frame, before any of it is buffered.
FRAME_BYTES = 128 * MIB
HEADER_BYTES = 1 * MIB
CONTROL_BYTES = 4 * MIB
NESTING = 32
# Of a map that is longer than a few kilobytes: its values, its lists and maps, and the keys of each map.
# A request may have one more value for each channel.
VALUES, CONTAINERS, KEYS = 50_000, 2048, 256
BINS_PER_BLOCK = 200_000
BIN_INDEX = 2**63 - 1  # SQLite's largest integer
ANSWER = 1e6  # the size of a velocity or a position from a plug-in or an external decoder
LONGEST_PULSE_S = 5.0
PROTOCOL_CHARACTERS, PROTOCOL_STEPS = 100_000, 250
OWN_DATA_BYTES = 16_384  # of an event's data, or of a lab's own fields in a trial, as JSON
