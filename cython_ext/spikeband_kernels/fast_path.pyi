from collections.abc import Callable
from typing import Any

from spikeband_kernels.freshness import Freshness
from spikeband_kernels.sockets import Frame, Socket
from spikeband_kernels.stage import Stage

class PacketLoop:
    """Drains the ingest socket when called. It takes the next packet of the stream that it follows, and no other.

    It runs the engine's own compiled objects, and Python keeps the books:

    - `on_other(header, payload, frames, started)` gets every other message.
    - `on_bin(closed, expires, sent_ns, moments, sent)` gets each bin that was closed here, and must open the next.
      `sent` is None, or when the bin was decoded here and when its position had gone out.
    - `on_behind(since)` is called when input has waited for a whole turn. It must call this loop again.
    """

    is_paused: bool
    is_behind: bool
    blocks: int
    """This and `samples` count what it has taken, until the caller sets them to 0."""
    samples: int
    heard: float

    def __init__(
        self,
        ingest: Socket,
        updates: Socket,
        pack: Callable[[dict[str, Any]], bytes],
        on_other: Callable[[bytes, Frame | None, int, float], None],
        on_bin: Callable[..., None],
        on_behind: Callable[[float], None],
        turn_s: float,
    ) -> None: ...
    def __call__(self) -> None: ...
    def follow(
        self,
        header: bytes,
        stage: Stage,
        close: Callable[[], Any],
        next_sample: int,
        itemsize: int,
        most_rows: int,
        freshness: Freshness | None,
        drift: float,
    ) -> None:
        """Take the packets whose header is like this one, which Python took. `most_rows` is the shortest bin."""

    def stop(self) -> None: ...
    def expect(self, end_s: float, parts: tuple | None, message: dict[str, Any] | None) -> None:
        """Describe the open bin. With the loop's compiled `parts`, decode it too, and fill in its message."""
