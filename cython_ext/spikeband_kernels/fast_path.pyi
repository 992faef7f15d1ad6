from collections.abc import Callable
from typing import Any

from spikeband_kernels.followed import Followed, FollowedNeural
from spikeband_kernels.sockets import Frame, Socket

class PacketLoop:
    """Drains the ingest socket when called. It takes the next packets of the `followed` streams, and no others.

    It runs the engine's own compiled objects, and Python keeps the books:

    - `on_other(header, payload, frames, started)` gets every other message.
    - `on_bin(ended, sent_ns, moments, sent)` gets the streams whose bins were closed here, and must open their next.
      `sent` is None, or when the bin was decoded here and when its position had gone out.
    - `on_behind(since)` is called when input has waited for a whole turn. It must call this loop again.
    """

    followed: list[Followed]
    is_paused: bool
    is_behind: bool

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
    def expect(self, joined: list[FollowedNeural], parts: tuple, message: dict[str, Any]) -> None:
        """Decode the open bins of all neural streams, in this order, with the loop's compiled `parts`.

        The packet that ends one stream's bin then waits for the others', as if it were still in the socket.
        """

    def expect_nothing(self) -> None:
        """Leave the next bin's decoding to Python."""

    def end_bins(self) -> None:
        """Let no packet wait any longer."""
