"""Which peers have closed their connection to a socket."""

from collections.abc import Callable
from typing import cast

import zmq
from zmq.utils.monitor import recv_monitor_message

_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)


class Departures:
    def __init__(self, socket: zmq.Socket) -> None:
        address = f"inproc://departures-{id(self)}"
        socket.monitor(address, zmq.EVENT_DISCONNECTED)
        self._socket, self._events = socket, socket.context.socket(zmq.PAIR)
        self._events.rcvhwm = 0  # at a limit, ZeroMQ's one I/O thread would wait for this reader
        self._events.connect(address)
        self.listeners: list[Callable[[set[int]], None]] = []  # each also gets what any `take` finds

    def take(self) -> set[int]:
        """The file descriptors of the connections that have ended since the last call."""
        ended = set()
        while cast(int, self._events.get(_EVENTS)) & _READABLE:
            ended.add(int(recv_monitor_message(self._events)["value"]))
        for listener in self.listeners:
            listener(ended)
        return ended

    def close(self) -> None:
        self._socket.disable_monitor()
        self._events.close(0)
