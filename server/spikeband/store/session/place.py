"""Whether a folder is safe for a session. SQLite's write-ahead log needs a local disk that nothing else changes."""

import re
from pathlib import Path

import psutil

_NETWORK = re.compile(r"nfs|cifs|smb|afp|dav|sshfs|rclone|gvfs|s3fs|ceph|gluster|lustre|gpfs|^afs$|^9p$")
_SYNCED = re.compile(
    r"(Dropbox|OneDrive|Google ?Drive|My Drive|Shared drives|iCloud ?Drive|Mobile Documents|CloudStorage|Box( Sync)?"
    r"|Nextcloud|ownCloud|Seafile)( \(.*\)| ?- ?.*)?",
    re.IGNORECASE,
)
_SYNC_MARKS = (".dropbox.cache", ".stfolder")  # in the top folder of Dropbox and of Syncthing


def nearest_present(folder: Path) -> Path:
    """Itself, or the closest folder above it that exists."""
    return next(each for each in (folder, *folder.absolute().parents) if each.exists())


def danger_of(folder: Path) -> str | None:
    """What speaks against it, if anything does."""
    folder = folder.resolve()
    if folder.drive.startswith("\\\\") or _is_on_network(folder):
        kind = "on a network drive"
    elif any(_is_synced(each) for each in (folder, *folder.parents)):
        kind = "in a folder that is synced"
    else:
        return None
    return f"the session is {kind}, where its log can be damaged. Record to a local disk, and copy it afterwards"


def _is_on_network(folder: Path) -> bool:
    drives = [each for each in psutil.disk_partitions(all=True) if folder.is_relative_to(each.mountpoint)]
    drive = max(reversed(drives), key=lambda each: len(each.mountpoint), default=None)
    return bool(drive and (_NETWORK.search(drive.fstype.lower()) or "remote" in drive.opts.split(",")))


def _is_synced(folder: Path) -> bool:
    try:
        return bool(_SYNCED.fullmatch(folder.name)) or any((folder / each).exists() for each in _SYNC_MARKS)
    except OSError:
        return False
