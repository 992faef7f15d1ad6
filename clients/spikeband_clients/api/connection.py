from typing import Self

import zmq

from spikeband.errors import SpikebandError
from spikeband.protocol import access
from spikeband.settings import KeySettings


class Connection:
    """One socket to the server, for one thread. It connects and reconnects by itself, in any start order."""

    def __init__(self, kind: int, endpoint: str, keys: KeySettings | None, options: dict[int, int]) -> None:
        self.endpoint = endpoint
        self._context = zmq.Context()
        self._socket = self._context.socket(kind)
        for option, value in ({zmq.LINGER: 0, zmq.RECONNECT_IVL: 20} | options).items():
            self._socket.setsockopt(option, value)
        try:
            access.connect(self._socket, endpoint, keys)
        except BaseException:
            self._context.destroy(linger=0)
            raise

    def _read(self) -> None:
        """Take in one message, which has arrived."""

    def _no_server(self) -> SpikebandError:
        return SpikebandError(f"no server answers at {self.endpoint}; is it running, and do the keys match?")

    def close(self) -> None:
        self._socket.close()
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, exception: type[BaseException] | None, *details: object) -> None:
        if exception and not self._socket.closed:
            self._socket.linger = 200  # after an error or Ctrl-C, do not wait long for unsent messages
        self.close()


def milliseconds(timeout_s: float | None) -> int | None:
    return None if timeout_s is None else max(0, round(timeout_s * 1000))
