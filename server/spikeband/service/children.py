"""A child process: its priority, and its end with its parent."""

import contextlib
import os
import signal
import threading

EXIT_WITH_STDIN = "SPIKEBAND_EXIT_WITH_STDIN"


def step_aside(pid: int) -> None:
    """Give a child the lowest priority, and every core rather than those that the server is pinned to."""
    with contextlib.suppress(OSError, AttributeError):
        os.setpriority(os.PRIO_PROCESS, pid, 19)
        os.sched_setaffinity(pid, range(os.cpu_count() or 1))


def exit_with_stdin() -> None:
    """End this process when its parent does, however that ends: the pipe between them then closes."""

    def watch() -> None:
        while os.read(0, 4096):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
