"""The command port of Intan's RHX. A reply has no terminator, an error has no prefix, and a good `set` has no reply."""

import re
import socket

from spikeband_clients.rigs.rig import RigLostError

# Every request ends with these questions. No run mode begins with another, so that answer shows that a reply is whole.
_LAST_QUESTIONS = "get sampleratehertz;get runmode;"
_LAST_ANSWERS = re.compile(
    r"Return: SampleRateHertz ([\d.]+)\s*Return: RunMode (Stop|Run|Record|Trigger)", re.IGNORECASE
)
_LONGEST_REPLY = 65_536


class Commands:
    """A time-out leaves the connection usable, since RHX listens for another only when somebody clicks Connect."""

    def __init__(self, connection: socket.socket) -> None:
        self.rate_hz, self.is_stopped = 0.0, True  # as of the last reply
        self._connection, self._unread, self._unanswered = connection, "", 0

    def get(self, name: str) -> str | None:
        """None if RHX does not know it. It answers under a name of its own, without the port or channel."""
        found = re.search(r"Return: \S+ (.+)", self.run(f"get {name}"))
        return found[1].strip() if found else None

    def run(self, *commands: str) -> str:
        """What RHX says to these."""
        while self._unanswered:
            self._reply()
        self._connection.sendall(("".join(f"{each};" for each in commands) + _LAST_QUESTIONS).encode())
        self._unanswered += 1
        return self._reply()

    def start(self) -> None:
        """RHX would do nothing that follows in the same message until the run has ended."""
        self._connection.sendall(b"set runmode run;")

    def _reply(self) -> str:
        while not (last := _LAST_ANSWERS.search(self._unread)):
            try:
                more = self._connection.recv(_LONGEST_REPLY)
            except TimeoutError:
                raise RigLostError("RHX does not answer; is it busy, or is that not its command port?") from None
            if not more or len(self._unread) > _LONGEST_REPLY:
                raise ConnectionError("it does not answer as RHX does" if more else "it closed the connection")
            self._unread += more.decode("latin-1")
        reply, self._unread = self._unread[: last.start()], self._unread[last.end() :]
        self.rate_hz, self.is_stopped = float(last[1]), last[2].casefold() == "stop"
        self._unanswered -= 1
        return reply.strip()
