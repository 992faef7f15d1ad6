"""Messages for the operator's terminal, which can neither flood it nor hold the server up."""

import contextlib
import os
import queue
import threading

REPEAT_S = 5.0


class Announcer:
    def __init__(self) -> None:
        self._lines: queue.Queue[str | None] = queue.Queue(200)
        self._said: dict[str, tuple[str, float]] = {}
        self._thread = threading.Thread(target=self._run, name="Announcer", daemon=True)
        self._thread.start()

    def say(self, line: str | None) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(line)

    def say_sparingly(self, key: str, line: str, now: float) -> None:
        """Say it unless it was just said under this key, or is the same as last time."""
        last_line, when = self._said.get(key, ("", -REPEAT_S))
        if now - when >= REPEAT_S and line != last_line:
            self._said[key] = line, now
            self.say(line)

    def forget(self, key: str) -> None:
        """Let the same line be said again, once its pause is over."""
        if key in self._said:
            self._said[key] = "", self._said[key][1]

    def close(self) -> None:
        self.say(None)
        self._thread.join(0.5)

    def _run(self) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(OSError):
                # A peer's text must not steer the terminal.
                shown = "".join(each if each.isprintable() else " " for each in line)
                os.write(2, f"{shown}\n".encode(errors="replace"))
