"""A decoder in this process."""

import io
import math
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import numpy as np
import zmq
from numpy.typing import ArrayLike

from spikeband.errors import SpikebandError
from spikeband.protocol import wire
from spikeband.protocol.quality import Quality
from spikeband.settings import KeySettings
from spikeband.settings.server import CONTROL, UPDATES
from spikeband_clients.api.connection import Connection
from spikeband_clients.api.control import Control

WAKE_MS = 500  # Windows notices Ctrl-C only between calls
HEARTBEAT_S = 0.5
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)


class Bin(NamedTuple):
    """What `drive` gives to a decoder's `step`.

    Attributes:
        features: (features,), float32 and not z-scored. While it drives, a masked or unsound one reads as its mean.
        seq: The bin's number in the session.
        flags: What is special about the bin, such as "gap". It is empty for a sound one.
        block: The name of the block under way, or None.
        trial: The number of the trial under way, or None.
        is_driving: Whether the answer will move the fingers.

    Example:
        >>> def step(self, bin):
        ...     return self.weights @ (bin.features - self.mean)
    """

    features: np.ndarray
    seq: int
    flags: tuple[str, ...]
    block: str | None
    trial: int | None
    is_driving: bool


def drive(
    name: str,
    decode: Callable[[np.ndarray], ArrayLike] | Any,
    *,
    gives_position: bool = False,
    updates: str = UPDATES,
    control: str = CONTROL,
    keys: KeySettings | None = None,
) -> None:
    """Answer every bin from this process, until `decode` raises or Ctrl-C. A bin that has gone by is skipped.

    The answers move the fingers once the operator has chosen `name`.

    Args:
        name: What the console and protocols call this decoder.
        decode: A function from one bin's features, (features,), to a velocity in range per second, (fingers,). Or an
            object whose `step(bin)` does that with a `Bin`. Its `reset()`, if it has one, is called whenever it takes
            over the fingers and whenever the input restarts. Its `fit(labels)`, if it has one, is called with `Labels`
            to retrain it. That runs in another thread while `step` goes on, so it should train a copy and then swap.
            To work the button too, either may return `{"velocity": ..., "pressed": True}`.
        gives_position: Whether the answers are positions from 0 to 1 instead.
        updates: The server's endpoint for updates.
        control: Its endpoint for control.
        keys: For a server on another machine.

    Raises:
        SpikebandError: If the server refuses the name, or `decode` is neither a function nor has a `step`.

    Example:
        >>> drive("mine", lambda features: weights @ (features - mean))
    """
    if not (hasattr(decode, "step") or callable(decode)):
        raise SpikebandError("drive needs a function of the features, or an object with a method step(bin)")
    stepper = _Stepper(decode, name) if hasattr(decode, "step") else None
    can_fit = stepper is not None and hasattr(decode, "fit")
    request = {"v": wire.VERSION, "op": "drive", "name": name} | ({"can_fit": True} if can_fit else {})
    key, pack = "position" if gives_position else "velocity", msgpack.Packer().pack
    # `Feed` and `Control` would add a third to the round trip.
    with (
        Connection(zmq.SUB, updates, keys, {zmq.RCVTIMEO: WAKE_MS}) as feed,
        Connection(zmq.DEALER, control, keys, {zmq.IMMEDIATE: 1, zmq.SNDTIMEO: 0}) as server,
    ):
        inbox, outbox, bins = feed._socket, server._socket, deque[tuple[dict, bytes]]()
        for topic in [b"fit"] * can_fit + [b"task"] * bool(stepper) + [b"features"]:
            inbox.subscribe(topic)
        while True:
            while not bins or inbox.getsockopt(_EVENTS) & _READABLE:  # type: ignore[operator]
                with suppress(zmq.Again):
                    topic, fields = inbox.recv(), msgpack.unpackb(inbox.recv())
                    if topic == b"features":
                        bins.append((fields, inbox.recv()))
                    elif topic == b"task" and stepper:
                        stepper.task = fields
                    elif topic == b"fit" and fields["name"] == name:
                        _in_thread(_fit, decode, name, fields["bytes"], control, keys)
            fields, packed = bins.popleft()
            if bins and fields["seq"] < bins[-1][0].get("oldest_seq", math.inf):
                continue
            features = np.frombuffer(packed, "<f4")
            answer = _as_fields(stepper(fields, features) if stepper else decode(features), key)
            with suppress(zmq.Again):
                outbox.send(pack(request | {"seq": fields["seq"], **answer}))
            while outbox.getsockopt(_EVENTS) & _READABLE:  # type: ignore[operator]
                if not (reply := msgpack.unpackb(outbox.recv()))["ok"] and not reply["error"].startswith("the answer"):
                    raise SpikebandError(reply["error"])


def _as_fields(answer: Any, key: str) -> dict[str, Any]:
    if not isinstance(answer, dict):
        return {key: np.asarray(answer, float).ravel().tolist()}
    if answer.keys() != {key, "pressed"}:
        raise SpikebandError(f"an answer that is a dictionary needs the keys {key!r} and 'pressed', not {list(answer)}")
    return _as_fields(answer[key], key) | {"pressed": bool(answer["pressed"])}


class _Stepper:
    """Calls an object's `step`, and its `reset` where the server would start one of its own decoders anew."""

    def __init__(self, decoder: Any, name: str) -> None:
        self.task: dict[str, Any] = {}  # its last report
        self._decoder, self._name = decoder, name
        self._epoch, self._was_driving = -1, False

    def __call__(self, fields: dict[str, Any], features: np.ndarray) -> Any:
        is_driving = fields.get("awaits") == self._name
        is_new_start = fields["epoch"] != self._epoch or (is_driving and not self._was_driving)
        self._epoch, self._was_driving = fields["epoch"], is_driving
        if is_new_start and hasattr(self._decoder, "reset"):
            self._decoder.reset()
        flags, task = Quality(fields["quality"]).flags, self.task
        return self._decoder.step(Bin(features, fields["seq"], flags, task.get("block"), task.get("trial"), is_driving))


def _fit(decoder: Any, name: str, size: int, endpoint: str, keys: KeySettings | None) -> None:
    """Fetch the labels, train on them, and tell the server all the while. Nothing here ends the driving."""
    with Control(endpoint, keys=keys) as control, suppress(SpikebandError):
        file = b""
        while len(file) < size:
            file += control.request("labels", name=name, offset=len(file))["file"]
        training = _in_thread(_train, decoder, file)
        while wait([training], HEARTBEAT_S).not_done:
            control.notify("fitted", name=name, is_done=False)
        error = training.exception()
        control.request("fitted", name=name, error=error and f"{type(error).__name__}: {error}"[:1000])


def _train(decoder: Any, file: bytes) -> None:
    from spikeband.decoders.training.labels import Labels  # with it comes SciPy, which takes a second

    with np.load(io.BytesIO(file), allow_pickle=False) as arrays:
        labels = Labels(*(arrays[key] for key in Labels._fields))
    decoder.fit(labels._replace(bin_s=float(labels.bin_s)))


def _in_thread(work: Callable[..., None], *arguments: Any) -> Future:
    """Not an executor's thread, which would keep Ctrl-C from ending the program."""
    future = Future[None]()

    def run() -> None:
        try:
            work(*arguments)
            future.set_result(None)
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
