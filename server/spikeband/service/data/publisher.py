"""The updates socket."""

import time
from typing import Any

import msgpack
import zmq

from spikeband.engine.update import Update
from spikeband.protocol import limits, wire
from spikeband.service.system.departures import Departures
from spikeband.service.system.sockets import UPDATES_QUEUE

# What one subscriber that does not read may hold up, before it starts to lose updates.
SUBSCRIBER_BYTES = 16 * limits.MIB
CALM_REVIEWS = 10
WAY_S, WAY_EVERY_S = 0.0001, 0.005  # how long it makes way for a position, and how often at most
_MORE = int(zmq.SNDMORE)
_READABLE = int(zmq.POLLIN | zmq.POLLOUT)  # a publisher is always writable


class Publisher:
    def __init__(self, socket: zmq.Socket, departures: Departures) -> None:
        self._socket, self._departures = socket, departures
        self.pack = msgpack.Packer().pack
        self._send = super(zmq.Socket, socket).send  # skips a layer of Python in pyzmq
        self._width = self._sized_width = 0
        self._calm_reviews = CALM_REVIEWS
        self._made_way = 0.0

    def position(self, update: Update) -> None:
        if update.source is not None:
            message = position_message(update)
            self._send(b"position", _MORE)
            self._send(self.pack(message))

    def make_way(self) -> None:
        """Sleep for a moment after a position. ZeroMQ's thread, which sends it, is mostly woken on this same core."""
        if time.perf_counter() - self._made_way > WAY_EVERY_S:  # or a backlog would be slow to clear
            time.sleep(WAY_S)
            self._made_way = time.perf_counter()

    def features(self, update: Update, **more: Any) -> None:
        if update.blanked:
            more["blanked"] = update.blanked
        self._send(b"features", _MORE)
        self._send(self.pack(_message(update, more)), _MORE)
        self._send(update.features.tobytes())
        self._width = len(update.features)

    def send(self, topic: str, fields: dict[str, Any]) -> None:
        self._socket.send_multipart([topic.encode(), wire.pack(fields)])

    def has_newcomers(self) -> bool:
        """Whether anyone has subscribed to `status` since the last call."""
        topics: list[bytes] = []
        while self._socket.getsockopt(zmq.EVENTS) == _READABLE and len(topics) < 1000:
            topics.append(self._socket.recv())
        self._size_queues(is_joined=bool(topics))
        return any(topic[:1] == b"\x01" and b"status".startswith(topic[1:]) for topic in topics)

    def _size_queues(self, is_joined: bool) -> None:
        """ZeroMQ counts messages, not bytes, and applies a new limit only to present subscribers.

        It also crashes if it is given one just as a subscriber leaves (libzmq 4.3.5), so this waits for calm.
        """
        self._calm_reviews = 0 if self._departures.take() else self._calm_reviews + 1
        self._sized_width = 0 if is_joined else self._sized_width
        if self._width != self._sized_width and self._calm_reviews >= CALM_REVIEWS:
            self._sized_width = self._width
            if (messages := max(64, SUBSCRIBER_BYTES // (4 * self._width + 400))) < UPDATES_QUEUE:
                self._socket.sndhwm = messages


def position_message(update: Update) -> dict[str, Any]:
    own: dict[str, Any] = {"position": update.position, "velocity": update.velocity, "source": update.source}
    own |= {"pressed": update.pressed, "click": update.click}
    if update.origin:
        own["origin"] = update.origin
    return _message(update, own)


def _message(update: Update, own: dict[str, Any]) -> dict[str, Any]:
    fields = {
        "v": wire.VERSION,
        "seq": update.seq,
        "epoch": update.epoch,
        "bin": update.bin,
        "t": update.t,
        "quality": update.quality,
        **own,
    }
    if update.sent_ns is not None:
        fields["sent_ns"] = update.sent_ns
    return fields
