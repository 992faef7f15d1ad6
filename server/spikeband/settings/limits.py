"""Bounds on the size of a rig, each above what any needs. docs/guarantees.md lists them for users."""

MIB = 1 << 20

CHANNELS = 262_144
RATE_HZ = 1_000_000
STREAMS = 256
FINGERS = 32
NAME_LENGTH = 128
SETTINGS_BYTES = 16 * MIB
