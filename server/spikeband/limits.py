"""Bounds on input, each above what any rig needs. docs/guarantees.md lists them for users."""

MIB = 1 << 20

PAYLOAD_BYTES = 64 * MIB
# ZeroMQ disconnects a peer that announces a larger frame, before any of it is buffered.
FRAME_BYTES = 128 * MIB
HEADER_BYTES = 1 * MIB
CONTROL_BYTES = 4 * MIB
NESTING = 32
CHANNELS = 262_144
RATE_HZ = 1_000_000
STREAMS = 256
FINGERS = 32
NAME_LENGTH = 128
BINS_PER_BLOCK = 200_000
BIN_INDEX = 2**63 - 1  # SQLite's largest integer
SETTINGS_BYTES = 16 * MIB
DECODER_BYTES = 512 * MIB
TABLE_BYTES = 4096 * MIB
