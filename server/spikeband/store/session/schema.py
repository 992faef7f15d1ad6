"""The layout of a session folder. docs/sessions.md describes it for users."""

# Version 2 adds `answers`, kinds of event, and a tally in `meta`.
# Version 3 adds `blanked` and checksums in `meta`, and its bins follow the rules of today's closed loop.
# Version 4 adds `presses`, `button`, and kinds of event.
FORMAT_VERSION = 4
DATABASE = "session.sqlite"
DECODERS = "decoders"
PROTOCOLS = "protocols"
RAW = "raw"
LOCK = "server.lock"
RESERVE = "reserve"  # room that a running server gives up for trials, notes and decoders when the disk fills
RESCUED = "rescued.jsonl"  # those that the database had still not taken when the server stopped
COUNTED = ("bins", "targets", "trials", "decoders", "events")

# The tables that an earlier format may lack.
LATER_TABLES = {
    "answers": "seq INTEGER PRIMARY KEY, answer BLOB NOT NULL, is_position INTEGER NOT NULL, wait_us REAL NOT NULL",
    "blanked": "seq INTEGER PRIMARY KEY, share REAL NOT NULL",
    "presses": "seq INTEGER PRIMARY KEY",
    "button": "seq INTEGER PRIMARY KEY, pressed INTEGER NOT NULL, click INTEGER NOT NULL, answered INTEGER",
}
CREATE_LATER = [f"CREATE TABLE IF NOT EXISTS {name} ({columns})" for name, columns in LATER_TABLES.items()]

# Blobs are little-endian: features float32, faults uint8, and everything by finger float64.
TABLES = f"""
BEGIN;
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE meta (key TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE bins (
    seq INTEGER PRIMARY KEY, epoch INTEGER NOT NULL, bin INTEGER NOT NULL, t REAL NOT NULL,
    quality TEXT NOT NULL, features BLOB NOT NULL, faults BLOB,
    source TEXT, position BLOB, velocity BLOB, hand BLOB, latency_us REAL
);
CREATE TABLE targets (
    seq INTEGER PRIMARY KEY, block TEXT, trial INTEGER, state TEXT NOT NULL,
    target BLOB, radius REAL NOT NULL
);
CREATE TABLE trials (id INTEGER PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE decoders (id TEXT PRIMARY KEY, file BLOB NOT NULL);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, kind TEXT NOT NULL, seq INTEGER NOT NULL, unix_s REAL NOT NULL, json TEXT NOT NULL
);
{";".join(CREATE_LATER)};
COMMIT;
"""
