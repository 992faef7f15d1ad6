"""A child process: its priority, how it is asked to stop, and its end with its parent."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from typing import Any

import psutil

EXIT_WITH_STDIN = "SPIKEBAND_EXIT_WITH_STDIN"
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
# For `Popen`: Ctrl-C reaches the child only through its parent.
APART: dict[str, Any] = {"start_new_session": True, "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}
PEEK_S = 0.05


def noted_signals() -> list[int]:
    """From here on a signal to stop is only added to this list, so no number of them can interrupt a write."""
    signals: list[int] = []
    for number in STOP_SIGNALS:
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # nohup stays in force
            signal.signal(number, lambda number, _: signals.append(number))
    return signals


def step_aside(pid: int) -> None:
    """Give a child the lowest priority, and every core rather than those that the server is pinned to."""
    with contextlib.suppress(psutil.Error, OSError, AttributeError):  # macOS has no affinity
        (child := psutil.Process(pid)).nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 19))
        child.cpu_affinity(list(range(os.cpu_count() or 1)))


def ask_to_stop(process: subprocess.Popen) -> None:
    """On Windows `terminate` would kill it before it has closed its files."""
    if sys.platform != "win32":
        process.terminate()
    elif process.stdin:
        process.stdin.close()


def exit_with_stdin() -> None:
    """End this process when its parent does, however that ends: the pipe between them then closes."""

    def watch() -> None:
        if sys.platform == "win32":
            import _winapi
            import msvcrt

            # A thread that waits in a read of the pipe would stall the loading of every DLL.
            with contextlib.suppress(OSError):
                while _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0)):
                    time.sleep(PEEK_S)
            signal.raise_signal(signal.SIGBREAK)
        else:
            while os.read(0, 4096):
                pass
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
