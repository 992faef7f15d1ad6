IS_AVAILABLE: bool
"""False where pyzmq has libzmq built in without exporting it, as on Windows."""

class Frame:
    """One received frame, as a read-only buffer."""

    more: bool
    def __len__(self) -> int: ...
    def __buffer__(self, flags: int) -> memoryview: ...

class Socket:
    def __init__(self, underlying: int) -> None:
        """It does not own pyzmq's socket, which must stay open for as long as this is used."""
    def frames(self, count: int) -> list[bytes]:
        """So many, or those that come before the socket's time-out."""
