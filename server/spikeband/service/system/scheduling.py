"""Sets the server's process up for low latency, as far as each system allows."""

import ctypes
import faulthandler
import gc
import os
import platform
import sys
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from spikeband.protocol import limits
from spikeband.service.system.announcer import Announcer
from spikeband.settings.server import ServerSettings


def keep_freed_memory() -> None:
    """Else each large block's or window's memory goes back to the system, and the next pays a fault for every page."""
    if platform.libc_ver()[0] == "glibc":
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(mmap_threshold, 32 * limits.MIB)
        mallopt(trim_threshold, 128 * limits.MIB)


def tune(settings: ServerSettings, announcer: Announcer) -> None:
    threadpool_limits(1)
    faulthandler.enable(2)  # a crash in a library then says where it happened
    # A background thread must hand the interpreter back quickly when a block arrives.
    sys.setswitchinterval(0.0002)
    keep_freed_memory()
    if sys.platform == "win32":
        ctypes.windll.winmm.timeBeginPeriod(1)  # or a timer of a millisecond takes 15.6
    gc.collect()
    gc.freeze()
    try:
        if settings.cpus:
            _pin(settings.cpus)
    except (OSError, ValueError, OverflowError, psutil.Error) as error:
        announcer.say(f"warning: cannot pin to cpus {list(settings.cpus)} ({error}); using every core")
    try:
        if settings.realtime_priority:
            _hurry(settings.realtime_priority)
    except (OSError, psutil.Error) as error:
        announcer.say(f"warning: cannot take real-time priority ({error}); running at normal priority")


def _pin(cpus: tuple[int, ...]) -> None:
    if sys.platform == "win32":
        psutil.Process().cpu_affinity(list(cpus))
    else:
        for thread in _threads():
            os.sched_setaffinity(int(thread.name), cpus)


def _hurry(priority: int) -> None:
    if sys.platform == "win32":
        # Its real-time class would come before the system's own disk and network threads.
        psutil.Process().nice(psutil.HIGH_PRIORITY_CLASS)
    else:
        for thread in _threads():
            # ZeroMQ's own threads carry every block too, so they get the same priority.
            if int(thread.name) == os.getpid() or (thread / "comm").read_text().startswith("ZMQbg/IO"):
                os.sched_setscheduler(
                    int(thread.name), os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority)
                )


def _threads() -> list[Path]:
    if sys.platform != "linux":
        raise OSError("this system does not offer it")
    return list(Path("/proc/self/task").iterdir())
